"""Channels as sums of propagation paths."""

import math
from dataclasses import dataclass, replace

from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import phasor
from precoders.radio.arrays import frequency_grid, ramp, ramp_sum, spatial_frequency


@dataclass(frozen=True)
class Paths:
    """Channels as sums of paths, `H_k = Σ_n gains_n a(angles_n)ᴴ`. An unused path has zero gain.

    Attributes:
        angles: Angles of departure, in radians.
        gains: Each path's complex gain at each receive antenna.
    """

    angles: Float[Tensor, "... users paths"]
    gains: Complex[Tensor, "... users rx paths"]
    num_tx: int
    spacing: float = 0.5

    @classmethod
    def from_beams(cls, channel: Complex[Tensor, "... users rx tx"]) -> "Paths":
        """Any matrix, exactly, as the N_T orthogonal beams of a half-wavelength array."""
        num_tx = channel.shape[-1]
        grid = frequency_grid(num_tx, channel)
        angles = (grid / math.pi).asin().expand(*channel.shape[:-2], -1)
        return cls(angles, channel @ ramp(grid, num_tx).mT / num_tx, num_tx)

    def matrix(self) -> Complex[Tensor, "... users rx tx"]:
        """The channel matrices."""
        frequency = spatial_frequency(self.angles, -self.spacing)
        return ramp_sum(self.gains, frequency, -(self.num_tx - 1) / 2, self.num_tx)

    def moved(self, change: Float[Tensor, "... users paths 2"]) -> "Paths":
        """The paths after each has moved by its `(δθ, δφ)`."""
        gains = self.gains * phasor(change[..., None, :, 1])
        return replace(self, angles=self.angles + change[..., 0], gains=gains)
