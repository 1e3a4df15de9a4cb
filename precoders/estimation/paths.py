"""The paper's channel estimate (Algorithm 1, line 8), by Newtonized orthogonal matching pursuit."""

import math
from dataclasses import replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor, nn

from precoders.base.errors import require
from precoders.base.linalg import diagonal, energy, identity, positive, power, regularize, solve_hermitian
from precoders.radio.arrays import element_offsets, frequency_grid
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation
from precoders.signals.paths import Paths

_NOISE_FLOOR = 1e-5  # relative to a user's power: where the search ends on noise-free input
_TYPICAL_PATHS = 4  # a path's prior power is its user's, divided by this


class PathEstimator(nn.Module):
    """Detects paths one at a time, jointly over a user's antennas, and refines all angles after each.

    Given a matrix in place of pilots it returns that matrix whole, with the paths beside it if there is
    drift to model.

    Args:
        max_paths: The most paths for one user.
        oversampling: Points of the detection grid for each antenna.
        refinements: Gauss-Newton steps after each detection.
        false_alarms: How many orthogonal beams of pure noise pass the detection threshold, on average.
    """

    def __init__(
        self,
        system: System,
        max_paths: int = 16,
        oversampling: int = 3,
        refinements: int = 2,
        false_alarms: float = 0.1,
    ) -> None:
        super().__init__()
        require(max_paths >= 1, "max_paths", max_paths, "at least 1")
        require(oversampling >= 1, "oversampling", oversampling, "at least 1")
        require(refinements >= 0, "refinements", refinements, "zero or more")
        require(false_alarms > 0, "false_alarms", false_alarms, "positive")
        self.system, self.max_paths, self.oversampling = system, max_paths, oversampling
        self.refinements, self.false_alarms = refinements, false_alarms

    def forward(self, observation: Observation) -> Estimate:
        sounding, noise, pilots = observation.sounding, observation.user_error_var, observation.pilot_matrix
        if pilots is None:
            drifts = observation.drift_samples is not None and bool(observation.drift_samples.any())
            return Estimate(sounding, noise, self.resolve(sounding, noise) if drifts else None)
        paths = self.resolve(sounding, noise, pilots)
        matrix = paths.matrix()
        num_rx, measurements = sounding.shape[-2:]
        unknowns = (paths.gains != 0).any(-2).sum(-1).to(noise.dtype) * (num_rx + 0.5)
        missed = (power(sounding - matrix @ pilots.mH).mean((-2, -1)) - noise).clamp_min(0)
        return Estimate(matrix, noise * unknowns / (num_rx * measurements) + missed, paths)

    def resolve(
        self,
        sounding: Complex[Tensor, "... rx measurements"],
        noise_var: Float[Tensor, "..."],
        pilot_matrix: Complex[Tensor, "measurements tx"] | None = None,
    ) -> Paths:
        """The paths in `H Φᴴ + noise`, or in `H + noise` where there is no pilot matrix."""
        batch, (num_rx, measurements) = sounding.shape[:-2], sounding.shape[-2:]
        num_tx, visible = self.system.num_tx, 2 * math.pi * self.system.spacing
        # Each user is scaled to unit power, so that one set of thresholds serves any path loss.
        scale = positive(power(sounding).mean((-2, -1))).flatten()
        target = sounding.reshape(-1, num_rx, measurements) * scale.rsqrt()[:, None, None]
        noise = (noise_var.expand(batch).flatten() / scale).clamp(_NOISE_FLOOR, 1 / _NOISE_FLOOR)
        model = _PathModel(num_tx, pilot_matrix, sounding)
        grid = frequency_grid(self.oversampling * num_tx, sounding) * min(1, visible / math.pi)
        beams = model.atoms(grid)[..., 0, :]
        beams = (beams * positive(power(beams).sum(-1, keepdim=True)).rsqrt()).mH.resolve_conj()
        threshold = _gamma_quantile(num_rx, self.false_alarms / num_tx)

        limit = min(self.max_paths, max(1, 2 * measurements // 3))
        frequencies, gains = noise.new_zeros(len(target), limit), target.new_zeros(len(target), num_rx, limit)
        active, residual = torch.arange(len(target), device=target.device), target
        used = 1
        for count in range(1, limit + 1):
            peak, where = _row_power(residual @ beams).max(-1)
            found = peak > threshold * noise[active]
            active, left = active[found], energy(residual)[found] - peak[found]
            if not len(active):
                break
            wanted, used = target[active], count
            trial = torch.cat([frequencies[active, : count - 1], grid[where[found], None]], -1)
            ridge = _TYPICAL_PATHS * torch.maximum(noise[active], left / (num_rx * measurements))
            for _ in range(self.refinements):
                trial = trial + model.newton_step(trial, wanted, ridge)
                trial = trial.clamp(-visible, visible) if visible < math.pi else trial
            fitted, residual = model.fit(trial, wanted, ridge)
            frequencies[active, :count], gains[active, :, :count] = trial, fitted

        # Where the sounding is mostly noise, a path that barely passed the threshold is often false.
        doubt = (10 * noise - 6).clamp(0, 1) * threshold * noise / measurements
        gains = gains * (1 - doubt[:, None, None] / positive(power(gains).sum(-2, keepdim=True))).clamp_min(0)

        # A step past ±π comes back at the other end, and on an even array with the opposite sign.
        turns = (frequencies[:, :used] / (2 * math.pi)).round()
        sines = (frequencies[:, :used] - 2 * math.pi * turns) / visible
        factor = (1 - 2 * (turns * (num_tx - 1)).remainder(2)) * scale.sqrt()[:, None]
        gains = (gains[..., :used] * factor[:, None]).reshape(*batch, num_rx, used)
        return Paths(sines.clamp(-1, 1).asin().reshape(*batch, used), gains, num_tx, self.system.spacing)

    def follow(self, paths: Paths, channel: Complex[Tensor, "... rx tx"], noise_var: Float[Tensor, "..."]) -> Paths:
        """The same paths, in the same order, as they are in a later or earlier `channel`."""
        batch, count, visible = channel.shape[:-2], paths.angles.shape[-1], 2 * math.pi * paths.spacing
        scale = positive(power(channel).mean((-2, -1))).flatten()
        target = channel.flatten(0, -3) * scale.rsqrt()[:, None, None]
        used = (paths.gains != 0).any(-2).expand(*batch, count).reshape(-1, count)
        model = _PathModel(paths.num_tx, None, channel, used)
        frequency = (visible * paths.angles.sin()).expand(*batch, count).reshape(-1, count)
        noise = (noise_var.expand(batch).flatten() / scale).clamp(_NOISE_FLOOR, 1 / _NOISE_FLOOR)
        left = power(model.fit(frequency, target, noise)[1]).mean((-2, -1))
        ridge = _TYPICAL_PATHS * torch.maximum(noise, left)
        for _ in range(self.refinements):
            frequency = (frequency + model.newton_step(frequency, target, ridge)).clamp(-visible, visible)
        gains = model.fit(frequency, target, ridge)[0] * scale.sqrt()[:, None, None]
        angles = (frequency / visible).clamp(-1, 1).asin()
        return replace(paths, angles=angles.reshape(*batch, count), gains=gains.reshape(*batch, -1, count))


class _PathModel:
    """Regularised least squares for `target ≈ Σ_n g_n b(ω_n)`, with atoms `b(ω) = a(ω)ᴴ Φᴴ`."""

    def __init__(
        self,
        num_tx: int,
        pilot_matrix: Complex[Tensor, "measurements tx"] | None,
        like: Tensor,
        used: Bool[Tensor, "n paths"] | None = None,
    ) -> None:
        self.num_tx, self.used = num_tx, used
        offsets = element_offsets(num_tx, like)
        sensing = identity(num_tx, like) if pilot_matrix is None else pilot_matrix.mH
        sensing = torch.stack([sensing, -1j * offsets[:, None] * sensing], 1)
        # Elements m and −m have conjugate responses, so an atom is a real combination of cosines and sines.
        half = num_tx // 2
        upper, lower = sensing[half:], sensing[: num_tx - half].flip(0) * (offsets[half:] > 0)[:, None, None]
        self.offsets, self.basis = offsets[half:], torch.view_as_real(torch.cat([upper + lower, -1j * (upper - lower)]))

    def atoms(self, frequency: Float[Tensor, "..."], orders: int = 1) -> Complex[Tensor, "... orders measurements"]:
        """`b(ω)`, and with two orders its derivative."""
        phase = frequency[..., None] * self.offsets
        waves = torch.cat([phase.cos(), phase.sin()], -1)
        if self.used is not None:
            waves = waves * self.used[..., None]
        return torch.view_as_complex((waves @ self.basis[:, :orders].flatten(1)).unflatten(-1, (orders, -1, 2)))

    def fit(
        self,
        frequency: Float[Tensor, "n paths"],
        target: Complex[Tensor, "n rx measurements"],
        ridge: Float[Tensor, " n"],
    ) -> tuple[Complex[Tensor, "n rx paths"], Complex[Tensor, "n rx measurements"]]:
        """The gains and the residual."""
        atoms = self.atoms(frequency)[..., 0, :]
        gains = solve_hermitian(regularize(atoms @ atoms.mH, ridge), atoms @ target.mH).mH
        return gains, target - gains @ atoms

    def newton_step(
        self,
        frequency: Float[Tensor, "n paths"],
        target: Complex[Tensor, "n rx measurements"],
        ridge: Float[Tensor, " n"],
    ) -> Float[Tensor, "n paths"]:
        """A damped Gauss-Newton step in all frequencies, with the gains eliminated."""
        count = frequency.shape[-1]
        stacked = torch.cat([*self.atoms(frequency, 2).unbind(-2), target], -2)
        gram = stacked[:, : 2 * count] @ stacked.mH
        solved = solve_hermitian(regularize(gram[:, :count, :count], ridge), gram[:, :count, count:])
        projected = gram[:, count:, count:] - gram[:, count:, :count] @ solved
        gains = solved[..., count:].conj()
        curvature = (projected[..., :count] * (gains @ gains.mH)).real
        slope = (gains * projected[..., count:]).real.sum(-1, keepdim=True)
        damping = 0.01 * diagonal(curvature).abs() + ridge[:, None]
        step = solve_hermitian(curvature + torch.diag_embed(damping), slope)[..., 0]
        return step.clamp(-math.pi / self.num_tx, math.pi / self.num_tx)


def _row_power(rows: Complex[Tensor, "n rx beams"]) -> Float[Tensor, "n beams"]:
    """`power(rows).sum(-2)`, in fewer passes over memory."""
    parts = torch.view_as_real(rows).square().sum(1)
    return parts[..., 0] + parts[..., 1]


def _gamma_quantile(order: int, tail: float) -> float:
    """The level that a sum of `order` unit exponentials passes with probability `tail`."""
    levels = torch.linspace(0, 40 + 3 * order, 4000, dtype=torch.float64)
    survival = torch.special.gammaincc(torch.tensor(float(order), dtype=torch.float64), levels)
    return float(levels[(survival - tail).abs().argmin()])
