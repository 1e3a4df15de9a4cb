"""Type I on a single panel, in mode 1: TS 38.214, section 5.2.2.2.1."""

from dataclasses import dataclass
from functools import partial

import torch
from einops import rearrange
from jaxtyping import Complex, Float, Int
from torch import Tensor

from precoders.base.batching import in_pieces
from precoders.base.linalg import power
from precoders.feedback.choices import first_largest
from precoders.feedback.codebook import Directions
from precoders.feedback.nr import NRCodebook, bits_for
from precoders.radio.system import System

_COPIES = 4  # of the response of every beam on every sub-band, in a search


@dataclass(frozen=True)
class Type1Indices:
    """`i_{1,1}`, `i_{1,2}`, `i_{1,3}` (0 at rank 1) and `i_2`."""

    first: Int[Tensor, " users"]
    second: Int[Tensor, " users"]
    offset: Int[Tensor, " users"]
    phases: Int[Tensor, "users subbands"]


class Type1Codebook(NRCodebook):
    """One beam for the band, and a phase between the polarisations for each sub-band. A user tries all of them.

    A second layer has the same beam or an orthogonal one nearby, and the opposite phase.
    """

    refits = False  # one beam for the band leaves little to fit

    def __init__(self, system: System) -> None:
        super().__init__(system, "type1")
        self.rank = system.num_streams
        self.num_phases = 4 if self.rank == 1 else 2
        self.offsets = [(0, 0)] if self.rank == 1 else self._second_layers()

    def encode(self, wanted: Directions, noise_var: float, generator: torch.Generator) -> Type1Indices:
        beams = self.beams(wanted)
        item_bytes = _COPIES * wanted.element_size() * wanted.shape[1] * self.rank * beams.shape[:2].numel()
        fields = in_pieces(partial(self._searched, beams), item_bytes, wanted.flatten(1, 2))
        return Type1Indices(fields[:, 0], fields[:, 1], fields[:, 2], fields[:, 3:])

    def _searched(
        self, beams: Complex[Tensor, "first second elements"], wanted: Complex[Tensor, "users subbands*tx streams"]
    ) -> Int[Tensor, "users fields"]:
        """The indices side by side."""
        pattern = "user (sub pol element) stream -> user sub stream pol element"
        rows = rearrange(wanted.conj(), pattern, pol=2, element=beams.shape[-1])
        upper, lower = (rows @ beams.flatten(0, 1).mT).unflatten(-1, beams.shape[:2]).unbind(3)
        level = (power(upper) + power(lower)).sum((1, 2))
        cross = (upper.conj() * lower).sum(2)
        if self.rank == 2:
            level = torch.stack([level + _moved(level, offset) for offset in self.offsets], 1)
            cross = torch.stack([cross - _moved(cross, offset) for offset in self.offsets], 2)
        else:
            level, cross = level[:, None], cross[:, :, None]
        cross = cross.flatten(2)
        gains = cross.real.abs().maximum(cross.imag.abs()) if self.rank == 1 else cross.real.maximum(-cross.imag)
        scores = level.flatten(1) + 2 * gains.sum(1)
        best = first_largest(scores)
        offset, first, second = torch.unravel_index(best, level.shape[1:])
        cross = cross.take_along_dim(best[:, None, None], -1)
        by_phase = torch.cat([cross.real, -cross.imag, -cross.real, cross.imag][: self.num_phases], -1)
        phases = first_largest(by_phase, scale=scores.amax(-1, keepdim=True) / by_phase.shape[1])
        return torch.cat([torch.stack([first, second, offset], -1), phases], -1)

    def decode(self, indices: Type1Indices) -> Directions:
        phases = (1j ** torch.arange(4, dtype=torch.float64, device=indices.phases.device))[indices.phases]
        beams = self.beams(phases)
        offsets = indices.offset.new_tensor(self.offsets)[indices.offset]
        layers = []
        for layer in range(self.rank):
            first = (indices.first + layer * offsets[:, 0]) % beams.shape[0]
            second = (indices.second + layer * offsets[:, 1]) % beams.shape[1]
            beam = beams[first, second][:, None].expand(-1, phases.shape[1], -1)
            layers.append(torch.cat([beam, (-1) ** layer * phases[..., None] * beam], -1))
        return torch.stack(layers, -1) * (2 * self.rank) ** -0.5

    def bits(self, indices: Type1Indices) -> Float[Tensor, " users"]:
        """By Table 6.3.1.1.2-1 of TS 38.212."""
        beam = sum(bits_for(size * factor) for size, factor in zip(self.sizes, self.oversampling, strict=True))
        count = beam + bits_for(len(self.offsets)) + indices.phases.shape[1] * bits_for(self.num_phases)
        return torch.full_like(indices.first, count, dtype=torch.float64)

    def departure(self) -> str | None:
        return "the formula of release 15 on more than its 32 ports" if self.is_large else None

    def _second_layers(self) -> list[tuple[int, int]]:
        """`(k_1, k_2)` of Table 5.2.2.2.1-3."""
        (columns, rows), (across, down) = self.sizes, self.oversampling
        if rows == 1:
            return [(step * across, 0) for step in range(2 if columns == 2 else 4)]
        return [(0, 0), (across, 0), (0, down), (across, down) if columns == rows else (2 * across, 0)]


def _moved(of_beams: Tensor, offset: tuple[int, int]) -> Tensor:
    """For each beam, the value of the one that lies this far on."""
    return of_beams.roll((-offset[0], -offset[1]), (-2, -1))
