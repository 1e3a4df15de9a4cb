"""A posterior for the channel, from diffuse scattering and sharp paths."""

import math

import torch
from einops import rearrange, reduce
from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.base.errors import require
from precoders.base.linalg import diagonal, positive, power, regularize
from precoders.estimation.gaussian_beams import GaussianBeams, PowerFit
from precoders.estimation.paths import PathEstimator
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation
from precoders.signals.paths import Paths

Powers = Float[Tensor, "... users beams"]
_OVERSAMPLING = 2
_NOISE_FLOOR = 1e-5  # relative to a user's power, so that single precision can invert the covariance
_MOST_SUB_BANDS = 4  # under beam squint, the powers are fitted with this many sets of atoms
_POLARIZATION_SHARE = 0.25
_SHARP_SAVING = 0.8  # the share of the diffuse model's error that is gone where the paths are certain
# The paths' weight is a logistic function of the evidence for them, and of how far they lie from the diffuse
# estimate. Its constants were fitted on validation draws of eleven generated and 3GPP settings.
_BIAS, _PER_EVIDENCE, _PER_DISTANCE = -1.3, 0.85, -1.4


class BayesEstimator(nn.Module):
    """A mean and an error covariance for each user, from pilots or from a noisy matrix. It needs no training.

    Sparse Bayesian learning fits a power to each beam of a twice oversampled grid, shared by the user's antennas,
    subcarriers and snapshots. The path estimator fits sharp paths to the same rows. The posterior is a mixture of
    the two, weighted by the evidence. An exact matrix passes through.

    Args:
        iterations: Updates of the beams' powers.
    """

    joins_snapshots = True

    def __init__(self, system: System, iterations: int = 10) -> None:
        super().__init__()
        require(iterations >= 1, "iterations", iterations, "at least 1")
        self.panel = system.panel
        self.band = system.band
        self.iterations = iterations
        self.path_estimator = PathEstimator(system)

    def forward(self, observation: Observation) -> Estimate:
        """The belief about the last sounding's channel. Earlier soundings add to what is known of its beams."""
        if observation.pilot_matrix is None and not observation.user_error_var.any():
            return self.path_estimator(observation)
        band, num_rx = self.band, observation.sounding.shape[-2]
        joined = observation.joined(band)
        level = band.shared(positive(band.mean(power(joined.sounding).mean((-2, -1)), -2)), -2)
        sounding = joined.sounding * level.rsqrt()[..., None, None]
        noise = band.mean(joined.user_error_var / level, -2).clamp(_NOISE_FLOOR, 1 / _NOISE_FLOOR)
        mean, covariance, paths = self._mixture(sounding, noise, observation.pilot_matrix)

        amplitude = level.sqrt()[..., None, None]
        matrix = mean[..., -num_rx:, :] * amplitude
        covariance = covariance * level[..., None, None]
        error_var = diagonal(covariance).mean(-1).expand(matrix.shape[:-2])
        drifts = observation.drift_samples is not None and bool(observation.drift_samples.any())
        moving = self.path_estimator.follow(paths, matrix, error_var) if drifts else None
        return Estimate(matrix, error_var, moving, error_covariance=covariance)

    def _mixture(
        self,
        sounding: Complex[Tensor, "... users rx measurements"],
        noise: Float[Tensor, "... users"],
        pilots: Complex[Tensor, "measurements tx"] | None,
    ) -> tuple[Complex[Tensor, "... users rx tx"], Complex[Tensor, "... users tx tx"], Paths]:
        """Mean, covariance and sharp paths, for users of unit power."""
        band = self.band
        diffuse, covariance, diffuse_evidence = self._diffuse(sounding, noise, pilots)
        paths = self.path_estimator.resolve(sounding, band.shared(noise, -2), pilots)
        gap = paths.matrix() - diffuse
        atoms = band.with_axis((paths.gains != 0).any(-2).sum(-1), -2).amax(-2) * self.panel.polarizations
        sharp_evidence = band.mean(self._evidence(paths, sounding, noise, pilots), -2)
        evidence = (sharp_evidence - diffuse_evidence) / atoms.clamp_min(1)
        uncertainty = positive(band.mean(diagonal(covariance).mean(-1), -2))
        distance = positive(band.mean(power(gap).mean((-2, -1)), -2) / uncertainty).log()
        weight = (_BIAS + _PER_EVIDENCE * evidence + _PER_DISTANCE * distance).sigmoid()
        weight = band.shared(weight, -2)[..., None, None]

        # Where the two models differ, either may be wrong.
        stacked = band.stacked(gap)
        between = band.shared(stacked.mH @ stacked, -4) / gap.shape[-2]
        covariance = (1 - weight * _SHARP_SAVING) * covariance + weight * (1 - weight) * between
        return diffuse + weight * gap, regularize(covariance), paths

    def _diffuse(
        self, sounding: Tensor, noise: Float[Tensor, "... users"], pilots: Tensor | None
    ) -> tuple[Complex[Tensor, "... users rx tx"], Complex[Tensor, "... users tx tx"], Float[Tensor, "... users"]]:
        """The posterior under the fitted powers, and a row's log evidence."""
        band = self.band
        groups = band.size if band.squints else 1
        sub_bands = max(count for count in range(1, _MOST_SUB_BANDS + 1) if groups % count == 0)
        powers = self._fit(self._grouped(sounding, sub_bands), noise, self._seen(self._beams(sub_bands, noise), pilots))
        rows = self._grouped(sounding, groups)
        beams = self._beams(groups, noise)
        model = GaussianBeams(self._seen(beams, pilots), powers[..., None, :], noise[..., None])
        mean, covariance = model.posterior(rows, beams)
        mean = rearrange(mean, "... group (member rx) tx -> ... (group member) rx tx", rx=sounding.shape[-2])
        return band.by_subcarrier(mean, -4), band.by_subcarrier(covariance, -4), model.log_evidence(rows).mean(-1)

    def _fit(
        self,
        rows: Complex[Tensor, "... users groups rows measurements"],
        noise: Float[Tensor, "... users"],
        atoms: Complex[Tensor, "groups beams measurements"],
    ) -> Powers:
        """MacKay's update `γ_g ← γ_g · mean |b_g C⁻¹ yᴴ|² / b_g C⁻¹ b_gᴴ`, with smoothing after each."""
        count = rows.shape[-3] * rows.shape[-2]
        if rows.shape[-2] > rows.shape[-1]:  # their Gram matrix is all that counts
            rows = torch.linalg.qr(rows)[1] * math.sqrt(rows.shape[-1] / rows.shape[-2])
        powers = power(atoms).mean((0, 2)).sum().reciprocal().expand(*noise.shape, atoms.shape[-2])
        fit = PowerFit(atoms)
        for _ in range(self.iterations):
            powers = self._smoothed(powers * fit.factors(powers, noise, rows), count)
        return powers

    def _smoothed(self, powers: Powers, rows: int) -> Powers:
        """Shared with neighbouring beams: the more, the narrower the beams are and the fewer rows there are."""
        panel = self.panel
        grid = powers.unflatten(-1, (panel.polarizations, *(_OVERSAMPLING * x if x > 1 else 1 for x in panel.sizes)))
        for dim, size in enumerate(panel.sizes, -len(panel.sizes)):
            share = 0.25 * min(1, (size / 32) ** 2) * min(1, math.sqrt(2 / rows))
            grid = (1 - 2 * share) * grid + share * (grid.roll(1, dim) + grid.roll(-1, dim))
        return grid.lerp(grid.flip(-1 - len(panel.sizes)), _POLARIZATION_SHARE).reshape(powers.shape)

    def _evidence(
        self, paths: Paths, sounding: Tensor, noise: Float[Tensor, "... users"], pilots: Tensor | None
    ) -> Float[Tensor, "... users"]:
        """A row's log evidence on each subcarrier, if the paths with their fitted powers are all there is."""
        band, pols = self.band, self.panel.polarizations
        powers = reduce(power(paths.gains), "... (rx pol) path -> ... (pol path)", "mean", pol=pols)
        powers = band.shared(band.mean(powers, -3), -3)
        steps = paths.steps()
        if not band.squints:
            steps = band.shared(band.mean(steps, -4), -4)
        atoms = self._seen(self.panel.on_each_polarization(self.panel.response(-steps)), pilots)
        return GaussianBeams(atoms, powers, band.shared(noise, -2)).log_evidence(sounding)

    def _grouped(self, sounding: Tensor, groups: int) -> Complex[Tensor, "... users groups rows measurements"]:
        pattern = "... (group member) rx measurement -> ... group (member rx) measurement"
        return rearrange(self.band.by_user(sounding, -4), pattern, group=groups)

    def _beams(self, groups: int, like: Tensor) -> Complex[Tensor, "groups beams tx"]:
        """The grid, at the mean frequency of each group of subcarriers."""
        stretch = self.band.stretch().view(groups, -1).mean(-1).to(like)
        steps = stretch[:, None, None] * self.panel.grid(_OVERSAMPLING, like)
        return self.panel.on_each_polarization(self.panel.response(-steps))

    @staticmethod
    def _seen(beams: Complex[Tensor, "... tx"], pilots: Tensor | None) -> Complex[Tensor, "... measurements"]:
        return beams if pilots is None else beams @ pilots.mH
