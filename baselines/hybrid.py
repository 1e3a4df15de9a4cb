"""Classical hybrid precoders."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from precoders.errors import require
from precoders.estimation.grid import grid_beams
from precoders.hardware import phase_shifters
from precoders.linalg import (
    energy,
    mode_rows,
    per_user,
    phasor,
    positive,
    power,
    regularize,
    solve_hermitian,
    unit_power,
    whitener,
)
from precoders.methods.base import Method
from precoders.observation import Estimate, Observation
from precoders.precoding import Precoding
from precoders.randomness import seeded, uniform
from precoders.stages.linear import LinearPrecoder
from precoders.stages.wmmse import WMMSE
from precoders.system import System

Analog = Complex[Tensor, "... tx chains"]
Target = Complex[Tensor, "... tx streams"]


@dataclass(frozen=True)
class _Prepared:
    estimate: Estimate
    precoding: Precoding


class PhasedZF(Method):
    """Liang, Xu and Dong: conjugate phases of each stream's channel on K·M chains, then zero forcing."""

    def beams(self, channel: Complex[Tensor, "... users rx tx"]) -> Analog:
        """F_RF for an estimated channel."""
        return phase_shifters(mode_rows(channel, self.system.num_streams).mH.angle(), self.system.phase_bits)

    def prepare(self, observation: Observation) -> _Prepared:
        estimate = self.estimate(observation)
        analog = self.beams(estimate.matrix)
        to_chains = whitener(analog)
        rows = mode_rows(per_user(estimate.matrix, analog @ to_chains), self.system.num_streams)
        return _Prepared(estimate, Precoding(unit_power(to_chains @ LinearPrecoder()(rows, 0.0), analog), analog))

    def design(self, prepared: _Prepared, noise_var: float) -> Precoding:
        return self.complete(prepared.precoding, prepared.estimate, noise_var)


class _Factoring(Method):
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
            baseband = _least_squares(analog, target)
        return self.complete(Precoding(unit_power(baseband, analog), analog), prepared, noise_var)


def _least_squares(analog: Analog, target: Target) -> Complex[Tensor, "... chains streams"]:
    return solve_hermitian(regularize(analog.mH @ analog), analog.mH @ target)


class SparseOMP(_Factoring):
    """El Ayach et al.: each chain takes the array response, from a grid, that best matches the residual."""

    def __init__(
        self,
        system: System,
        oversampling: int = 4,
        refit_baseband: bool = True,
        estimator: nn.Module | None = None,
        tracker: nn.Module | None = None,
    ) -> None:
        super().__init__(system, refit_baseband, estimator, tracker)
        require(oversampling >= 1, "oversampling", oversampling, "at least 1")
        self.oversampling = oversampling

    def analog(self, target: Target) -> Analog:
        num_tx = self.system.num_tx
        beams = grid_beams(self.oversampling * num_tx, num_tx, target).mH
        beams = phase_shifters(beams.angle(), self.system.phase_bits)
        chosen, residual = [], target
        for _ in range(self.system.num_rf):
            chosen.append(power(residual.mH @ beams).sum(-2).argmax(-1))
            analog = beams.mT[torch.stack(chosen, -1)].mT
            residual = target - analog @ _least_squares(analog, target)
        return analog


class AltMin(_Factoring):
    """Yu et al., MO-AltMin: least squares for F_BB, and conjugate gradients on the unit circles for F_RF.

    The phases are rounded at the end.
    """

    def __init__(
        self,
        system: System,
        rounds: int = 20,
        steps: int = 5,
        refit_baseband: bool = True,
        estimator: nn.Module | None = None,
        tracker: nn.Module | None = None,
    ) -> None:
        super().__init__(system, refit_baseband, estimator, tracker)
        require(rounds >= 1, "rounds", rounds, "at least 1")
        require(steps >= 1, "steps", steps, "at least 1")
        self.rounds, self.steps = rounds, steps

    def analog(self, target: Target) -> Analog:
        shape = (self.system.num_tx, self.system.num_rf)
        point = phasor(uniform(shape, 0, 2 * torch.pi, seeded("design"))).to(target).expand(*target.shape[:-2], *shape)
        for _ in range(self.rounds):
            point = self._descend(point, _least_squares(point, target), target)
        return phase_shifters(point.angle(), self.system.phase_bits)

    def _descend(self, point: Analog, baseband: Complex[Tensor, "... chains streams"], target: Target) -> Analog:
        """Polak-Ribière steps. A tangent vector at `point` is `j·point` times a real matrix."""
        error, damping = point @ baseband - target, torch.ones_like(energy(target))
        direction = previous = torch.zeros_like(point.real)
        for _ in range(self.steps):
            gradient = (point.conj() * (error @ baseband.mH)).imag
            length = previous.square().sum((-2, -1))
            memory = torch.where(length > 0, (gradient * (gradient - previous)).sum((-2, -1)) / positive(length), 0)
            direction, previous = memory.clamp_min(0)[..., None, None] * direction - gradient, gradient
            size = -damping * (gradient * direction).sum((-2, -1)) / positive(energy((point * direction) @ baseband))
            trial = point * phasor((size[..., None, None] * direction).atan())
            trial_error = trial @ baseband - target
            better = energy(trial_error) < energy(error)
            damping = torch.where(better, damping, damping / 2)
            point = torch.where(better[..., None, None], trial, point)
            error = torch.where(better[..., None, None], trial_error, error)
        return point
