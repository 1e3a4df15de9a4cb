"""Estimation, tracking and moments on a band and a panel."""

from dataclasses import replace

import pytest
import torch

import precoders as p
from precoders.base.batching import map_tensors

pytestmark = pytest.mark.inference
PANEL = p.System(32, 8, 2, num_subcarriers=3, bandwidth_hz=400e6, num_rows=4, num_polarizations=2)
LINE = p.System(32, 8, 2, num_subcarriers=3, bandwidth_hz=400e6)


def nmse_db(estimate, truth):
    return float(10 * ((estimate - truth).abs().square().sum() / truth.abs().square().sum()).log10())


@pytest.mark.parametrize("system", [LINE, PANEL, replace(PANEL, beam_squint=False), replace(PANEL, num_subcarriers=1)])
def test_a_planted_path_is_found_from_few_pilots(system):
    channel = p.CorrelatedChannel(system, 1)
    scene = p.Scenario(system, channel, p.PilotCSI(system, snr_db=45), p.NoMismatch()).draw(6, 10)
    assert nmse_db(p.PathEstimator(system)(scene.observation).matrix, scene.channel) < -40
    estimate = p.PathEstimator(system, max_paths=1, refinements=4)(scene.observation)
    torch.testing.assert_close(estimate.paths.steps()[..., 0, :], scene.paths.steps()[..., 0, :], atol=0.02, rtol=0)


@pytest.mark.parametrize("system", [LINE, PANEL])
def test_the_tracker_foresees_a_moving_band(system):
    scene = p.Scenario(system, csi=p.NoisyCSI(-30, 7, 3), mismatch=p.Moving()).draw(6, 10)
    predicted = p.Tracker(system)(scene.observation, p.PathEstimator(system))
    assert nmse_db(predicted.matrix, scene.channel) < nmse_db(scene.snapshots[:, -1], scene.channel) - 7
    assert p.Proposed(system, tracker=p.Tracker(system))(scene.observation).matrix.isfinite().all()


@pytest.mark.parametrize("system", [LINE, PANEL])
def test_the_moments_are_those_of_sampled_channels(system, generator):
    paths = map_tensors(lambda value: value[0], p.Scenario(system, dtype=torch.complex128).draw(1, 10).paths)
    step = p.BivariateGaussian.from_degrees(6, 40, 0.7)
    estimate = p.Estimate(
        paths.matrix(), torch.zeros(3, 2).double(), paths, map_tensors(lambda x: x.expand(3, 2), step)
    )
    moments = p.ChannelMoments()(estimate)
    samples = paths.moved(step.sample((6000, 1, 2, 6), generator)).matrix()
    basis = torch.linalg.qr(samples[0].flatten(0, -2)[:3].mH)[0]
    spread = samples @ basis - (samples @ basis).mean(0)
    pairs = {
        "mean": (moments.mean, samples.mean(0)),
        "second moment": (moments.second_moment_times(basis), (samples.mH @ (samples @ basis)).mean(0)),
        "covariance": (
            moments.through(basis).covariance,
            torch.einsum("nskra,nskqb->skrqab", spread.conj(), spread).reshape(3, 2, 4, 9) / len(samples),
        ),
    }
    for name, (found, sampled) in pairs.items():
        assert nmse_db(found, sampled) < -27, name
