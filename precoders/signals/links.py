"""What each user receives, split into its own streams and the rest."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import identity

Received = Complex[Tensor, "... users rx streams"]


def own_streams(received: Received) -> Complex[Tensor, "... users rx user_streams"]:
    """`H_k F_k`, from `H_k F`."""
    return received.unflatten(-1, (received.shape[-3], -1)).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)


def interference_covariance(received: Received) -> Complex[Tensor, "... users rx rx"]:
    """`Σ_{j≠k} H_k F_j F_jᴴ H_kᴴ`. It is summed, not subtracted from the total, to stay exact at high SNR."""
    users = received.shape[-3]
    others = (1 - identity(users, received.real)).repeat_interleave(received.shape[-1] // users, -1)
    return (received * others[:, None]) @ received.mH


def split_powers(
    powers: Float[Tensor, "... streams streams"],
) -> tuple[Float[Tensor, "... streams"], Float[Tensor, "... streams"]]:
    """Wanted and interfering power, from the power of each stream (columns) at each detector (rows)."""
    others = powers * (1 - identity(powers.shape[-1], powers))
    return torch.diagonal(powers, dim1=-2, dim2=-1), others.sum(-1)
