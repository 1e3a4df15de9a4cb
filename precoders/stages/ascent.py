"""Climbing the rate itself on the hardware: phases by gradient steps, basebands by WMMSE."""

from jaxtyping import Complex
from torch import Tensor, nn

from precoders.base.errors import require
from precoders.base.linalg import regularize, solve_hermitian, unit_power, whitener
from precoders.base.randomness import seeded
from precoders.radio.band import Band
from precoders.radio.dac import dac_penalty
from precoders.radio.network import Analog
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.links import Received
from precoders.signals.precoding import Precoding
from precoders.stages.ensemble import Ensemble, received_by_all
from precoders.stages.objective import Weights
from precoders.stages.phase_ascent import PhaseAscent
from precoders.stages.wmmse import Receivers, Surrogate

Baseband = Complex[Tensor, "... chains streams"]
_FREEZING = (0.55, 0.9)  # the shares of the rounds between which the phases go onto the grid
_SHARE = 0.5  # the newest round's weight in the running average, until the phases start to freeze
_DECAY = 0.5  # the share by which the phases' step has shrunk at the end
_MOMENTUM = 0.7
_SETTLING = 0.95  # the share of the rounds after which there is no momentum


def touching_surrogate(
    precoder: Complex[Tensor, "... tx streams"],
    rx_analog: Analog | None,
    ensemble: Ensemble,
    weights: Weights,
    band: Band,
) -> tuple[Surrogate, Analog | None]:
    """The WMMSE surrogate at a precoder of power 1 on the ensemble's next draw, and `∂rate/∂W_RF*` in nat."""
    channels = ensemble.draw()
    received = received_by_all(channels, precoder)
    rx_slope = None
    if rx_analog is None:
        receivers = Receivers.of(received, ensemble.noise_var, weights)
    else:
        receivers, rx_slope = _hybrid_receivers(received, rx_analog, ensemble, weights, band)
    rows, wanted = receivers.terms(channels)
    rows = rows.flatten(-3, -2) * ensemble.size**-0.5
    return Surrogate(regularize(rows.mH @ rows, receivers.noise_cost.mean(-1)), wanted.mean(-3)), rx_slope


def _hybrid_receivers(
    received: Received, rx_analog: Analog, ensemble: Ensemble, weights: Weights, band: Band
) -> tuple[Receivers, Analog]:
    """The best receivers behind W_RF, as filters at the antennas, and the slope against W_RF."""
    rx_analog = band.shared(rx_analog, -4).unsqueeze(-4)
    to_basis = whitener(rx_analog)
    behind = Receivers.of((rx_analog @ to_basis).mH @ received, ensemble.noise_var, weights)
    digital = behind.filters @ to_basis.mH
    filters = digital @ rx_analog.mH
    miss = behind.target_matrix().unflatten(-2, filters.shape[-3:-1]) - filters @ received
    slope = (received @ miss.mH - ensemble.noise_var[..., None, None] * filters.mH) @ digital
    return Receivers(filters, behind.targets, behind.rates, behind.noise_cost), band.mean(slope.mean(-4), -4)


class RateAscent(nn.Module):
    """Raises the objective of a hybrid design, for any band, wiring and receivers.

    Each round sets the WMMSE surrogate up anew, takes one Adam step on the phases of F_RF and W_RF, and solves for
    each subcarrier's baseband. The next surrogate is taken a little beyond that precoder, as momentum. Under drift
    each round sees fresh channels, and the surrogate is a running average.

    Args:
        rounds: How many rounds.
        step: The phases' step at the start, in radians.
        samples: Channels in a round, under drift.
    """

    def __init__(self, system: System, rounds: int = 100, step: float = 0.3, samples: int = 4) -> None:
        super().__init__()
        require(rounds >= 1, "rounds", rounds, "at least 1")
        require(step > 0, "step", step, "positive")
        require(samples >= 1, "samples", samples, "at least 1")
        self.system = system
        self.rounds = rounds
        self.step = step
        self.samples = samples

    def forward(self, start: Precoding, estimate: Estimate, noise_var: float, weights: Weights = None) -> Precoding:
        """The design that it reaches from `start`, at power 1 on each subcarrier. `estimate` is at the antennas."""
        system, band = self.system, self.system.band
        ensemble = Ensemble(estimate, noise_var, self.samples, seeded("design", 0, 2))
        assert start.analog is not None
        transmitter = PhaseAscent(system.network, start.analog)
        receivers = None
        if system.rx_network is not None and start.rx_analog is not None:
            receivers = PhaseAscent(system.rx_network, start.rx_analog)
        reached = ahead = start.matrix
        surrogate = None
        for done in range(1, self.rounds + 1):
            progress = done / self.rounds
            rx_analog = None if receivers is None else receivers.analog
            latest, rx_slope = touching_surrogate(ahead, rx_analog, ensemble, weights, band)
            if surrogate is None or ensemble.size == 1:
                surrogate = latest
            else:
                surrogate = surrogate.towards(latest, min(_SHARE, 2 / max(done - _FREEZING[0] * self.rounds, 1)))

            length = self.step * (1 - _DECAY * progress)
            frozen_share = (progress - _FREEZING[0]) / (_FREEZING[1] - _FREEZING[0])
            transmitter.step(self.slope(transmitter.analog, surrogate), length, frozen_share)
            if receivers is not None and rx_slope is not None:
                receivers.step(rx_slope, length, frozen_share)

            analog = band.shared(transmitter.analog, -3)
            baseband = unit_power(self._baseband(analog, surrogate.quadratic @ analog, surrogate), analog)
            before, reached = reached, analog @ baseband
            ahead = unit_power(reached + _MOMENTUM * (progress < _SETTLING) * (reached - before))
        return Precoding(baseband, transmitter.analog, rx_analog=None if receivers is None else receivers.analog)

    def slope(self, analog: Analog, surrogate: Surrogate) -> Analog:
        """How the surrogate falls with `F_RF*`, where the basebands stay at their best."""
        band = self.system.band
        analog = band.shared(analog, -3)
        weighted = surrogate.quadratic @ analog
        baseband = self._baseband(analog, weighted, surrogate)
        return band.mean((surrogate.linear - weighted @ baseband) @ baseband.mH, -3)

    def _baseband(self, analog: Analog, weighted: Analog, surrogate: Surrogate) -> Baseband:
        """The surrogate's minimum behind F_RF, counting DAC noise. `weighted` is its quadratic term times F_RF."""
        moment = analog.mH @ weighted
        moment = moment + dac_penalty(moment, self.system.dac_bits)
        return solve_hermitian(regularize(moment), analog.mH @ surrogate.linear)
