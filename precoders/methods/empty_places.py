"""Support for running a single-link method at a station that serves fewer users than it could.

A station has K places, which are the positions that it can fill with a scheduled user. An empty place has a channel of
zero, which many methods cannot handle. So it gets a faint random channel before the design, and loses its power after.
The streams beyond a user's rank are treated in the same way.
"""

from dataclasses import replace

import torch
from jaxtyping import Bool
from torch import Tensor, nn

from precoders.base.batching import replaced
from precoders.base.linalg import clamp_positive, energy, mode_rows
from precoders.base.random_streams import DesignStream
from precoders.base.randomness import complex_normal, seeded
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.precoding import Precoding
from precoders.solver.problem import Problem
from precoders.solver.site_problem import ranks_of, stations_as_links, with_site

Places = Bool[Tensor, "batch places"]
_FAINT = 1e-4  # the standard deviation of an entry of an empty place's channel


def with_faint_channels(rows: Tensor, is_empty: Places | Bool[Tensor, "batch places rx"]) -> Tensor:
    """Channels or soundings with a faint random value added for each absent user, so that no user's norm is zero.

    `rows` has the shape `[batch, ..., places, rx, n]`. `is_empty` marks the places that no user fills, or single rows.
    """
    faint = _FAINT * complex_normal(rows.shape[-3:], seeded("design", 0, DesignStream.EMPTY_PLACES)).to(rows)
    return rows + faint * is_empty.reshape(len(rows), *(1,) * (rows.ndim - 4), rows.shape[-3], -1, 1)


def as_a_method_sees(problem: Problem, system: System, keeps_modes: bool, takes_zeros: bool) -> Estimate:
    """The stations of a problem as a batch of links, with the channels that a method should design for.

    Args:
        system: The hardware of one station.
        keeps_modes: Whether the method itself keeps to the problem's ranks. Otherwise a user of a lower rank than the
            system's gets that many of its strongest eigenmodes as its first rows, and zeros as the others. Under rank
            adaptation, so does a user with a stream for each antenna, since a method might aim those at the antennas.
        takes_zeros: Whether the method can design for rows of zeros. Otherwise they get a faint channel.
    """
    estimate = stations_as_links(problem)
    matrix, is_zero = estimate.matrix, problem.is_empty.flatten(0, 1)
    if (ranks := ranks_of(estimate)) is not None and not keeps_modes:
        highest_rank_of_modes = system.num_streams - 1
        if problem.has_adapted_ranks and system.num_streams == system.num_rx:
            highest_rank_of_modes = system.num_rx
        gets_modes = (ranks <= highest_rank_of_modes)[..., None]
        is_left_out = gets_modes & (torch.arange(system.num_rx, device=ranks.device) >= ranks[..., None])
        modes = mode_rows(matrix, system.num_streams).unflatten(-2, (-1, system.num_streams))
        modes = nn.functional.pad(modes, (0, 0, 0, system.num_rx - system.num_streams))
        matrix = modes.where(gets_modes[..., None], matrix) * ~is_left_out[..., None]
        is_zero = is_zero[..., None] | is_left_out.reshape(len(matrix), -1, system.num_rx)
    if not takes_zeros:
        matrix = with_faint_channels(matrix, is_zero)
    return estimate if matrix is estimate.matrix else with_site(problem, replaced(estimate, matrix=matrix))


def without_empty_places(precoding: Precoding, is_empty: Places) -> Precoding:
    """The design with the streams of absent users set to zero, and the others scaled up to the same total power."""
    baseband = precoding.baseband
    is_occupied = (~is_empty).repeat_interleave(baseband.shape[-1] // is_empty.shape[-1], -1)
    return with_fewer_streams(precoding, baseband * is_occupied.reshape(len(baseband), *(1,) * (baseband.ndim - 2), -1))


def with_fewer_streams(precoding: Precoding, baseband: Tensor) -> Precoding:
    """The design with this `baseband`, in which some columns were set to zero, scaled up to the same total power."""
    kept = replace(precoding, baseband=baseband)
    boost = (energy(precoding.matrix) / clamp_positive(energy(kept.matrix))).sqrt()
    return replace(kept, baseband=baseband * boost[..., None, None])
