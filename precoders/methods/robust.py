"""Our method: the expected sum rate under the fitted drift, maximised on the real hardware."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.base.errors import require
from precoders.base.linalg import energy, mode_rows, per_user, regularize
from precoders.estimation.drift import DriftModel
from precoders.methods.base import Method
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation
from precoders.signals.precoding import Precoding
from precoders.stages.factorization import HybridFactorization
from precoders.stages.linear import LinearPrecoder
from precoders.stages.moments import ChannelMoments
from precoders.stages.stochastic_wmmse import StochasticWMMSE
from precoders.stages.wmmse import WMMSE, Receivers

_START_LOADING = 0.01  # the start's regulariser allows for this share of the channel being unknown


@dataclass(frozen=True)
class _Prepared:
    estimate: Estimate
    mean_modes: Complex[Tensor, "... streams tx"] | None


class Robust(Method):
    """Stochastic WMMSE from the MMSE precoder of the mean channel, then a factorisation in the WMMSE metric.

    With no drift to model the first part is plain WMMSE.

    Args:
        user_weights: One positive weight for each user's rate. Sum rate alone starves weak users.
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
    ) -> None:
        super().__init__(system, estimator, tracker)
        if user_weights is not None:
            valid = len(user_weights) == system.num_users and all(0 < w < float("inf") for w in user_weights)
            require(valid, "user_weights", list(user_weights), f"{system.num_users} positive numbers")
        self.user_weights = user_weights
        self.drift_model = drift_model or DriftModel(system)
        self.solver = solver or StochasticWMMSE()
        self.factorization = factorization or HybridFactorization(system)
        self.moments, self.start, self.wmmse = (ChannelMoments(), LinearPrecoder(), WMMSE(system.num_streams))

    def prepare(self, observation: Observation) -> _Prepared:
        estimate = self.drift_model(self.estimate(observation), observation)
        if estimate.drift is None:
            return _Prepared(estimate, None)
        return _Prepared(estimate, mode_rows(self.moments(estimate).mean, self.system.num_streams))

    def design(self, prepared: _Prepared, noise_var: float) -> Precoding:
        estimate, modes = prepared.estimate, prepared.mean_modes
        weights = None if self.user_weights is None else estimate.error_var.new_tensor(self.user_weights)
        if modes is None:
            analog, baseband = self._without_drift(estimate.matrix, noise_var + estimate.error_var, weights)
        else:
            start = self.start(modes, self.system.total_streams * noise_var + _START_LOADING * energy(modes))
            target, surrogate = self.solver(estimate, noise_var, start, weights)
            analog, baseband = self.factorization(target, surrogate.quadratic)
        return self.complete(Precoding(baseband, analog), estimate, noise_var)

    def _without_drift(
        self,
        channel: Complex[Tensor, "... users rx tx"],
        noise_var: Float[Tensor, "... users"],
        weights: Float[Tensor, " users"] | None,
    ) -> tuple[Complex[Tensor, "... tx chains"], Complex[Tensor, "... chains streams"]]:
        target = self.wmmse(channel, noise_var, weights)
        receivers = Receivers.of(per_user(channel, target), noise_var, weights)
        rows, _ = receivers.terms(channel)
        return self.factorization(target, regularize(rows.mH @ rows, receivers.noise_cost))
