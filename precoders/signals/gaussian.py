"""The bivariate Gaussian model of a path's angle θ and phase φ: equations (6) to (21)."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from precoders.base.errors import require
from precoders.base.linalg import positive
from precoders.base.randomness import normal

_UNIT_ENTROPY = 0.5 * math.log(2 * math.pi * math.e)


@dataclass(frozen=True)
class BivariateGaussian:
    """A batch of distributions over `(θ, φ)`, in radians. Entropies are in nat.

    Zero spread and |ρ| = 1 are allowed. Such a distribution has no density, and an entropy of −∞.
    """

    mean_angle: Float[Tensor, "..."]
    mean_phase: Float[Tensor, "..."]
    std_angle: Float[Tensor, "..."]
    std_phase: Float[Tensor, "..."]
    rho: Float[Tensor, "..."]

    @classmethod
    def from_degrees(cls, std_angle_deg: float, std_phase_deg: float, rho: float) -> "BivariateGaussian":
        """One zero-mean distribution, in double precision."""
        require(0 <= std_angle_deg <= 180, "std_angle_deg", std_angle_deg, "between 0 and 180")
        require(0 <= std_phase_deg < math.inf, "std_phase_deg", std_phase_deg, "zero or positive")
        require(abs(rho) <= 1, "rho", rho, "between -1 and 1")
        values = [0, 0, math.radians(std_angle_deg), math.radians(std_phase_deg), rho]
        return cls(*torch.tensor(values, dtype=torch.float64))

    @classmethod
    def fit(
        cls, samples: Float[Tensor, "... n 2"], weights: Float[Tensor, "... n"] | None = None
    ) -> "BivariateGaussian":
        """The maximum-likelihood fit (9), which divides by N throughout. Samples may be weighted."""
        if weights is None:
            weights = torch.ones_like(samples[..., 0])
        weights = weights / positive(weights.sum(-1, keepdim=True))
        mean = (weights[..., None] * samples).sum(-2)
        centred = samples - mean[..., None, :]
        std = (weights[..., None] * centred.square()).sum(-2).sqrt()
        rho = (weights * centred.prod(-1)).sum(-1) / positive(std.prod(-1))
        return cls(mean[..., 0], mean[..., 1], std[..., 0], std[..., 1], rho.clamp(-1, 1))

    @property
    def conditional_std(self) -> Float[Tensor, "..."]:
        """The spread of φ once θ is known: the root of (12)."""
        return self.std_phase * (1 - self.rho.square()).sqrt()

    def conditional(self, angle: Float[Tensor, "..."]) -> tuple[Float[Tensor, "..."], Float[Tensor, "..."]]:
        """The mean (11) and variance (12) of φ given θ."""
        score = torch.where(self.std_angle > 0, (angle - self.mean_angle) / positive(self.std_angle), 0)
        return self.mean_phase + self.rho * self.std_phase * score, self.conditional_std.square()

    def transform(self, scores: Float[Tensor, "... 2"]) -> Float[Tensor, "... 2"]:
        """Lemma 1, (10): `(θ, φ)` from two independent standard normal scores."""
        first, second = scores.unbind(-1)
        phase = self.mean_phase + self.rho * self.std_phase * first + self.conditional_std * second
        return torch.stack(torch.broadcast_tensors(self.mean_angle + self.std_angle * first, phase), -1)

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Float[Tensor, "... 2"]:
        """Draws of `(θ, φ)`; `shape` ends with the batch shape of the distribution."""
        return self.transform(normal((*shape, 2), generator).to(self.rho))

    def log_density(self, points: Float[Tensor, "... 2"]) -> Float[Tensor, "..."]:
        """The logarithm of (8)."""
        proper = bool((self.std_angle * self.conditional_std > 0).all())
        require(proper, "spread", 0, "positive, with |rho| < 1, for a density to exist")
        angle, phase = points.unbind(-1)
        mean, variance = self.conditional(angle)
        distance = ((angle - self.mean_angle) / self.std_angle).square() + (phase - mean).square() / variance
        return 1 - self.entropy() - distance / 2

    def angle_entropy(self) -> Float[Tensor, "..."]:
        """S(θ)."""
        return _UNIT_ENTROPY + self.std_angle.log()

    def phase_entropy(self) -> Float[Tensor, "..."]:
        """S(φ)."""
        return _UNIT_ENTROPY + self.std_phase.log()

    def conditional_entropy(self) -> Float[Tensor, "..."]:
        """S(φ|θ)."""
        return _UNIT_ENTROPY + self.conditional_std.log()

    def entropy(self) -> Float[Tensor, "..."]:
        """The joint entropy `S(θ) + S(φ) + ½ ln(1 − ρ²)`, the corrected (21)."""
        return self.angle_entropy() + self.conditional_entropy()
