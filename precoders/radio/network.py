"""Networks of phase shifters."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from precoders.base.gradients import with_gradient_of
from precoders.base.linalg import phasor, power
from precoders.base.shapes import checked

Analog = Complex[Tensor, "... antennas chains"]
Architecture = Literal["full", "subarray"]
_TOLERANCE = 1e-3


def quantize_phase(phase: Float[Tensor, "*shape"], bits: int | None) -> Float[Tensor, "*shape"]:
    """The nearest multiple of `2π / 2^bits`."""
    if bits is None:
        return phase
    step = 2 * math.pi / 2**bits
    return (phase / step).round() * step


def phase_shifters(
    phase: Float[Tensor, "... tx chains"], bits: int | None, straight_through: bool = False
) -> Complex[Tensor, "... tx chains"]:
    """The analog precoder nearest to these phases: modulus `1/√N_T`, phases on the grid.

    Rounding has the gradient 0. With `straight_through`, gradients pass it as if it were not there.
    """
    phase = checked("phase", phase, "tx chains", real=True)
    rounded = quantize_phase(phase, bits)
    return phasor(with_gradient_of(rounded, phase) if straight_through else rounded) * phase.shape[-2] ** -0.5


@dataclass(frozen=True)
class Network:
    """Phase shifters between antennas and RF chains: one setting for the whole band.

    Attributes:
        bits: Their resolution; `None` for continuous phases.
        architecture: `full` wires each antenna to every chain, and `subarray` antenna n to chain `n·chains//antennas`.
    """

    antennas: int
    chains: int
    bits: int | None = None
    architecture: Architecture = "full"

    @property
    def is_full(self) -> bool:
        """Whether each antenna reaches every chain."""
        return self.architecture == "full"

    def wiring(self, device: torch.device | None = None) -> Bool[Tensor, "antennas chains"]:
        """Where there is a phase shifter."""
        own_chain = torch.arange(self.antennas, device=device) * self.chains // self.antennas
        return (own_chain[:, None] == torch.arange(self.chains, device=device)) | self.is_full

    def wired(self, matrix: Analog) -> Analog:
        """`matrix`, with zeros where there is no phase shifter."""
        return matrix if self.is_full else matrix * self.wiring(matrix.device)

    def shifters(
        self, phase: Float[Tensor, "... antennas chains"], rounded: bool = True, straight_through: bool = False
    ) -> Analog:
        """The setting nearest to these phases; on the way to a design, without rounding them."""
        return self.wired(phase_shifters(phase, self.bits if rounded else None, straight_through))

    def for_all_chains(self, beams: Tensor) -> Tensor:
        """`beams`, one a column. A sub-array cannot be left out, so there they repeat until each has one."""
        return beams if self.is_full else beams[..., torch.arange(self.chains, device=beams.device) % beams.shape[-1]]

    def fault(self, analog: Analog, switched: bool = False) -> str | None:
        """What keeps this network from realising `analog`, if anything. With switches, a link may be off."""
        if analog.shape[-1] > self.chains:
            return f"has more than {self.chains} RF chains"
        if not self.is_full and (analog.shape[-1] < self.chains or (analog != self.wired(analog)).any()):
            return f"does not keep to the {self.chains} sub-arrays"
        present = self.wiring(analog.device)[:, : analog.shape[-1]] & ((analog != 0) | (not switched))
        if ((power(analog) * self.antennas - 1).abs() * present > _TOLERANCE).any():
            return f"is not of modulus 1/√{self.antennas}"
        if self.bits is not None:
            steps = analog.angle() * 2**self.bits / (2 * math.pi)
            if ((steps - steps.round()).abs() > _TOLERANCE).any():
                return "is off the phase grid"
        return None
