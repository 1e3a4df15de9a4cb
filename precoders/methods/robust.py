"""Our method: the expected sum rate under the fitted drift, maximised on the real hardware."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.base.linalg import energy, mode_rows, per_user, regularize
from precoders.estimation.bayes import BayesEstimator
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
from precoders.stages.rounding import GradualRounding
from precoders.stages.stochastic_wmmse import StochasticWMMSE
from precoders.stages.wmmse import WMMSE, AcceleratedWMMSE, Receivers

_START_LOADING = 0.01  # the start's regulariser allows for this share of the channel being unknown


@dataclass(frozen=True)
class _Prepared:
    estimate: Estimate
    mean_modes: Complex[Tensor, "... streams tx"] | None


class Robust(Method):
    """Maximises the expected objective under the whole belief: estimation error, prediction error and drift.

    A digital precoder comes first, by stochastic WMMSE, or by plain WMMSE where the error is white and nothing
    drifts. It is factored in the WMMSE metric. Where that cannot keep the objective, an ascent on the phases and
    basebands follows.

    Args:
        estimator: `BayesEstimator` by default.
        rounding: Takes the place of `factorization` for an estimate with an error covariance, unless the phases
            are continuous or the ascent runs.
        user_weights: One positive weight for each user's rate. Sum rate alone starves weak users.
        objective: `sum_rate`, `proportional_fair` or `max_min`.
        climb: Whether the ascent runs. `None` leaves it out only for the sum rate on one subcarrier, with a full
            network and digital receivers; and with an error covariance, only with two chains a stream.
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
        rounding: nn.Module | None = None,
    ) -> None:
        super().__init__(system, estimator or BayesEstimator(system), tracker)
        self.user_weights = user_weights
        self.objective = objective
        self.note = self._objective().note
        self.climb = climb
        self.drift_model = drift_model or DriftModel(system)
        self.moments = ChannelMoments()
        self.start = LinearPrecoder()
        self.solver = solver or StochasticWMMSE()
        self.factorization = factorization or HybridFactorization(system)
        self.rounding = rounding or GradualRounding(system)
        self.ascent = ascent or RateAscent(system)

    def prepare(self, observation: Observation) -> _Prepared:
        estimate = self.at_chains(self.drift_model(self.estimate(observation), observation))
        if estimate.drift is None and estimate.error_covariance is None:
            return _Prepared(estimate, None)
        return _Prepared(estimate, mode_rows(self.moments(estimate).mean, self.system.num_streams))

    def design(self, prepared: _Prepared, noise_var: float) -> Precoding:
        estimate, modes = prepared.estimate, prepared.mean_modes
        weights = self._objective().weights(estimate.matrix, self.system.band)
        climbs = self._climbs(estimate)
        if modes is None:
            target, metric = self._known_channel(estimate.matrix, noise_var + estimate.error_var, weights, climbs)
        else:
            start = self.start(modes, self.system.total_streams * noise_var + _START_LOADING * energy(modes))
            target, surrogate = self.solver(estimate, noise_var, start, weights)
            metric = surrogate.quadratic
        coarse = self.system.phase_bits is not None and shapes_its_error(self.system)
        gradual = estimate.error_covariance is not None and coarse and not climbs
        analog, baseband = (self.rounding if gradual else self.factorization)(target, metric)
        precoding = Precoding(baseband, analog, rx_analog=None if estimate.front is None else estimate.front.analog)
        if climbs:
            precoding = self.ascent(precoding, estimate.at_antennas, noise_var, weights)
        return self.complete(precoding, estimate, noise_var)

    def _objective(self) -> Objective:
        return Objective(self.objective, self.user_weights, self.system.num_users)

    def _climbs(self, estimate: Estimate) -> bool:
        system = self.system
        if self.climb is not None:
            return self.climb
        if estimate.error_covariance is not None and system.num_rf < 2 * system.total_streams:
            return True
        return not (shapes_its_error(system) and system.rx_network is None and self.objective == "sum_rate")

    def _known_channel(
        self,
        channel: Complex[Tensor, "... users rx tx"],
        noise_var: Float[Tensor, "... users"],
        weights: Weights,
        accelerated: bool,
    ) -> tuple[Complex[Tensor, "... tx streams"], Complex[Tensor, "... tx tx"]]:
        """The digital precoder, and the surrogate's quadratic term there."""
        target = (AcceleratedWMMSE if accelerated else WMMSE)(self.system.num_streams)(channel, noise_var, weights)
        receivers = Receivers.of(per_user(channel, target), noise_var, weights)
        rows, _ = receivers.terms(channel)
        return target, regularize(rows.mH @ rows, receivers.noise_cost)
