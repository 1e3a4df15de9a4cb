"""The response of a uniform line of antennas."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.batching import in_pieces
from precoders.base.linalg import phasor
from precoders.base.shapes import checked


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
    return ramp(spatial_frequency(checked("angle", angle, "", real=True), spacing), count)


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
