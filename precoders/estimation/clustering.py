"""What is known of beam powers before any fit: paths come in clusters."""

import math

import torch

from precoders.base.linalg import positive
from precoders.estimation.beam_powers import Powers, Scalars, on_grid
from precoders.radio.panel import Panel

LEAST_COLUMNS = 32  # a wider beam covers a cluster by itself
# Chosen on validation draws of nine generated and 3GPP channels. The reaches are shares of the grid's period.
_SURE_SHARE, _BESIDE_A_PEAK = 0.12, 0.5
_SPREADING_REACH = 3 / 128
_GATHERING, _GATHERING_REACH = 1.8, 4 / 64


def clustered(panel: Panel, powers: Powers, explained: Powers, rows: int, strength: Scalars) -> Powers:
    """A fit to few rows puts weak beams in the wrong places. So they are spread out, and drawn towards strong ones.

    Args:
        explained: For each beam, the share of what it measures that the fit takes for its own signal.
        strength: From 0 to 1, for each user. More rows lower it further.
    """
    strength = strength[..., None] * min(1, math.sqrt(2 / rows))
    sure = _SURE_SHARE + _BESIDE_A_PEAK * peak_share(powers)[..., None]
    unsure = strength / (1 + (explained / sure).square())
    powers = powers * (1 - unsure) + _blurred(panel, powers * unsure, _SPREADING_REACH)
    nearness = _blurred(panel, positive(powers).sqrt(), _GATHERING_REACH)
    typical = positive((nearness * explained).sum(-1, keepdim=True)) / positive(explained.sum(-1, keepdim=True))
    return powers * (nearness / typical) ** (_GATHERING * strength)


def peak_share(powers: Powers) -> Scalars:
    """The strongest beam's share of the power."""
    return powers.amax(-1) / positive(powers.sum(-1))


def _blurred(panel: Panel, values: Powers, reach: float) -> Powers:
    """Along the columns, by a two-sided exponential."""
    axis = -len(panel.sizes)
    columns = on_grid(panel, values).movedim(axis, -1)
    places = torch.arange(columns.shape[-1], dtype=values.dtype, device=values.device) / columns.shape[-1]
    apart = ((places[:, None] - places + 0.5) % 1 - 0.5).abs()
    return (columns @ (-apart / reach).softmax(-1)).movedim(-1, axis).reshape(values.shape)
