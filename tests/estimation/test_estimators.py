import pytest
import torch

import precoders as p

SYSTEM = p.System()


def nmse_db(estimate, truth):
    return float(
        10 * ((estimate - truth).abs().square().sum((1, 2, 3)) / truth.abs().square().sum((1, 2, 3))).mean().log10()
    )


@pytest.mark.parametrize("spacing", [0.3, 0.5])
def test_planted_off_grid_paths_are_found(spacing, generator):
    system = p.System(spacing=spacing)
    gains = torch.randn(1, 2, 3, dtype=torch.complex128, generator=generator)
    planted = p.Paths(torch.tensor([[-0.6123, 0.2017, 0.9]], dtype=torch.float64), gains, 64, spacing)
    pilots = p.PilotCSI(system).pilot_matrix
    found = p.PathEstimator(system)(p.Observation(planted.matrix() @ pilots.mH, 0.1, 1e-4, pilots))
    strongest = found.paths.gains.norm(dim=-2).topk(3).indices
    torch.testing.assert_close(
        found.paths.angles.gather(-1, strongest).sort().values, planted.angles, atol=5e-4, rtol=0
    )
    torch.testing.assert_close(found.matrix, planted.matrix(), atol=1e-2, rtol=0)


@pytest.mark.parametrize("angle", [-1.5707, -1.55, 1.55, 1.5707])
def test_a_path_at_endfire_keeps_its_sign(angle):
    channel = p.array_response(torch.tensor([[angle]]), 64).conj()
    torch.testing.assert_close(
        p.PathEstimator(SYSTEM).resolve(channel, torch.zeros(1)).matrix(), channel, atol=0.02, rtol=0
    )


def test_error_in_the_default_scenario():
    scene = p.Scenario(SYSTEM).draw(100, 10)
    paths, grid = (
        nmse_db(kind(SYSTEM)(scene.observation).matrix, scene.snapshots[:, 0]) for kind in (p.PathEstimator, p.GridOMP)
    )
    assert paths < -18.5 and paths < grid < -12.5


def test_a_given_matrix_loses_no_energy():
    scene = p.Scenario(SYSTEM, p.RayleighChannel(SYSTEM), p.PerfectCSI()).draw(2, 10)
    estimate = p.PathEstimator(SYSTEM)(scene.observation)
    assert torch.equal(estimate.matrix, scene.snapshots[:, 0]) and estimate.paths is not None
    assert p.PathEstimator(SYSTEM)(p.Observation(scene.channel, 0.1)).paths is None


def test_lmmse_reaches_the_error_that_it_predicts():
    scene = p.Scenario(SYSTEM, p.RayleighChannel(SYSTEM)).draw(50, 10)
    estimate, pilots = p.LMMSE(SYSTEM)(scene.observation), scene.observation.pilot_matrix
    expected = float(torch.linalg.inv(torch.eye(64) + pilots.mH @ pilots * 10**1.5).trace().real / 64)
    assert float((estimate.matrix - scene.snapshots[:, 0]).abs().square().mean()) == pytest.approx(expected, rel=0.03)
    assert float(estimate.error_var.mean()) == pytest.approx(expected, rel=0.03)


def test_pilots_far_below_the_noise_do_no_worse_than_guessing_zero():
    scene = p.Scenario(SYSTEM, csi=p.PilotCSI(SYSTEM, snr_db=-10)).draw(50, 10)
    assert nmse_db(p.PathEstimator(SYSTEM)(scene.observation).matrix, scene.snapshots[:, 0]) < 0
