"""How paths move from one step to the next."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn

from precoders.errors import require
from precoders.randomness import uniform
from precoders.statistics.gaussian import BivariateGaussian

Shape = tuple[int, int, int, int]
Increments = Float[Tensor, "batch steps users paths 2"]


class NoMismatch(nn.Module):
    """Paths stay. Every mismatch gives `(δθ, δφ)` in radians for a shape `(batch, steps, users, paths)`."""

    def forward(self, shape: Shape, generator: torch.Generator) -> Increments:
        return torch.zeros((), dtype=torch.float64).expand(*shape, 2)


class Drift(nn.Module):
    """In each step each path moves by its own zero-mean bivariate Gaussian."""

    def __init__(self, std_angle_deg: float = 1.0, std_phase_deg: float = 30.0, rho: float = 0.7) -> None:
        super().__init__()
        self.step = BivariateGaussian.from_degrees(std_angle_deg, std_phase_deg, rho)

    def forward(self, shape: Shape, generator: torch.Generator) -> Increments:
        return self.step.sample(shape, generator)


class Offset(nn.Module):
    """The paper's Δθ: in each step one steering error, uniform within `±max_deg`, for all paths of a user."""

    def __init__(self, max_deg: float = 7.0) -> None:
        super().__init__()
        require(0 <= max_deg <= 90, "max_deg", max_deg, "between 0 and 90")
        self.limit = math.radians(max_deg)

    def forward(self, shape: Shape, generator: torch.Generator) -> Increments:
        angle = uniform((*shape[:-1], 1), -self.limit, self.limit, generator).expand(shape)
        return torch.stack([angle, torch.zeros_like(angle)], -1)
