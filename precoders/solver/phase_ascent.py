"""Gradient steps on a network's setting, which end on its phase grid."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from precoders.base.linalg import phasor, positive
from precoders.radio.delays import Delays
from precoders.radio.network import Analog, Baseband, Network, Response, quantize_phase
from precoders.signals.precoding import Precoding

_GRADIENT_MEMORY = 0.6
_SIZE_MEMORY = 0.99


class _Adam:
    """Adam's step, written out: `torch.optim` imports the compiler, which adds two seconds to a run."""

    def __init__(self, like: Tensor) -> None:
        self.direction = torch.zeros_like(like)
        self.size = torch.zeros_like(like)
        self.steps = 0

    def step(self, gradient: Tensor, length: float | Tensor) -> Tensor:
        self.steps += 1
        self.direction = self.direction.lerp(gradient, 1 - _GRADIENT_MEMORY)
        self.size = self.size.lerp(gradient.square(), 1 - _SIZE_MEMORY)
        direction = self.direction / (1 - _GRADIENT_MEMORY**self.steps)
        size = self.size / (1 - _SIZE_MEMORY**self.steps)
        return length * direction * positive(size).rsqrt()


class PhaseAscent:
    """Adam on the phases. Rounding them all at once costs rate, so those near the grid are frozen onto it first,
    while the others can still make up for that.

    Attributes:
        analog: The present setting.
        response: What it does over the band.
    """

    def __init__(self, network: Network, analog: Analog) -> None:
        self.network = network
        self.analog = analog
        self.response = self._response()
        self.phase = analog.angle()
        self.adam = _Adam(self.phase)
        self.frozen = torch.zeros_like(self.phase, dtype=torch.bool)

    def step(self, slope: Analog, length: float, frozen_share: float) -> None:
        """Move by about `length` radians along `slope = ∂objective/∂response*`, and freeze that share of the circle."""
        self._turn((self.analog.conj() * slope).imag, length, frozen_share)

    def precoding(self, baseband: Baseband) -> Precoding:
        """The present setting, with this F_BB."""
        return Precoding(baseband, self.analog)

    def _response(self) -> Response:
        return self.network.response(self.analog)

    def _turn(self, gradient: Float[Tensor, "... antennas chains"], length: float, frozen_share: float) -> None:
        self.phase = self.phase + self.adam.step(gradient, length * ~self.frozen)
        if self.network.bits is not None and frozen_share > 0:
            nearest = quantize_phase(self.phase, self.network.bits)
            reach = math.inf if frozen_share >= 1 else frozen_share * math.pi / 2**self.network.bits
            self.frozen = self.frozen | ((self.phase - nearest).abs() <= reach)
            self.phase = torch.where(self.frozen, nearest, self.phase)
        self.analog = self.network.wired(phasor(self.phase) * self.network.antennas**-0.5)
        self.response = self._response()

    @property
    def is_realizable(self) -> bool:
        """Whether no phase still has to go onto the grid."""
        return self.network.bits is None or bool(self.frozen.all())


class DelayAscent(PhaseAscent):
    """The same, with the delays too until the phases start to freeze.

    The phase shifters take back what a delay's step does at the carrier, so the step only tilts the band.
    """

    def __init__(self, network: Network, analog: Analog, delays: Delays) -> None:
        self.delays = delays
        super().__init__(network, analog)
        self.lines = network.lines
        self.delay_adam = _Adam(delays)
        self.places = (network.band.offsets_hz() / (network.band.bandwidth_hz / 2)).to(delays)[:, None, None]

    def step(self, slope: Analog, length: float, frozen_share: float) -> None:
        gradients = (self.response.values.conj() * slope).imag  # by each subcarrier's phases
        if self.network.bits is None or frozen_share <= 0:
            tilt = self.lines.sums((self.places * gradients).mean(-3))
            seconds = length / (math.pi * self.network.band.bandwidth_hz)  # as far, at the edge of the band
            moved = self.lines.in_range(self.delays - self.delay_adam.step(tilt, seconds))
            self.phase = self.phase + self.lines.carrier_phase(self.delays) - self.lines.carrier_phase(moved)
            self.delays = moved
        self._turn(gradients.mean(-3), length, frozen_share)

    def precoding(self, baseband: Baseband) -> Precoding:
        return Precoding(baseband, self.analog, delays=self.delays, network=self.network)

    def _response(self) -> Response:
        return self.network.response(self.analog, self.delays)


def ascent_from(network: Network, start: Precoding) -> PhaseAscent:
    """The steps on all that this network can set."""
    assert start.analog is not None
    if start.delays is None:
        return PhaseAscent(network, start.analog)
    return DelayAscent(network, start.analog, start.delays)
