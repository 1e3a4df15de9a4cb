"""The grid on which a file's antennas lie, found by how well each possible grid predicts the channels.

A *grid* lists the lengths into which the antennas' axis splits, slowest first: `(64,)` is a line, and `(2, 8, 4)` may
be two polarisations of eight columns and four rows. Along each axis of the true grid, a user's channel is a sum of a
few waves, so each antenna follows linearly from those before it. A wrong grid predicts across a seam, and fails there.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from einops import rearrange
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import positive, power
from precoders.base.randomness import complex_normal, seeded

Grid = tuple[int, ...]
PerUser = Float[Tensor, " users"]
OnGrid = Complex[Tensor, "users rx *grid"]

_NOISE_DB = -26  # added, so that a user without noise cannot outvote the others
_HIGHEST_ORDER = 12
_PRICE = 2.0  # of a coefficient, in nats; fitting one to noise gains 1 on average
_PRICE_OF_FEW_PAIRS = 3.0  # over their number, since a fit to a few pairs of antennas gains more
_TURNED_USERS = 16


def possible_grids(num_tx: int) -> list[Grid]:
    """A line, every rectangle, and every rectangle with a pair of polarisations as its slowest or fastest axis."""
    grids = [(num_tx,), *_rectangles(num_tx)]
    for rectangle in _rectangles(num_tx // 2) if num_tx % 2 == 0 else ():
        grids += [(2, *rectangle), (*rectangle, 2)]
    return list(dict.fromkeys(grids))


def prediction_errors_db(channels: Complex[Tensor, "users rx tx"]) -> dict[Grid, PerUser]:
    """For each grid, each user's negative log-likelihood per entry, in dB. Noise has about 0 dB on every grid."""
    channels = _levelled(channels)
    return {grid: _error_db(channels.unflatten(-1, grid)) for grid in possible_grids(channels.shape[-1])}


def gain_of_turning_db(channels: Complex[Tensor, "users rx tx"], grid: Grid) -> float:
    """The most that the mean error falls if one antenna's phase turns by quarters. It rises if all are calibrated."""
    channels = _levelled(channels[:_TURNED_USERS, :1])
    is_turned = torch.eye(channels.shape[-1], dtype=torch.bool, device=channels.device)[:, None, None]
    turned = torch.cat([torch.where(is_turned, turn * channels, channels) for turn in (1j, -1, -1j)])
    errors = _error_db(torch.cat([channels[None], turned]).flatten(0, 1).unflatten(-1, grid))
    means = rearrange(errors, "(trial user) -> trial user", user=len(channels)).mean(-1)
    return float(means[0] - means[1:].min())


def _levelled(channels: Complex[Tensor, "users rx tx"]) -> Complex[Tensor, "users rx tx"]:
    """Each user at unit power, over a floor of noise."""
    channels = channels / positive(power(channels).mean((-2, -1), keepdim=True)).sqrt()
    return channels + 10 ** (_NOISE_DB / 20) * complex_normal(channels.shape, seeded("design")).to(channels)


def _rectangles(size: int) -> list[Grid]:
    return [(size // fast, fast) for fast in range(2, size // 2 + 1) if size % fast == 0]


def _error_db(channels: OnGrid) -> PerUser:
    """The error with the grid's axes taken in the order that suits these channels best."""
    entries = channels[0].numel()
    errors = []
    for axes in itertools.permutations(range(2, channels.ndim)):
        innovations, cost = _whitened(channels, axes)
        errors.append(power(innovations).flatten(1).mean(1).log() + cost / entries)
    return 10 / math.log(10) * min(errors, key=lambda error: float(error.mean()))


def _whitened(values: OnGrid, axes: Sequence[int]) -> tuple[OnGrid, PerUser]:
    """What prediction along each of `axes` in turn leaves, and the cost of the predictors in nats."""
    axis, *others = axes
    moved = values.movedim(axis, -1)
    lines, cost = _innovations(rearrange(moved, "user ... antenna -> user (...) antenna"))
    innovations = lines.reshape(moved.shape).movedim(-1, axis)
    if not others:
        return innovations, cost
    # The first antenna of each line still has all waves, and the later ones mostly noise, so they are fitted apart.
    first, first_cost = _whitened(innovations.narrow(axis, 0, 1), others)
    later, later_cost = _whitened(innovations.narrow(axis, 1, values.shape[axis] - 1), others)
    return torch.cat([first, later], axis), cost + first_cost + later_cost


def _innovations(
    lines: Complex[Tensor, "users lines antennas"],
) -> tuple[Complex[Tensor, "users lines antennas"], PerUser]:
    """Burg's lattice, with one predictor for all lines of a user.

    Returns:
        Each antenna's prediction error over its expected relative size. And the cost in nats: the log-determinant of
        the predictor's correlation matrix for each line, plus a price for each coefficient that is worth it.
    """
    users, num_lines, length = lines.shape
    forward = backward = lines
    scale = lines.real.new_ones(users, 1, 1)
    cost = lines.real.new_zeros(users, 1, 1)
    finished = []
    for order in range(1, min(_HIGHEST_ORDER, 2 * length // 3) + 1):
        finished.append(forward[..., :1] / scale)
        forward, backward = forward[..., 1:], backward[..., :-1]
        overlap = (forward * backward.conj()).sum((-2, -1), keepdim=True)
        reflection = 2 * overlap / (power(forward) + power(backward)).sum((-2, -1), keepdim=True)
        left = (1 - power(reflection)).clamp_min(1e-6)
        pairs = num_lines * (length - order)
        change = pairs * left.log() + _PRICE + _PRICE_OF_FEW_PAIRS / pairs
        is_worth_it = change < 0
        reflection = reflection * is_worth_it
        forward, backward = forward - reflection * backward, backward - reflection.conj() * forward
        scale = torch.where(is_worth_it, scale * left.sqrt(), scale)
        cost = cost + change * is_worth_it
    return torch.cat([*finished, forward / scale], -1), cost.flatten()
