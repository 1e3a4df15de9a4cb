"""Uniform linear arrays and the propagation paths that leave them."""

import math
from dataclasses import dataclass, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.batching import in_pieces
from precoders.linalg import phasor


def element_offsets(count: int, like: Tensor) -> Float[Tensor, " count"]:
    """`m − (N−1)/2`: each element's place, counted from the centre of the array."""
    return torch.arange(count, dtype=like.real.dtype, device=like.device) - (count - 1) / 2


def spatial_frequency(angle: Float[Tensor, "*shape"], spacing: float) -> Float[Tensor, "*shape"]:
    """`2π d sin θ`, the phase step between neighbouring elements."""
    return 2 * math.pi * spacing * angle.sin()


def frequency_grid(size: int, like: Tensor) -> Float[Tensor, " size"]:
    """`size` evenly spaced spatial frequencies that cover one period."""
    return element_offsets(size, like) * (2 * math.pi / size)


def ramp(frequency: Float[Tensor, "..."], count: int) -> Complex[Tensor, "... count"]:
    """The array response at a spatial frequency."""
    return phasor(frequency[..., None] * element_offsets(count, frequency))


def array_response(angle: Float[Tensor, "..."], count: int, spacing: float = 0.5) -> Complex[Tensor, "... count"]:
    """`a(θ)_m = exp(j 2π d (m − (N−1)/2) sin θ)`, with θ in radians and d in wavelengths."""
    return ramp(spatial_frequency(angle, spacing), count)


def ramp_sum(
    weights: Complex[Tensor, "... rows terms"], frequency: Float[Tensor, "... terms"], start: float, count: int
) -> Complex[Tensor, "... rows count"]:
    """`Σ_q weights_q · exp(j (start + n) frequency_q)` for n = 0 … count − 1.

    Writing n as coarse + fine turns the sum into a small matrix product. Its factors are powers of three
    phasors, so a term needs three sines in place of `count`.
    """
    width = 1 << math.isqrt(count - 1).bit_length()
    height, (rows, terms) = math.ceil(count / width), weights.shape[-2:]

    def piece(weights: Tensor, step: Tensor) -> Tensor:
        fine = _geometric(torch.ones_like(weights[:, :1]), phasor(step), width)[:, 0]
        coarse = _geometric(weights * phasor(start * step), phasor(width * step), height)
        return (coarse.flatten(1, 2) @ fine.mT).view(len(step), rows, -1)

    item_bytes = 2 * weights.element_size() * terms * (rows * height + width)
    return in_pieces(piece, item_bytes, weights, frequency[..., None, :])[..., :count]


def _geometric(
    first: Complex[Tensor, "n rows terms"], ratio: Complex[Tensor, "n 1 terms"], count: int
) -> Complex[Tensor, "n rows count terms"]:
    """`first · ratio^n` for n = 0 … count − 1."""
    powers, ratio = [first], ratio.expand_as(first).contiguous()
    for _ in range(count - 1):
        powers.append(powers[-1] * ratio)
    return torch.stack(powers, -2)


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
