"""Closed-form linear precoders."""

from typing import Literal

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.errors import require
from precoders.linalg import regularize, unit_columns, unit_power

Normalization = Literal["stream", "total"]


class LinearPrecoder(nn.Module):
    """`F ∝ Gᴴ (G Gᴴ + α I)⁻¹` for one row of G a stream: zero forcing at α = 0, and `Gᴴ` for `α = None`.

    Args:
        normalize: `stream` gives each stream equal power; `total` scales F as a whole.
    """

    def __init__(self, normalize: Normalization = "stream") -> None:
        super().__init__()
        require(normalize in ("stream", "total"), "normalize", normalize, "stream or total")
        self.normalize = normalize

    def forward(
        self, rows: Complex[Tensor, "... streams n"], alpha: float | Float[Tensor, "..."] | None
    ) -> Complex[Tensor, "... n streams"]:
        if alpha is not None:
            rows = torch.linalg.inv(regularize(rows @ rows.mH, alpha)) @ rows
        return unit_power(unit_columns(rows.mH) if self.normalize == "stream" else rows.mH)
