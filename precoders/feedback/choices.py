"""The choices of a codebook's search, made so that rounding errors decide none of them.

Exact ties are common: every rotation of a full set of beams holds the same power, and a line of sight gives two
polarisations the same gain. Values that are closer than `TOLERANCE` count as equal here, and the first of them wins.
The tolerance is the same in both precisions, since a channel in double precision may have been stored in single.
"""

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from precoders.base.linalg import eigh, fix_phase, phasor, power

TOLERANCE = 1e-4  # as a share of the largest value
SILENCE = 1e-10  # a power under this share of the largest one is a rounding error
_BOUNDARY_SHIFT = 1e-3  # in steps of a quantiser


def is_largest(values: Float[Tensor, "... n"], scale: Float[Tensor, "..."] | None = None) -> Bool[Tensor, "... n"]:
    """Whether each value is the largest, or ties with it.

    Args:
        scale: The size to which the tolerance refers. By default it is the largest value.
    """
    largest = values.amax(-1)
    least_tied = largest - TOLERANCE * (largest if scale is None else scale)
    return values >= least_tied[..., None]


def first_largest(values: Float[Tensor, "... n"], scale: Float[Tensor, "..."] | None = None) -> Int[Tensor, "..."]:
    """The place of the largest value, or of the first one that ties with it."""
    return is_largest(values, scale).byte().argmax(-1)


def descending_order(values: Float[Tensor, "... n"], scale: Float[Tensor, "..."] | None = None) -> Int[Tensor, "... n"]:
    """The places of the values from the largest to the smallest. Tied values keep their order."""
    ordered, places = values.sort(descending=True)
    ranks = _shared_ranks(ordered, values.amax(-1) if scale is None else scale)
    return places.take_along_dim((ranks * values.shape[-1] + places).argsort(), -1)


def nearest_step(steps: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """The nearest whole number. A value halfway between two, give or take a rounding error, goes up."""
    return (steps + (0.5 + _BOUNDARY_SHIFT)).floor()


def strongest_modes(channel: Complex[Tensor, "... rx tx"], count: int) -> Complex[Tensor, "... rx count"]:
    """The `count` dominant left singular vectors. Among those of equal gain, the first leans to the first rows.

    Any basis of a repeated eigenvalue's space would do, so the one that diagonalises a fixed matrix is taken.
    """
    values, vectors = (part.flip(-1) for part in eigh(channel @ channel.mH))
    ranks = _shared_ranks(values, values[..., 0])
    preference = 1 / torch.arange(2, values.shape[-1] + 2, dtype=values.dtype, device=values.device)
    is_tied = ranks[..., :, None] == ranks[..., None, :]
    within_ties = is_tied * (vectors.mH @ (preference[:, None] * vectors))
    # The preferences are under 1, so adding the ranks keeps modes of different gains in their order.
    _, turns = eigh(within_ties + torch.diag_embed(ranks[..., -1:] - ranks))
    return fix_phase(vectors @ turns.flip(-1)[..., :count])


def phase_of_largest(rows: Complex[Tensor, "... n"]) -> Complex[Tensor, "... 1"]:
    """The phasor of each row's largest entry."""
    return phasor(rows.take_along_dim(first_largest(power(rows))[..., None], -1).angle())


def without_residues(
    columns: Complex[Tensor, "users subbands rows streams"],
) -> Complex[Tensor, "users subbands rows streams"]:
    """Sets to zero each column that is only a rounding error of the user's strongest one, and so has no direction."""
    powers = power(columns).sum(-2, keepdim=True)
    return columns * (powers > SILENCE * powers.amax((1, 3), keepdim=True))


def _shared_ranks(descending: Float[Tensor, "... n"], scale: Float[Tensor, "..."]) -> Int[Tensor, "... n"]:
    """0 for the largest value, and one more after each gap that is wider than the tolerance."""
    gaps = -descending.diff(prepend=descending[..., :1])
    return (gaps > TOLERANCE * scale[..., None]).cumsum(-1)
