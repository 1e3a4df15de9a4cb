"""Networks of phase shifters."""

import math

from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import phasor

Analog = Complex[Tensor, "... antennas chains"]


def quantize_phase(phase: Float[Tensor, "*shape"], bits: int | None) -> Float[Tensor, "*shape"]:
    """The nearest multiple of `2π / 2^bits`."""
    if bits is None:
        return phase
    step = 2 * math.pi / 2**bits
    return (phase / step).round() * step


def phase_shifters(phase: Float[Tensor, "... tx chains"], bits: int | None) -> Complex[Tensor, "... tx chains"]:
    """The analog precoder nearest to these phases: modulus `1/√N_T`, phases on the grid."""
    return phasor(quantize_phase(phase, bits)) * phase.shape[-2] ** -0.5
