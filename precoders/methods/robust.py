"""Our method: the expected sum rate under the fitted drift, maximised on the real hardware."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.base.linalg import energy, mode_rows, per_user, regularize
from precoders.estimation.drift import DriftModel
from precoders.methods.base import Method
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation
from precoders.signals.precoding import Precoding
from precoders.stages.ascent import RateAscent
from precoders.stages.factorization import HybridFactorization, shapes_its_error
from precoders.stages.linear import LinearPrecoder
from precoders.stages.moments import ChannelMoments
from precoders.stages.objective import Kind, Objective, Weights
from precoders.stages.stochastic_wmmse import StochasticWMMSE
from precoders.stages.wmmse import WMMSE, AcceleratedWMMSE, Receivers

_START_LOADING = 0.01  # the start's regulariser allows for this share of the channel being unknown


@dataclass(frozen=True)
class _Prepared:
    estimate: Estimate
    mean_modes: Complex[Tensor, "... streams tx"] | None


class Robust(Method):
    """Stochastic WMMSE from the MMSE precoder of the mean channel, then a factorisation in the WMMSE metric.

    With no drift to model the first part is plain WMMSE. Where the factorisation cannot keep the objective, an
    ascent on the phases and basebands follows.

    Args:
        user_weights: One positive weight for each user's rate. Sum rate alone starves weak users.
        objective: `sum_rate`, `proportional_fair` or `max_min`.
        climb: Whether the ascent runs. `None` leaves it out only for the sum rate on one subcarrier, with a full
            network and digital receivers.
    """

    def __init__(
        self,
        system: System,
        estimator: nn.Module | None = None,
        tracker: nn.Module | None = None,
        drift_model: nn.Module | None = None,
        solver: nn.Module | None = None,
        factorization: nn.Module | None = None,
        user_weights: Sequence[float] | None = None,
        objective: Kind = "sum_rate",
        ascent: nn.Module | None = None,
        climb: bool | None = None,
    ) -> None:
        super().__init__(system, estimator, tracker)
        self.user_weights = user_weights
        self.objective = objective
        self.note = self._objective().note
        factoring_suffices = shapes_its_error(system) and system.rx_network is None and objective == "sum_rate"
        self.climb = not factoring_suffices if climb is None else climb
        self.drift_model = drift_model or DriftModel(system)
        self.moments = ChannelMoments()
        self.start = LinearPrecoder()
        self.solver = solver or StochasticWMMSE()
        self.wmmse = (AcceleratedWMMSE if self.climb else WMMSE)(system.num_streams)
        self.factorization = factorization or HybridFactorization(system)
        self.ascent = ascent or RateAscent(system)

    def prepare(self, observation: Observation) -> _Prepared:
        estimate = self.at_chains(self.drift_model(self.estimate(observation), observation))
        if estimate.drift is None:
            return _Prepared(estimate, None)
        return _Prepared(estimate, mode_rows(self.moments(estimate).mean, self.system.num_streams))

    def design(self, prepared: _Prepared, noise_var: float) -> Precoding:
        estimate, modes = prepared.estimate, prepared.mean_modes
        weights = self._objective().weights(estimate.matrix, self.system.band)
        if modes is None:
            target, metric = self._without_drift(estimate.matrix, noise_var + estimate.error_var, weights)
        else:
            start = self.start(modes, self.system.total_streams * noise_var + _START_LOADING * energy(modes))
            target, surrogate = self.solver(estimate, noise_var, start, weights)
            metric = surrogate.quadratic
        analog, baseband = self.factorization(target, metric)
        precoding = Precoding(baseband, analog, rx_analog=None if estimate.front is None else estimate.front.analog)
        if self.climb:
            precoding = self.ascent(precoding, estimate.at_antennas, noise_var, weights)
        return self.complete(precoding, estimate, noise_var)

    def _objective(self) -> Objective:
        return Objective(self.objective, self.user_weights, self.system.num_users)

    def _without_drift(
        self, channel: Complex[Tensor, "... users rx tx"], noise_var: Float[Tensor, "... users"], weights: Weights
    ) -> tuple[Complex[Tensor, "... tx streams"], Complex[Tensor, "... tx tx"]]:
        """The digital precoder, and the surrogate's quadratic term there."""
        target = self.wmmse(channel, noise_var, weights)
        receivers = Receivers.of(per_user(channel, target), noise_var, weights)
        rows, _ = receivers.terms(channel)
        return target, regularize(rows.mH @ rows, receivers.noise_cost)
