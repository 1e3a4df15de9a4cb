import math
from dataclasses import replace

import pytest
import torch

import precoders as p

pytestmark = pytest.mark.inference
SYSTEM = p.System()


def rate(kind, scene, tracked):
    precoding = kind(SYSTEM, tracker=p.Tracker(SYSTEM) if tracked else None)(scene.observation)
    return float(p.sum_rate(scene.channel, precoding.matrix, 10).mean())


def test_two_doppler_shifts_in_one_beam_are_predicted():
    steps = torch.arange(10.0, dtype=torch.float64)
    gains = (0.4j * steps).exp() + 0.5 * (-0.3j * steps).exp()
    channel = gains[:, None, None, None] * p.array_response(torch.tensor([[0.3]], dtype=torch.float64), 64)
    torch.testing.assert_close(p.Tracker(SYSTEM).predict(channel[:7], 3)[0], channel[9], atol=1e-3, rtol=0)


def test_the_fitted_spread_is_that_of_a_random_walk():
    scenario = p.Scenario(SYSTEM, p.CorrelatedChannel(SYSTEM, num_paths=1), p.PerfectCSI(30, 1), p.Drift(0.03, 10, 0.7))
    observation = replace(scenario.draw(4, 10).observation, drift_samples=None)
    drift = p.Tracker(SYSTEM)(observation, p.PathEstimator(SYSTEM)).drift
    assert math.degrees(drift.std_phase.median()) == pytest.approx(10, rel=0.15)
    assert float(drift.rho.median()) == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("kind", [p.Proposed, p.Robust])
@pytest.mark.parametrize(
    ("mismatch", "least"), [(p.Moving(), 1.1), (p.Moving(doppler_deg=12), 1.03), (p.NoMismatch(), 1.0)]
)
def test_tracking_gains_on_a_trajectory_and_loses_nothing_at_rest(kind, mismatch, least):
    scene = p.Scenario(SYSTEM, csi=p.NoisyCSI(-20, 7, 3), mismatch=mismatch).draw(12, 10)
    assert rate(kind, scene, True) >= least * rate(kind, scene, False)


@pytest.mark.parametrize("history", [2, 3])
def test_a_short_history_of_pilots_helps_too(history):
    scene = p.Scenario(SYSTEM, csi=p.PilotCSI(SYSTEM, history=history, lag=3), mismatch=p.Moving()).draw(12, 10)
    assert rate(p.Proposed, scene, True) > rate(p.Proposed, scene, False)


def test_a_random_walk_is_not_chased():
    scene = p.Scenario(SYSTEM, csi=p.PilotCSI(SYSTEM, history=4)).draw(25, 10)
    assert rate(p.Proposed, scene, True) > 0.98 * rate(p.Proposed, scene, False)
