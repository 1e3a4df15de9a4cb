"""Telling when the rounds of WMMSE have converged, so that an easy problem takes fewer of them than a hard one."""

from jaxtyping import Float
from torch import Tensor

from precoders.signals.interference import Received
from precoders.solver.problem import Problem
from precoders.solver.receivers import Covariance, Receivers

# A round is calm if all planned rounds together would, at its pace, change the weighted rate by less than this share.
# The pace falls quickly, so far less than that is lost. Chosen on validation draws of UMa.
_TOLERANCE = 0.01
_CALM_ROUNDS = 2  # in a row, since with momentum the rate may stand still for one round as it turns


class Convergence:
    """A function that computes a round's receivers as `Problem.receive` does, and watches the rates that they have.

    Args:
        problem: The problem that is being solved. Its weights and ranks have to be tensors, as in a cell.
        rounds: The number of rounds that are planned.
    """

    def __init__(self, problem: Problem, rounds: int) -> None:
        self.problem = problem
        self.rounds = rounds
        self._calm_rounds = 0
        self._last_rates: Float[Tensor, " batch"] | None = None

    @property
    def is_reached(self) -> bool:
        """Whether further rounds are not worth their time."""
        return self._calm_rounds >= _CALM_ROUNDS

    def __call__(self, received: Received, noise_var: Tensor, extra: Covariance | None) -> Receivers:
        receivers = self.problem.receive(received, noise_var, extra)
        rates = self._weighted_rates(receivers)
        if self._last_rates is not None:
            change = (rates - self._last_rates).abs().sum()
            is_calm = bool(self.rounds * change <= _TOLERANCE * rates.sum())
            self._calm_rounds = self._calm_rounds + 1 if is_calm else 0
        self._last_rates = rates
        return receivers

    def _weighted_rates(self, receivers: Receivers) -> Float[Tensor, " batch"]:
        """Each site's weighted sum rate, in which a user counts only up to its ceiling."""
        problem = self.problem
        assert isinstance(problem.weights, Tensor) and problem.ranks is not None
        rates = receivers.rates.mean(-2)
        if problem.ceilings is not None:
            rates = rates.minimum(problem.ranks * problem.ceilings.log1p())
        return (problem.weights * rates).flatten(1).sum(-1)
