import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import precoders as p
from precoders.base.randomness import seeded

SMALL = p.System(16, 4, 2)


@pytest.mark.parametrize(
    "kind",
    [p.CorrelatedChannel, p.RayleighChannel, p.ClusteredChannel, lambda s: p.CorrelatedChannel(s, los_share=0.5)],
)
def test_mean_entry_power_is_about_one(kind):
    system = p.System()
    scene = p.Scenario(system, kind(system)).draw(300, 10)
    assert float(scene.channel.abs().square().mean()) == pytest.approx(1, abs=0.06)


@given(st.integers(1, 40), st.floats(0.2, 2), st.floats(-1.5, 1.5))
def test_paths_make_the_printed_array_response(count, spacing, angle):
    expected = torch.tensor(
        [2j * math.pi * spacing * (m - (count - 1) / 2) * math.sin(angle) for m in range(count)], dtype=torch.complex128
    ).exp()
    angles = torch.tensor([[angle]], dtype=torch.float64)
    torch.testing.assert_close(p.array_response(angles, count, spacing)[0, 0], expected)
    torch.testing.assert_close(
        p.Paths(angles, expected.new_ones(1, 1, 1), count, spacing).matrix()[0, 0], expected.conj()
    )


def test_beams_reproduce_any_matrix(generator):
    channel = torch.randn(3, 2, 7, dtype=torch.complex128, generator=generator)
    torch.testing.assert_close(p.Paths.from_beams(channel).matrix(), channel)


@given(st.integers(0, 59), st.integers(1, 30))
def test_a_realisation_does_not_depend_on_how_the_run_is_cut(start, count):
    scenario = p.Scenario(SMALL)
    whole, part = scenario.draw(90, 0), scenario.draw(start + count, 20, start=start)
    assert torch.equal(whole.channel[start : start + count], part.channel)
    assert torch.equal(whole.observation.sounding[start : start + count], part.observation.sounding)


@given(st.integers(0, 2**40), st.integers(0, 2**40))
def test_purposes_never_share_a_seed(first, second):
    purposes = ["evaluation", "training", "validation"]
    assert len({seeded(purpose, key).initial_seed() % 4 for purpose in purposes for key in (first, second)}) == 3


def test_path_loss_follows_the_slant_range():
    near, far = (
        p.Scenario(SMALL, p.CorrelatedChannel(SMALL, distance_m=d, rx_height_m=[2, 2])).draw(2, 0).channel
        for d in (None, 15)
    )
    torch.testing.assert_close(far, near * 17**-0.2)


def test_errors_have_their_stated_size():
    system = p.System()
    noisy = p.Scenario(system, csi=p.NoisyCSI(-20)).draw(50, 0)
    assert float((noisy.observation.sounding - noisy.snapshots[:, 0]).norm() / noisy.snapshots.norm()) == pytest.approx(
        0.1, rel=0.02
    )
    for pilot_snr, expected in ((15, 10**-1.5), (None, 0.5)):
        scene = p.Scenario(system, csi=p.PilotCSI(system, snr_db=pilot_snr)).draw(50, 3.0103)
        pilots = scene.observation.pilot_matrix
        assert float((scene.observation.sounding - scene.snapshots[:, 0] @ pilots.mH).var()) == pytest.approx(
            expected, rel=0.03
        )
        torch.testing.assert_close(pilots.abs(), torch.full((32, 64), 1 / 8))


def test_calibration_samples_follow_the_drift_over_the_whole_lag():
    samples = p.Scenario(SMALL, csi=p.PerfectCSI(lag=4)).draw(50, 0).observation.drift_samples
    fit = p.BivariateGaussian.fit(samples.flatten(0, 1))
    assert samples.shape == (50, 256, 2)
    assert [math.degrees(fit.std_angle), math.degrees(fit.std_phase), float(fit.rho)] == pytest.approx(
        [2, 60, 0.7], rel=0.03
    )


def test_an_offset_turns_all_paths_of_a_user_alike(generator):
    angle, phase = p.Offset(7)((500, 1, 2, 6), generator).unbind(-1)
    assert not phase.any() and not angle.diff(dim=-1).any()
    assert 6.9 < math.degrees(angle.abs().max()) <= 7
