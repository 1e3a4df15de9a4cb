import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import precoders as p
from precoders.base.linalg import regularized_inverse, solve_hermitian
from precoders.metrics.downlink import Downlink
from precoders.signals.moments import Moments
from tests.oracles import textbook_wmmse, user_rates


def gaussian(generator, *shape):
    return torch.randn(shape, dtype=torch.complex128, generator=generator)


@given(st.integers(1, 4), st.integers(0, 99))
def test_written_out_solves_are_lapacks(size, seed):
    factor = gaussian(torch.Generator().manual_seed(seed), 70, size, size + 2)
    torch.testing.assert_close(
        solve_hermitian(factor @ factor.mH, factor), torch.linalg.solve(factor @ factor.mH, factor)
    )
    torch.testing.assert_close(
        regularized_inverse(factor @ factor.mH, 0.3),
        torch.linalg.inv(factor @ factor.mH + 0.3 * torch.eye(size, dtype=factor.dtype)),
    )


@pytest.mark.parametrize("covariance", ["user", "pooled"])
def test_rf_precoder_has_the_phases_of_the_eigenvectors(covariance, generator):
    channel = gaussian(generator, 3, 2, 16) * torch.tensor([1, 1, 5])[:, None, None]
    analog = p.EVDPrecoder(p.System(16, 4, 3, phase_bits=None), covariance)(Moments.of_matrix(channel))
    vectors = np.linalg.svd(channel.numpy() if covariance == "user" else channel.flatten(0, 1).numpy())[2].conj()
    expected = np.vstack([vectors[:, 0], vectors[2, 1]]) if covariance == "user" else vectors[:4]
    np.testing.assert_allclose(np.abs(np.sum(np.exp(-1j * np.angle(expected)) * analog.numpy().T, 1)), 4)


def test_cluster_covariance_points_at_a_tight_cluster():
    paths = p.Paths(torch.tensor([[0.3, 0.3]]), torch.tensor([[[1, 2j]]]), 16)
    analog = p.EVDPrecoder(p.System(16, 1, 1, 1, phase_bits=None), "cluster")(Moments.of_matrix(paths.matrix()), paths)
    assert float((p.array_response(torch.tensor(0.3), 16).conj() @ analog).abs()) == pytest.approx(4, rel=1e-4)


def test_baseband_without_uncertainty_is_rzf_and_one_rf_precoder_serves_many_subcarriers(generator):
    channel, basis = gaussian(generator, 2, 5, 3, 1, 8), torch.linalg.qr(gaussian(generator, 2, 1, 8, 4))[0]
    precoder = p.MMSEBaseband(p.System(8, 4, 3, 1))(
        Moments.of_matrix(channel).through(basis), channel.new_ones(3, 1, 1), 0.1
    )
    rows = channel[..., 0, :] @ basis
    expected = rows.mH @ torch.linalg.inv(rows @ rows.mH + 0.3 * torch.eye(3))
    torch.testing.assert_close(precoder, expected / expected.norm(dim=-2, keepdim=True) / 3**0.5)


@pytest.mark.parametrize("streams", [1, 2])
def test_gradient_combiner_reaches_the_closed_forms_rate(streams, generator):
    channel, precoder = gaussian(generator, 10, 3, 4, 8), gaussian(generator, 10, 8, 3 * streams) / 7
    received = channel @ precoder[:, None]

    def rates(combiner):
        return Downlink.of(
            channel, p.Precoding(precoder, combiner=combiner(received, 0.05)), 0.05, designed=True
        ).rates()

    best = np.array([user_rates(h, f, 0.05) for h, f in zip(channel, precoder, strict=True)])
    np.testing.assert_allclose(rates(p.MMSECombiner()), best)
    with torch.no_grad():
        np.testing.assert_allclose(rates(p.GradientCombiner()), best, rtol=2e-3)


def test_constant_modulus_combiner_matches_a_search_over_the_phase(generator):
    received = gaussian(generator, 20, 3, 2, 3)
    combiner = p.GradientCombiner(constant_modulus=True)(received, 0.1)
    noise = 0.1 * torch.eye(2, dtype=torch.complex128)
    phases = torch.linspace(0, 2 * torch.pi, 720, dtype=torch.float64)
    grid = torch.stack([torch.ones(720), (1j * phases).exp()], -1)[:, None, None, :, None]
    best = Downlink(received, noise, grid).rates().amax(0)
    torch.testing.assert_close(combiner.abs(), torch.full((20, 3, 2, 1), 0.5**0.5, dtype=torch.float64))
    torch.testing.assert_close(Downlink(received, noise, combiner).rates(), best, rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize(("streams", "noise_var"), [(1, 0.1), (2, 0.01), (2, 10.0)])
def test_wmmse_follows_the_textbook(streams, noise_var, generator):
    channel, start = gaussian(generator, 3, 2, 8), gaussian(generator, 8, 3 * streams)
    start /= start.norm()
    ours = p.WMMSE(streams, 10)(channel, noise_var, start=start)
    np.testing.assert_allclose(
        ours.numpy(force=True), textbook_wmmse(channel.numpy(), noise_var, start.numpy(), 10), atol=1e-4
    )


def test_wmmse_weights_give_weighted_water_filling():
    channel = torch.eye(2, dtype=torch.complex128)[:, None]
    precoder = p.WMMSE(1, 200)(channel, 0.5, torch.tensor([2.0, 1.0], dtype=torch.float64))
    assert precoder.abs().square().sum(0).tolist() == pytest.approx([5 / 6, 1 / 6], abs=1e-3)


@given(st.integers(1, 3), st.integers(0, 3), st.integers(0, 99))
def test_two_continuous_phasors_an_entry_are_exact(streams, spare, seed):
    target = gaussian(torch.Generator().manual_seed(seed), 12, streams)
    analog, baseband = p.HybridFactorization(p.System(12, 2 * streams + spare, streams, phase_bits=None))(target)
    torch.testing.assert_close(analog @ baseband, target / target.norm())


def test_shaping_moves_the_rounding_error_out_of_the_weighted_directions(generator):
    target, rows = gaussian(generator, 8, 32, 2), gaussian(generator, 8, 12, 32)

    def leak(metric):
        analog, baseband = p.HybridFactorization(p.System(32, 4, 2), plain_sweeps=0, weighted_sweeps=0)(target, metric)
        return (rows @ (analog @ baseband - target / target.norm(dim=(1, 2), keepdim=True))).norm()

    assert leak(rows.mH @ rows + torch.eye(32)) < 0.6 * leak(None)
