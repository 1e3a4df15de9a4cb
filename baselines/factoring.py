"""What the methods share that factor a digital precoder."""

from jaxtyping import Complex
from torch import Tensor, nn

from precoders.base.linalg import per_user, regularize, solve_hermitian, unit_power, whitener
from precoders.methods.base import Method
from precoders.radio.network import Analog
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.precoding import Precoding
from precoders.stages.wmmse import WMMSE

Target = Complex[Tensor, "... tx streams"]


class Factoring(Method):
    """Approximates the WMMSE precoder in the Frobenius norm.

    Both sources treat one user, where a leftover error costs little. Between users it is interference, so
    with `refit_baseband` WMMSE chooses F_BB again behind the F_RF that was found.
    """

    def __init__(
        self, system: System, refit_baseband: bool, estimator: nn.Module | None, tracker: nn.Module | None
    ) -> None:
        super().__init__(system, estimator, tracker)
        self.solver, self.refit_baseband = WMMSE(system.num_streams), refit_baseband

    def analog(self, target: Target) -> Analog:
        raise NotImplementedError

    def design(self, prepared: Estimate, noise_var: float) -> Precoding:
        target = self.solver(prepared.matrix, noise_var)
        analog = self.analog(target)
        if self.refit_baseband:
            to_chains = whitener(analog)
            baseband = to_chains @ self.solver(per_user(prepared.matrix, analog @ to_chains), noise_var)
        else:
            baseband = least_squares(analog, target)
        return self.complete(Precoding(unit_power(baseband, analog), analog), prepared, noise_var)


def least_squares(analog: Analog, target: Target) -> Complex[Tensor, "... chains streams"]:
    return solve_hermitian(regularize(analog.mH @ analog), analog.mH @ target)
