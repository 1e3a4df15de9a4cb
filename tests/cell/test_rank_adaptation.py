"""Each user's number of streams, against a plain search and against the fixed ranks."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import precoders as p
from precoders.cell.mcs import MCSTable
from precoders.cell.rank_adaptation import with_ranks
from tests.cell.helpers import random_pool, saved, site_file, user_rates, values

pytestmark = pytest.mark.filterwarnings("ignore:compare=all leaves out")
ADAPTS = "study.adapt_rank=true"


def ranks_in(tensors, max_rank):
    """The number of each place's columns of F_BB that are not zero."""
    is_sent = abs(tensors["F_BB"]).sum((-3, -2)) > 0
    return is_sent.reshape(*is_sent.shape[:-1], -1, max_rank).sum(-1)


def searched_ranks(channels, weights, chains, max_rank, ceiling):
    modes = [np.linalg.svd(each)[0].conj().T @ each for each in channels]

    def user_rate(mse):
        if ceiling is None:
            return -np.log2(mse).sum()
        return -len(mse) * np.log2(np.maximum(mse, 1 / (1 + ceiling)).mean())

    def weighted_rate(ranks):
        rows = np.concatenate([each[:rank] for each, rank in zip(modes, ranks, strict=True)])
        mse = np.linalg.inv(np.eye(len(rows)) + rows @ rows.conj().T / len(rows)).diagonal().real
        return weights @ [user_rate(each) for each in np.split(mse, ranks.cumsum()[:-1])]

    ranks = np.ones(len(modes), int)
    while ranks.sum() < chains:
        options = [ranks + step for step in np.eye(len(ranks), dtype=int) if (ranks + step).max() <= max_rank]
        best = max([ranks, *options], key=weighted_rate)
        if best is ranks:
            break
        ranks = best
    return ranks.tolist()


@pytest.mark.parametrize("ceiling", [None, 20.0])
@pytest.mark.parametrize("chains", [5, 12])
def test_the_ranks_are_those_of_a_search_that_inverts_every_matrix(generator, chains, ceiling):
    pool = random_pool(p.System(12, 12, 3, 4, 4), generator, drops=30, stations=1, users=3, spread_db=30, level_db=0)
    schedule = p.Schedule(torch.arange(3).expand(30, 1, 3), 0.2 + pool.delivered)
    ceilings = ceiling and torch.full_like(pool.delivered, ceiling)
    found = with_ranks(schedule, replace(pool, chains=chains, ceilings=ceilings)).ranks
    drops = zip(pool.links.matrix[:, 0].numpy(), schedule.weights.numpy(), strict=True)
    assert found.tolist() == [searched_ranks(*drop, chains, 4, ceiling) for drop in drops]
    assert found.sum(-1).max() <= chains and found.min() == 1 and found.max() >= 3


def test_with_link_adaptation_the_rank_is_about_that_whose_block_carries_the_most_bits(generator):
    schemes, drops = MCSTable(2, 0.1, 1000, 4), 300
    pool = random_pool(p.System(8, 4, 1, 4, 4), generator, drops, stations=1, users=1, spread_db=20, level_db=10)
    channel = pool.links.matrix * torch.tensor([1, 0.7, 0.3, 0.15])[:, None]
    pool = replace(pool, links=replace(pool.links, matrix=channel))
    gains = torch.linalg.svdvals(channel).square().float()

    def bits(rank):
        is_used, scheme = schemes.best_block((gains / rank * (torch.arange(4) < rank)).clamp_min(1e-6))
        return schemes.efficiencies[scheme] * is_used.sum((1, 3))

    by_rank = torch.cat([bits(rank) for rank in (1, 2, 3, 4)], -1)
    best_bits, best_rank = by_rank.amax(-1).mean(), 1 + by_rank.argmax(-1).float().mean()
    schedule = p.Schedule(torch.zeros(drops, 1, 1, dtype=torch.long), torch.ones_like(pool.delivered))
    ranks = with_ranks(schedule, replace(pool, ceilings=torch.full_like(pool.delivered, schemes.highest))).ranks
    assert by_rank.gather(-1, ranks - 1).mean() > 0.98 * best_bits
    for_shannon = with_ranks(schedule, pool).ranks
    assert abs(ranks.float().mean() - best_rank) < (for_shannon.float().mean() - best_rank) / 2


@pytest.mark.parametrize("method", ["rzf", "zf", "mrt"])
def test_a_lone_user_with_a_stream_for_each_antenna_gets_them_on_its_eigenmodes(cell, method):
    words = ("channel=rayleigh", "mismatch=none", "csi=perfect", "snr_db=20", "study.num_slots=1", "study.pool_size=1")
    words += ("system.num_users=1", "system.num_rx=4", "system.num_streams=4", "save_tensors=true")
    run = cell(*words, ADAPTS, f"method={method}")
    gains = 100 * np.linalg.svd(saved(run, method)["H"], compute_uv=False).reshape(-1, 4) ** 2
    assert values(run, "sum_rate") == pytest.approx(np.log2(1 + gains / 4).sum(-1))


@pytest.mark.parametrize("snr_db", [-10, 25])
@pytest.mark.parametrize("csi", ["perfect", "pilots"])
def test_rzf_has_98_per_cent_of_the_better_fixed_rank(cell, snr_db, csi):
    words = ("method=rzf", "channel=clustered", "mismatch=none", f"csi={csi}", f"snr_db={snr_db}", "estimator=bayes")
    words += ("system.num_users=4", "system.num_rf=8", "study.num_slots=20", "num_realizations=4")
    one, two, adapted = (
        np.log(values(cell(*words, *ranks.split(), name=number), "geometric_mean_rate")).mean()
        for number, ranks in enumerate(["", "system.num_streams=2", f"system.num_streams=2 {ADAPTS}"])
    )
    assert np.exp(adapted - max(one, two)) > 0.98 and abs(one - two) > 0.03


def test_every_method_keeps_to_the_chains_and_is_scored_on_what_it_sends(cell, tmp_path):
    _, site = site_file(tmp_path, stations=2, users=6, drops=1)
    words = ("method=robust", "compare=all", "system.num_users=3", "system.num_streams=2", "study.num_slots=2")
    run = cell(*site, *words, ADAPTS, "link_budget.tx_power_dbm=60", "save_tensors=true", "num_realizations=1")
    for label in set(run.results.method):
        tensors = saved(run, label)
        ranks = ranks_in(tensors, 2)
        assert ranks.sum(-1).max() <= (4 if "F_RF" in tensors else 6), label
        assert not ranks[tensors["served"] < 0].any(), label
        assert values(run, "sum_rate", label) == pytest.approx(user_rates(tensors).sum(-1) / 2), label
    assert ranks_in(saved(run, "robust"), 2).sum(-1).max() == 4 < ranks_in(saved(run, "digital"), 2).sum(-1).max()


@pytest.mark.parametrize("scheduler", ["greedy", "sus", "round_robin"])
@pytest.mark.parametrize(("csi", "max_rank"), [("csi=pilots", 4), ("codebook=rvq", 4), ("codebook=etype2", 2)])
def test_a_lone_user_gets_all_its_streams_at_a_high_snr_and_one_at_a_low(cell, scheduler, csi, max_rank):
    words = ("method=robust", "method.slot_rounds=5", "channel=rayleigh", "mismatch=none", "system.num_users=1")
    words += ("system.num_rx=4", "system.num_polarizations=2", f"system.num_streams={max_rank}", "study.num_slots=2")
    run = cell(*words, ADAPTS, csi, f"scheduler={scheduler}", "snr_db=-25,30")
    low, high = run.results.query("metric == 'mean_rank'")["mean"]
    assert (low, high) == (1, max_rank)


def test_a_design_of_rank_one_among_four_columns_is_that_of_a_system_with_one_stream(cell):
    words = ("method=wmmse", "compare=[rzf,graph]", "channel=clustered", "mismatch=none", "csi=perfect")
    words += ("system.num_rx=4", "scheduler=round_robin", "system.phase_bits=null")
    of_one = (f"scheduler._target_={__name__}.RankOne", "system.num_streams=4", ADAPTS)
    assert values(cell(*words, *of_one), "sum_rate") == pytest.approx(
        values(cell(*words, name=1), "sum_rate"), rel=5e-3
    )


class RankOne(p.RoundRobin):
    rank = 1

    def forward(self, pool):
        return replace(super().forward(pool), ranks=torch.full_like(pool.station, self.rank))


class RankThree(RankOne):
    rank = 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("system.num_streams=3 system.num_rf=6", "returned ranks; set study.adapt_rank=true"),
        (f"system.num_streams=2 {ADAPTS}", r"whose rank is not from 1 to system.num_streams \(2\)"),
        (f"system.num_streams=3 {ADAPTS}", "more streams for a station than its 4 chains"),
    ],
)
def test_ranks_that_a_station_cannot_send_are_refused(cell, words, message):
    with pytest.raises(p.InputError, match=message):
        cell("scheduler=round_robin", f"scheduler._target_={__name__}.RankThree", "system.num_rx=3", *words.split())
