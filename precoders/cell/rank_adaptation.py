"""Rank adaptation: choosing the number of streams for each scheduled user, after a scheduler has chosen the users.

A station adds one stream at a time, on the next eigenmode of one of its users, for as long as its weighted sum rate
grows and it has a chain left. The rates are those of the dual uplink with MMSE receivers, at equal powers. With link
adaptation, a user's streams share one modulation and coding scheme, so that a weak stream holds down the others.
"""

from dataclasses import replace

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor, nn

from precoders.base.linalg import diagonal, identity, mode_rows, power
from precoders.cell.pool import Pool, Schedule
from precoders.signals.estimate import Estimate
from precoders.signals.user_selection import broadcast_like, gather_users, other_stations_power
from precoders.solver.problem import streams_within

Ranks = Int[Tensor, "drops stations places"]
StreamErrors = Float[Tensor, "drops stations subcarriers sets streams"]  # mean square errors, for sets of sent streams


def with_ranks(schedule: Schedule, pool: Pool) -> Schedule:
    """`schedule` with a rank for every served user. The ranks that its scheduler has chosen stay.

    A block that is sent again keeps its rank, as far as the station's chains allow.
    """
    served = schedule.served
    least = torch.ones_like(pool.station) if schedule.ranks is None else schedule.ranks
    if pool.due_ranks is not None:
        least = pool.due_ranks.where(pool.due_ranks > 0, least)
    ranks = _within_chains(gather_users(least[:, None], served, -1), pool)
    if schedule.ranks is None:
        ranks = _grown(ranks, schedule, pool)
    of_users = torch.zeros_like(pool.station).scatter_add(1, served.flatten(1).clamp_min(0), ranks.flatten(1))
    return replace(schedule, ranks=of_users)


def _within_chains(ranks: Ranks, pool: Pool) -> Ranks:
    """The ranks cut so that every served user has one stream, and the earlier places get the chains that are left."""
    is_served = (ranks > 0).long()
    spare_chains = pool.max_streams - is_served.sum(-1, keepdim=True)
    further = ranks - is_served
    taken_before = further.cumsum(-1) - further
    return is_served + further.minimum((spare_chains - taken_before).clamp_min(0))


def _grown(ranks: Ranks, schedule: Schedule, pool: Pool) -> Ranks:
    """The ranks after each station has added the streams that raise its weighted sum rate, the best one first."""
    served, max_rank = schedule.served, pool.system.num_streams
    rows = _rows_over_noise(served, pool)
    gram = rows @ rows.mH

    def of_places(values: Tensor) -> Tensor:
        return gather_users(values[:, None], served, -1)

    weights = of_places(schedule.weights).double()
    ceilings = None if pool.ceilings is None else of_places(pool.ceilings).double()
    may_grow = served >= 0
    if pool.due_ranks is not None:
        may_grow = may_grow & (of_places(pool.due_ranks) == 0)
    first_streams = max_rank * torch.arange(served.shape[-1], device=served.device)

    def weighted_rate(mse: StreamErrors, is_sent: Bool[Tensor, "drops stations sets streams"]) -> Tensor:
        return (weights[:, :, None] * _user_rates(mse, is_sent, ceilings, max_rank)).sum(-1)

    while True:
        count = ranks.sum(-1)
        is_candidate = may_grow & (ranks < max_rank) & (count < pool.max_streams)[..., None]
        if not is_candidate.any():
            return ranks
        is_sent = streams_within(ranks, max_rank)
        present_mse = diagonal(_mse_matrix(gram, is_sent, count.clamp_min(1)))
        present = weighted_rate(present_mse[..., None, :], is_sent[:, :, None])
        candidates = first_streams + ranks.clamp(max=max_rank - 1)
        is_then_sent = is_sent[:, :, None] | nn.functional.one_hot(candidates, is_sent.shape[-1]).bool()
        with_one_more = weighted_rate(_mse_with_one_more(gram, is_sent, count + 1, candidates), is_then_sent)
        gain, place = (with_one_more - present).where(is_candidate, 0).max(-1, keepdim=True)
        ranks = ranks.scatter_add(-1, place, (gain > 0).long())
        may_grow = may_grow & (gain > 0)


def _user_rates(
    mse: StreamErrors,
    is_sent: Bool[Tensor, "drops stations sets streams"],
    ceilings: Float[Tensor, "drops stations places"] | None,
    max_rank: int,
) -> Float[Tensor, "drops stations sets places"]:
    """Each served user's rate for several sets of streams that a station might send, as a mean over the subcarriers.

    Shannon's rate is `−Σ log2(MSE)` over the user's streams. With link adaptation, which has `ceilings` on the SINR,
    the n streams share one scheme. They then carry about `−n log2(mean MSE)`, as if all had the same error.
    """
    mse = mse.clamp(torch.finfo(mse.dtype).eps, 1).unflatten(-1, (-1, max_rank))
    is_sent = is_sent.unflatten(-1, (-1, max_rank))[:, :, None]
    if ceilings is None:
        return -(mse.log2() * is_sent).sum(-1).mean(2)
    least_mse = 1 / (1 + ceilings[:, :, None, None, :, None])
    ranks = is_sent.sum(-1)
    mean_mse = (mse.maximum(least_mse) * is_sent).sum(-1) / ranks
    return -(ranks * mean_mse.log2()).where(ranks > 0, 0).mean(2)


def _rows_over_noise(served: Ranks, pool: Pool) -> Complex[Tensor, "drops stations subcarriers streams tx"]:
    """The channel rows of the served users' strongest eigenmodes, each over the root of its user's disturbance.

    That is the noise, the interference of the site's other busy stations if they radiated equally in all directions,
    and what the station's other users leak through the error of the estimate.
    """
    band, links = pool.system.band, pool.links
    is_served = served >= 0
    is_busy = is_served.any(-1, keepdim=True)
    of_busy_stations = Estimate(
        links.matrix * broadcast_like(is_busy, links.matrix, -3),
        links.error_var * broadcast_like(is_busy, links.error_var, -1),
    )
    interference = gather_users(other_stations_power(of_busy_stations, pool.station)[:, None], served, -1)
    share_of_others = 1 - 1 / is_served.sum(-1, keepdim=True).clamp_min(1)
    leakage = gather_users(band.mean(links.error_var, -2), served, -1) * share_of_others
    scale = (1 + interference + leakage).rsqrt()[:, :, None, :, None, None]
    channels = gather_users(pool.sampled_channels, served, -3) * scale
    return mode_rows(channels, pool.system.num_streams).to(torch.complex128)


def _mse_matrix(
    gram: Complex[Tensor, "drops stations subcarriers streams streams"],
    is_sent: Bool[Tensor, "drops stations streams"],
    count: Int[Tensor, "drops stations"],
) -> Complex[Tensor, "drops stations subcarriers streams streams"]:
    """`E = (I + G / n)⁻¹`, for the Gram matrix G of the streams that are sent, each with the power `1 / n`."""
    both_are_sent = (is_sent[..., :, None] & is_sent[..., None, :])[:, :, None]
    return torch.linalg.inv(identity(gram.shape[-1], gram) + gram * both_are_sent / count[..., None, None, None])


def _mse_with_one_more(
    gram: Complex[Tensor, "drops stations subcarriers streams streams"],
    is_sent: Bool[Tensor, "drops stations streams"],
    count: Int[Tensor, "drops stations"],
    candidates: Int[Tensor, "drops stations places"],
) -> Float[Tensor, "drops stations subcarriers places streams"]:
    """Every stream's mean square error if one of the `candidates` is sent too, by the inverse of a bordered matrix.

    A candidate with the column g of `G / n` has the error `1 / d`, with `d = 1 + g_cc − gᴴ E g`. It adds
    `|(E g)_s|² / d` to the error of stream s.
    """
    errors = _mse_matrix(gram, is_sent, count)
    columns = gram.take_along_dim(candidates[:, :, None, None, :], -1) / count[..., None, None, None]
    own_gains = columns.take_along_dim(candidates[:, :, None, None, :], -2).real
    columns = columns * is_sent[:, :, None, :, None]
    filtered = errors @ columns
    pivots = (1 + own_gains - (columns.conj() * filtered).real.sum(-2, keepdim=True)).clamp_min(1)
    mse = diagonal(errors)[..., None] + power(filtered) / pivots
    return mse.scatter(-2, candidates[:, :, None, None, :].expand_as(pivots), 1 / pivots).mT
