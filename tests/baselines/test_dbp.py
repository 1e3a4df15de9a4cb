import numpy as np
import pytest
import torch

import baselines as b
import precoders as p
from tests.oracles import best_efficiency

pytestmark = pytest.mark.inference
MODEL = p.PowerModel()


def efficiency(channel, precoding, snr_db):
    return p.sum_rate(channel, precoding.matrix, snr_db) / MODEL.consumption(precoding)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_close_to_the_best_of_all_patterns_and_phases(snr_db):
    system = p.System(4, 2, 2, 1, phase_bits=2)
    scene = p.Scenario(system, p.RayleighChannel(system), p.PerfectCSI(), p.NoMismatch()).draw(20, snr_db)
    best = [best_efficiency(h[:, 0].numpy(), scene.observation.noise_var, 2, MODEL) for h in scene.channel]
    shares = efficiency(scene.channel, b.DBP(system)(scene.observation), snr_db).numpy() / best
    assert shares.mean() >= 0.97 and shares.max() < 1.01


@pytest.mark.parametrize("full_power", [False, True])
def test_the_objective_never_falls_and_is_the_efficiency(full_power):
    channel = p.Scenario(p.System()).draw(8, 10).channel
    points = list(b.DBP(p.System(), full_power=full_power).search(channel, 0.1))
    scored = torch.stack([efficiency(channel, p.Precoding(x.baseband, x.analog, switched=True), 10) for x in points])
    torch.testing.assert_close(scored, torch.stack([x.efficiency for x in points]) / np.log(2), rtol=1e-4, atol=0)
    assert (scored.diff(dim=0) > -1e-4).all() and scored[-1].mean() > 1.03 * scored[0].mean()
    powers = (points[-1].analog @ points[-1].baseband).norm(dim=(1, 2)).square()
    assert (powers > 0.999).all() if full_power else (powers < 0.9).all()


def test_only_what_is_on_draws_power():
    analog = torch.tensor([[1, 0, 0], [1, 1, 0]], dtype=torch.complex64) * 0.5**0.5
    baseband, amplifier = torch.tensor([[0.5], [0], [0]], dtype=torch.complex64), 10**0.5 / 0.3
    assert float(MODEL.consumption(p.Precoding(baseband, analog, switched=True))) == pytest.approx(
        amplifier / 4 + 0.6 + 0.135 + 0.2
    )
    assert float(MODEL.consumption(p.Precoding(baseband))) == pytest.approx(amplifier / 4 + 0.9 + 0.2)


@pytest.mark.parametrize(("snr_db", "lead"), [(10, 1.04), (25, 1.02)])
def test_for_the_sum_rate_it_beats_dlp(snr_db, lead):
    system = p.System()
    scene = p.Scenario(system).draw(150, snr_db)
    methods = b.DBP(system, objective="sum_rate"), b.DLP(system)
    own, other = (p.sum_rate(scene.channel, method(scene.observation).matrix, snr_db).mean() for method in methods)
    assert own > lead * other
