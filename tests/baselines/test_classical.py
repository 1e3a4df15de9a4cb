import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import baselines as b
import precoders as p

pytestmark = pytest.mark.inference
# The stored results of Sohrabi, Attiah and Yu, arXiv 2007.06512, for 1 to 6 users.
PUBLISHED = {"zf": [8.94, 15.38, 20.99, 25.92, 30.42, 34.57], "mrt": [8.94, 14.02, 17.99, 21.21, 23.98, 26.49]}


@pytest.mark.parametrize("users", range(1, 7))
def test_zf_and_mrt_match_the_published_table(users, generator):
    angles = (torch.rand(8000, users, 2, generator=generator) * 2 - 1) * math.pi / 3
    channel = p.Paths(
        angles, torch.randn(8000, users, 1, 2, dtype=torch.complex64, generator=generator) * 0.5**0.5, 64
    ).matrix()
    for kind, table in PUBLISHED.items():
        precoding = b.DigitalLinear(p.System(64, 8, users, 1), kind, "total")(p.Observation(channel, 0.1))
        rates = p.sum_rate(channel, precoding.matrix, 10)
        assert float(rates.mean()) == pytest.approx(table[users - 1], abs=0.05 + 3 * float(rates.std()) / 8000**0.5)


@pytest.mark.parametrize("snr_db", [-5, 10, 20])
def test_phased_zf_follows_the_large_array_formula(snr_db):
    system = p.System(128, 4, 4, 1, phase_bits=None)
    scene = p.Scenario(system, p.RayleighChannel(system), p.PerfectCSI(), p.NoMismatch()).draw(200, snr_db)
    rate = p.sum_rate(scene.channel, b.PhasedZF(system)(scene.observation).matrix, snr_db).mean()
    assert float(rate) == pytest.approx(4 * math.log2(1 + math.pi * 10 ** (snr_db / 10) * 128 / 16), rel=0.03)


def test_omp_recovers_planted_beams(generator):
    beams = p.array_response(((torch.tensor([5, 22, 50]) - 31.5) / 32).asin(), 16).mT
    analog = b.SparseOMP(p.System(16, 3, 2, phase_bits=None)).analog(
        beams @ torch.randn(3, 2, dtype=torch.complex64, generator=generator)
    )
    torch.testing.assert_close((analog.mH @ beams).abs().amax(0), torch.full((3,), 4.0))


def test_altmin_fits_a_target_that_has_an_exact_factorisation(generator):
    target = torch.randn(5, 16, 2, dtype=torch.complex128, generator=generator)
    analog = b.AltMin(p.System(16, 5, 2, phase_bits=None), rounds=60).analog(target)
    assert (analog @ torch.linalg.lstsq(analog, target).solution - target).norm() < 0.02 * target.norm()


@pytest.mark.parametrize("noise_var", [10, 0.1])
def test_capacity_matches_a_general_optimiser_and_is_never_below_it(noise_var, generator):
    channel = torch.randn(3, 2, 4, dtype=torch.complex128, generator=generator)

    def loss(x):
        roots = (x / np.linalg.norm(x)).view(complex).reshape(3, 2, 2)
        uplink = np.hstack(channel.mH.numpy(force=True) @ roots)
        return -np.linalg.slogdet(np.eye(4) + uplink @ uplink.conj().T / noise_var)[1] / np.log(2)

    best = -minimize(loss, np.random.default_rng(0).normal(size=24)).fun
    assert float(b.DirtyPaperBound()(channel, noise_var)) == pytest.approx(best, rel=1e-3)
    assert float(b.DirtyPaperBound(1)(channel, noise_var)) >= best
