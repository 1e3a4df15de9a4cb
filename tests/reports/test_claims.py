import numpy as np
import pytest
import torch

import baselines
import precoders as p
from precoders.reports import verdicts
from precoders.reports.claims import CLAIMS
from precoders.results.rows import read_table
from precoders.studies.series import Series

pytestmark = pytest.mark.inference


def rates(means, **columns):
    noise = np.random.default_rng(0).normal(0, 0.1, (len(means), 200, 1))
    noise -= noise.mean(1, keepdims=True)
    return [
        Series(method, "sum_rate", {"experiment": "fig3_sum_rate"} | columns, np.arange(200), mean + own)
        for (method, mean), own in zip(means.items(), noise, strict=True)
    ]


def judged(series):
    return [line for line in verdicts.judge(CLAIMS, series) if line[0].startswith("Sum rate")]


@pytest.mark.parametrize(("lead", "verdict"), [(1.25, "reproduced"), (1.1831, "inconclusive"), (1.1, "not reproduced")])
def test_a_verdict_follows_from_the_interval(lead, verdict):
    ((*_, measured, found),) = judged(rates({"proposed": lead, "dlp": 1, "dbp": 0.5}))
    assert measured.startswith(f"over dlp {lead - 1:+.1%}") and found == verdict


def test_a_claim_is_judged_against_each_dbp_and_shows_altmin():
    efficient, best = judged(rates({"proposed": 1.25, "dlp": 1, "dbp": 0.5, "dbp_rate": 1.2, "altmin": 1.25}))
    assert (efficient[-1], best[-1]) == ("reproduced", "not reproduced")
    assert "DBP for sum rate" in best[1] and "over dbp_rate +4.2%" in best[3] and "over altmin" in efficient[3]


def test_each_value_of_a_users_sweep_gets_its_own_verdict():
    series = [
        item
        for users, lead in ((2, 0.98), (16, 1.5))
        for snr_db in (0, 10)
        for item in rates({"proposed": lead, "dlp": 1, "dbp": 0.5}, snr_db=snr_db, **{"system.num_users": users})
    ]
    found = [(line[1].rpartition(" ")[2], line[-1]) for line in judged(series)]
    assert found == [("system.num_users=2", "not reproduced"), ("system.num_users=16", "reproduced")]


@pytest.mark.parametrize(("lobes", "verdict"), [(3, "reproduced"), (4, "not reproduced")])
@pytest.mark.filterwarnings("ignore:fig1_spacing lacks")
def test_four_lobes_are_not_three(lobes, verdict):
    series = [
        Series(
            "proposed", metric, {"experiment": "fig1_spacing", "system.spacing": d}, np.arange(40), np.full((40, 1), x)
        )
        for d in (1.5, 2.0)
        for metric, x in (("main_lobes", 3.0 if d == 1.5 else lobes), ("beam_gain_db", 1.0))
    ]
    assert verdicts.judge(CLAIMS, series)[1][-1] == verdict


class QuickDBP(baselines.PhasedZF):
    """It takes DBP's place and its keys, where any working baseline will do."""

    def __init__(self, system: p.System, **_):
        super().__init__(system)


class Noise(torch.nn.Module):
    def __init__(self, system: p.System, power: float):
        super().__init__()
        self.shape, self.power = (system.num_tx, system.total_streams), power

    def forward(self, observation):
        shape = (len(observation.sounding), *self.shape)
        noise = torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        return p.Precoding(noise / noise.norm(dim=(1, 2), keepdim=True) * self.power**0.5)


@pytest.mark.parametrize("power", [1, 0.001])  # a faint precoder causes little interference
@pytest.mark.filterwarnings("ignore:DLP was trained on a channel")
def test_a_precoder_made_from_noise_reproduces_no_claim(power, evaluate):
    folder = evaluate(
        "suite=[fig1_spacing,fig2_interference,fig3_sum_rate,fig6_ber,robustness]",
        *("method=phased_zf", "method_name=proposed", "num_realizations=30", "compare=[dlp,dbp]"),
        f"+methods.proposed={{_target_:tests.reports.test_claims.Noise,power:{power}}}",
        "+methods.dbp.rounds=1" if power == 1 else "+methods.dbp._target_=tests.reports.test_claims.QuickDBP",
    )
    found = [line["verdict"] for line in read_table(folder / "claims.csv")]
    assert sorted(found) == ["not reproduced"] * 9 + ["not testable as stated"] * 2


def test_a_claim_has_to_hold_against_the_better_dlp():
    ((*_, measured, found),) = judged(rates({"proposed": 1.25, "dlp": 1, "dlp_wmmse": 1.2, "dbp": 0.5}))
    assert "over dlp +25.0%" in measured and "over dlp_wmmse +4.2%" in measured and found == "not reproduced"
