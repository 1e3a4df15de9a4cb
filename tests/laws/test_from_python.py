"""A method that is built in Python learns whether the channel has beam squint, as a run's methods do."""

from dataclasses import dataclass

import pytest
import torch

import baselines
import precoders as p

pytestmark = pytest.mark.inference

BAND = p.System(16, 4, 2, num_subcarriers=4, carrier_hz=7e9, bandwidth_hz=700e6)
NEAR = p.System(32, 4, 2, carrier_hz=3e9)
METHODS = {
    "robust": p.Robust,
    "proposed": p.Proposed,
    "altmin": baselines.AltMin,
    "dpp": lambda system: baselines.DelayPhase(system.fitted(num_delays=2)),
    "tracked": lambda system: p.Robust(system, tracker=p.Tracker(system)),
    "learned": lambda system: p.Robust(system, p.LearnedEstimator(system)),
}


def precoder(system, channel, method, pilots, mismatch=None):
    scenario = p.Scenario(system, channel, p.PilotCSI(system, **pilots), mismatch or p.NoMismatch())
    return METHODS[method](system)(scenario.draw(2, 20).observation).matrix


@pytest.mark.parametrize(
    ("method", "pilots", "mismatch"),
    [
        ("robust", {}, None),
        ("robust", {"design": "adaptive"}, None),
        ("learned", {"design": "orthogonal"}, None),
        ("altmin", {}, None),
        ("dpp", {}, None),
        ("proposed", {}, p.Drift()),
        ("tracked", {"history": 3, "lag": 1}, p.Drift()),
    ],
)
def test_no_squint_is_assumed_on_a_3gpp_channel(method, pilots, mismatch):
    pytest.importorskip("sionna")
    channel = p.TR38901Channel(BAND)
    left_open, stated = (precoder(x, channel, method, pilots, mismatch) for x in (BAND, BAND.fitted(beam_squint=False)))
    assert torch.equal(left_open, stated)


def test_a_module_in_a_run_searches_for_near_users_as_its_config_does(tmp_path):
    words = [f"system.{key}={getattr(NEAR, key)}" for key in ("num_tx", "num_rf", "num_users", "carrier_hz")]
    words += ["channel.range_m=[2,3]", "mismatch=none", "method=robust", "compare=[mine,far]", "snr_db=20"]
    words += ["+methods.far={base:robust,system:{min_distance_m:1e6}}", "num_realizations=2", "figures=[]"]
    run = p.runs.evaluate(*words, "progress=false", f"output_dir={tmp_path}", methods={"mine": p.Robust(NEAR)})
    rates = run.results[run.results.metric == "sum_rate"].set_index("method")["mean"]
    assert rates["mine"] == rates["robust"] != rates["far"]


def test_one_estimator_serves_channels_with_and_without_squint():
    pytest.importorskip("sionna")
    estimator = p.BayesEstimator(BAND)
    for channel, squints in ((p.TR38901Channel(BAND), False), (p.ClusteredChannel(BAND), True)):
        observation = p.Scenario(BAND, channel, mismatch=p.NoMismatch()).draw(2, 20).observation
        right, wrong = (p.BayesEstimator(BAND.fitted(beam_squint=x))(observation) for x in (squints, not squints))
        assert torch.equal(estimator(observation).matrix, right.matrix)
        assert not torch.allclose(right.matrix, wrong.matrix)


@dataclass(slots=True)
class Options:
    band: str = "n78"


class Counting(p.BayesEstimator):
    calls = 0

    def forward(self, observation):
        self.calls += 1
        self.seen = (self.system.band.squints, self.options.band)
        return super().forward(observation)


def test_an_estimator_of_ones_own_keeps_its_state_and_its_system():
    estimator = Counting(BAND)
    estimator.options = Options()
    channel = p.RayleighChannel(BAND.fitted(beam_squint=False))
    p.Robust(BAND, estimator).estimate(p.Scenario(BAND, channel).draw(1, 20).observation)
    assert (estimator.calls, estimator.seen) == (1, (False, "n78"))
    assert estimator.system is BAND and estimator.grid.band.squints


@pytest.mark.parametrize("study", [[], ["study=cell", "study.num_slots=2"]])
def test_a_module_in_a_run_gives_the_rate_of_its_config(study, tmp_path):
    pytest.importorskip("sionna")
    words = [f"system.{key}={getattr(BAND, key)}" for key in ("num_tx", "num_rf", "num_users", "num_subcarriers")]
    words += ["system.carrier_hz=7e9", "system.bandwidth_hz=700e6", "channel=3gpp", "method=robust", "compare=[mine]"]
    words += [*study, "snr_db=20", "num_realizations=2", "figures=[]", "progress=false", f"output_dir={tmp_path}"]
    results = p.runs.evaluate(*words, methods={"mine": p.Robust(BAND)}).results
    rates = results[results.metric == "sum_rate"].set_index("method")["mean"]
    assert rates["mine"] == rates["robust"]
