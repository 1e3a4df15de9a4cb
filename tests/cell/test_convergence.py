"""Under traffic, WMMSE stops once it has converged: what that saves, what it costs, and where it must not stop."""

from dataclasses import replace

import pytest
import torch

import baselines as b
import precoders as p
from precoders.solver.problem import Problem
from precoders.stages.site_wmmse import site_wmmse
from tests.cell.helpers import random_pool

pytestmark = pytest.mark.inference
SYSTEM = p.System(16, 4, 2, 2, num_subcarriers=2)
DISTORTING = replace(SYSTEM, impairments=p.Impairments(evm=0.05))


@pytest.fixture
def rounds(monkeypatch):
    """A list with an entry for each surrogate that is built."""
    built, surrogate_at = [], Problem.surrogate_at
    monkeypatch.setattr(Problem, "surrogate_at", lambda *all, **named: built.append(0) or surrogate_at(*all, **named))
    return built


def slot(system, generator, level_db=10, ceiling=None):
    pool = random_pool(system, generator, drops=6, stations=2, users=4, level_db=level_db)
    pool = replace(pool, ceilings=ceiling and torch.full_like(pool.delivered, ceiling))
    served = torch.arange(4).view(2, 2).expand(6, 2, 2)
    return pool.slot(p.Schedule(served, 1 + pool.delivered, torch.ones_like(pool.station)))


def rate_and_rounds(solve, problem, rounds, may_stop_early):
    rounds.clear()
    rates = problem.rates(solve(replace(problem, may_stop_early=may_stop_early)))
    return float((problem.weights * rates).sum()), len(rounds)


@pytest.mark.parametrize("ceiling", [None, 100.0])
@pytest.mark.parametrize("level_db", [-10, 10])
@pytest.mark.parametrize(
    "method",
    [b.DigitalArray(SYSTEM), b.DigitalArray(DISTORTING), p.Proposed(SYSTEM, baseband="wmmse")],
    ids=["digital", "distorting", "baseband"],
)
def test_stopping_early_saves_rounds_and_costs_under_half_a_per_cent(generator, rounds, method, level_db, ceiling):
    problem = slot(method.system, generator, level_db, ceiling)
    (full_rate, all_rounds), (rate, fewer_rounds) = (
        rate_and_rounds(lambda each: method.solve(each).matrix, problem, rounds, stops) for stops in (False, True)
    )
    assert rate > 0.995 * full_rate
    assert fewer_rounds < 0.8 * all_rounds


def test_a_high_snr_at_which_wmmse_is_slow_takes_more_rounds(generator, rounds):
    low, high = (
        rate_and_rounds(lambda each: site_wmmse(each, 1, 150), slot(SYSTEM, generator, level_db), rounds, True)[1]
        for level_db in (-10, 20)
    )
    assert high > 2 * low


@pytest.mark.parametrize(
    ("method", "least_rounds"),
    [(p.Robust(SYSTEM), 30), (b.DigitalArray(replace(SYSTEM, power_limit="antenna")), 100)],
    ids=["phases", "prices"],
)
def test_the_rounds_that_freeze_phases_or_settle_prices_all_run(generator, rounds, method, least_rounds):
    problem = slot(method.system, generator)
    assert rate_and_rounds(lambda each: method.solve(each).matrix, problem, rounds, True)[1] > least_rounds


def test_full_buffers_take_all_rounds_and_traffic_fewer(cell, rounds):
    words = ("method=digital", "channel=clustered", "mismatch=none", "csi=perfect", "study.num_slots=2")
    cell(*words, "num_realizations=1")
    assert len(rounds) == 2 * 150
    rounds.clear()
    with pytest.warns(UserWarning, match="cannot carry this load"):
        cell(*words, "num_realizations=1", "traffic=ftp3", "traffic.files_per_second=2e4", name="traffic")
    assert 0 < len(rounds) < 150
