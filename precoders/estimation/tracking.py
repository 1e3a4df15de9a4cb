"""Predicting a moving channel from its last few soundings."""

import math
from dataclasses import replace

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor, nn

from precoders.base.batching import choose
from precoders.base.errors import require
from precoders.base.linalg import diagonal, identity, positive, power, regularize, solve_hermitian
from precoders.estimation.drift import calibrated_drift
from precoders.estimation.paths import PathEstimator
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.gaussian import BivariateGaussian
from precoders.signals.observation import Observation
from precoders.signals.paths import Paths

_POOLED_SHARE = 0.03  # the weight of a user's mean beam in each beam's statistics
_SHRINKAGE = 0.3  # the pull towards repeating the last snapshot, in units of the one-step error


def path_increments(before: Paths, after: Paths) -> tuple[Float[Tensor, "... paths 2"], Float[Tensor, "... paths"]]:
    """Each path's `(δθ, δφ)`, and its power as a weight for the fit."""
    turn = (after.gains * before.gains.conj()).sum(-2)
    return torch.stack([after.angles - before.angles, turn.angle()], -1), turn.abs()


class Tracker(nn.Module):
    """Predicts the channel `lag` steps ahead, and fits (9) to its paths' increments for what stays uncertain.

    Each beam has a linear predictor, fitted together with its neighbours and the user's antennas. At order 1
    that is the mean phase increment, the Doppler shift; higher orders separate several shifts in one beam.
    The spread of the increments about each path's mean gives the drift, scaled down to the predictor's error.
    A user whose motion is a random walk keeps its last snapshot and the calibrated drift, if there is one.

    Args:
        order: The most snapshots that a prediction uses.
        pooling_beams: How far the statistics are shared, as a standard deviation in orthogonal beams.
    """

    def __init__(self, system: System, order: int = 4, pooling_beams: float = 0.8) -> None:
        super().__init__()
        require(order >= 1, "order", order, "at least 1")
        require(pooling_beams > 0, "pooling_beams", pooling_beams, "positive")
        self.order, self.pooling_beams, self.path_estimator = order, pooling_beams, PathEstimator(system)

    def forward(self, observation: Observation, estimator: nn.Module) -> Estimate:
        assert observation.earlier is not None
        soundings = torch.cat([observation.earlier, observation.sounding.unsqueeze(-4)], -4)
        error_var = observation.user_error_var[..., None, :]
        history = estimator(
            replace(observation, sounding=soundings, error_var=error_var, drift_samples=None, earlier=None)
        )
        noise = history.error_var[..., -1, :]
        matrix, error = self.predict(history.matrix, observation.lag)
        drift, explained = self._drift(history.matrix, noise, (error - noise).clamp_min(0), observation.lag)
        predicted = Estimate(matrix, (error - explained).clamp_min(0), drift=drift, predicted=True)
        calibrated = calibrated_drift(observation)
        if calibrated is None or soundings.shape[-4] < 3:
            return predicted
        held = Estimate(history.matrix[..., -1, :, :, :], noise, drift=calibrated, predicted=True)
        return choose(self._unpredictable(history.matrix, noise), held, predicted)

    def _unpredictable(
        self, snapshots: Complex[Tensor, "... steps users rx tx"], noise: Float[Tensor, "... users"]
    ) -> Bool[Tensor, "... users"]:
        """Whether a user moves, and yet its last snapshot is not foreseen much better than by the one before."""
        last, before = snapshots[..., -1, :, :, :], snapshots[..., -2, :, :, :]
        forecast = self.predict(snapshots[..., :-1, :, :, :], 1)[0]
        missed, moved = (power(guess - last).mean((-2, -1)) for guess in (forecast, before))
        return (moved > 6 * noise) & (missed - 6 * noise > 0.5 * moved)

    def predict(
        self, snapshots: Complex[Tensor, "... steps users rx tx"], lag: int
    ) -> tuple[Complex[Tensor, "... users rx tx"], Float[Tensor, "... users"]]:
        """The channel `lag` steps after the last snapshot, and the variance of its error in each entry."""
        steps, num_tx = snapshots.shape[-4], snapshots.shape[-1]
        order = min(self.order, (steps + 1) // 2)
        beams = torch.fft.fft(snapshots, 2 * num_tx).movedim(-4, -1).transpose(-3, -2)  # users, beams, rx, steps
        windows = beams.unfold(-1, order + 1, 1).flatten(-3, -2)
        moments = windows.mH @ windows / (2 * windows.shape[-2])
        moments = moments + moments.flip(-1, -2).conj()  # a steady rotation reads the same backwards
        index = torch.arange(2 * num_tx, dtype=beams.real.dtype, device=beams.device)
        distance = ((index[:, None] - index + num_tx) % (2 * num_tx) - num_tx) / (2 * self.pooling_beams)
        pooling = (-distance.square() / 2).softmax(-1) + _POOLED_SHARE / (2 * num_tx)
        moments = (pooling.to(beams.dtype) @ moments.flatten(-2)).view_as(moments)

        def residual(taps: Tensor) -> Tensor:
            whole = torch.cat([taps, -torch.ones_like(taps[..., :1, :])], -2)
            return diagonal(whole.mH @ moments @ whole)[..., 0].clamp_min(0)

        past, cross, hold = moments[..., :-1, :-1], moments[..., :-1, -1:], identity(order, moments)[:, -1:]
        pull = _SHRINKAGE * residual(solve_hermitian(regularize(past), cross))
        taps = hold + solve_hermitian(regularize(past, pull), cross - past @ hold)
        # The last row is an impulse: its response says how one step's error grows over the lag.
        series = torch.cat([beams[..., -order:], hold.mT.expand(*beams.shape[:-2], 1, order)], -2)
        for _ in range(lag):
            series = torch.cat([series, series[..., -order:] @ taps], -1)
        level = power(beams).mean(-2).amax(-1)
        predicted = series[..., :-1, -1]
        # A fitted predictor can be unstable, so no beam may end far above anything seen in it.
        predicted = predicted * (2 * level / positive(power(predicted).mean(-1))).clamp(max=1).sqrt()[..., None]
        error = torch.minimum(residual(taps) * power(series[..., -1, order - 1 : -1]).sum(-1), 2 * level)
        return torch.fft.ifft(predicted.mT)[..., :num_tx], error.mean(-1) / num_tx

    def _drift(
        self,
        snapshots: Complex[Tensor, "... steps users rx tx"],
        noise: Float[Tensor, "... users"],
        error: Float[Tensor, "... users"],
        lag: int,
    ) -> tuple[BivariateGaussian, Float[Tensor, "... users"]]:
        """The drift about the prediction, and the error variance that it accounts for, at most `error`."""
        last = self.path_estimator.resolve(snapshots[..., -1, :, :, :], noise)
        last = replace(last, angles=last.angles.unsqueeze(-3), gains=last.gains.unsqueeze(-4))
        track = self.path_estimator.follow(last, snapshots, noise[..., None, :])
        before, after = (
            replace(track, angles=track.angles[..., part, :, :], gains=track.gains[..., part, :, :, :])
            for part in (slice(None, -1), slice(1, None))
        )
        increments, weights = path_increments(before, after)
        increments, weights = increments.movedim(-4, -2), weights.movedim(-3, -1)  # users, paths, steps
        own = BivariateGaussian.fit(increments, weights)
        centred = increments - torch.stack([own.mean_angle, own.mean_phase], -1)[..., None, :]
        fit = BivariateGaussian.fit(centred.flatten(-3, -2), weights.flatten(-2))
        aperture = 2 * math.pi * track.spacing * track.num_tx / math.sqrt(12)
        implied = (
            lag * (fit.std_phase.square() + (aperture * fit.std_angle).square()) * power(snapshots).mean((-4, -2, -1))
        )
        scale = (lag * (error / positive(implied)).clamp(max=1)).sqrt()
        return replace(fit, std_angle=scale * fit.std_angle, std_phase=scale * fit.std_phase), torch.minimum(
            error, implied
        )
