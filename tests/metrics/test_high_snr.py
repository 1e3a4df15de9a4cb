"""Rates at SNRs where the noise is under the rounding error of the interference."""

import math

import pytest
import torch

import baselines as b
import precoders as p
from precoders.base.randomness import complex_normal
from precoders.metrics.downlink import Downlink
from precoders.metrics.standard import StandardMetrics


@pytest.mark.parametrize("snr_db", [60, 120, 160, 200])
def test_a_receiver_nulls_one_interferer_at_any_snr(snr_db, generator):
    """The SINR of s beside i is (‖s‖² − |iᴴ s|² / (σ² + ‖i‖²)) / σ²."""
    received, noise_var = complex_normal((50, 2, 2, 2), generator), 10 ** (-snr_db / 10)
    downlink = Downlink(received, noise_var * torch.eye(2).to(received).expand(50, 2, 2, 2))
    wanted, other = received[:, 0].unbind(-1)
    overlap = (other.conj() * wanted).sum(-1).abs() ** 2 / (noise_var + other.norm(dim=-1) ** 2)
    sinr = (wanted.norm(dim=-1) ** 2 - overlap) / noise_var
    torch.testing.assert_close(downlink.rates()[:, 0], (1 + sinr).log2(), rtol=0, atol=1e-4)
    torch.testing.assert_close(downlink.sinr()[:, 0], sinr, rtol=1e-4, atol=0)


@pytest.mark.parametrize("snr_db", [90, 120, 160, 200])
def test_the_bound_meets_its_asymptote(snr_db, generator):
    """At a high SNR equal powers are best, and give log2 det(H Hᴴ / (rows · σ²))."""
    channel, noise_var = complex_normal((20, 2, 2, 8), generator), 10 ** (-snr_db / 10)
    rows = channel.flatten(1, 2)
    expected = (rows @ rows.mH / (4 * noise_var)).det().real.log2()
    torch.testing.assert_close(b.DirtyPaperBound()(channel, noise_var), expected, rtol=0, atol=1e-3)


def test_the_bound_of_more_users_than_antennas_grows_with_the_antennas(generator):
    channel = complex_normal((20, 6, 1, 2), generator)
    low, high = (b.DirtyPaperBound()(channel, noise_var) for noise_var in (1e-6, 1e-20))
    torch.testing.assert_close(high, low + 2 * math.log2(1e14), rtol=0, atol=0.01)


def test_a_noise_that_cannot_be_resolved_is_refused(generator):
    channel, precoder = complex_normal((1, 2, 4), generator), complex_normal((4, 1), generator)
    with pytest.raises(p.InputError, match="lower snr_db"):
        Downlink.of(channel, p.Precoding(precoder), 1e-20, from_others=torch.ones(2, 2).to(channel))


def test_a_rate_that_is_not_a_number_stops_the_run(evaluate, monkeypatch):
    values = StandardMetrics._values

    def with_a_failure(self, trial):
        found = values(self, trial)
        found["sum_rate"][3] = math.nan
        return found

    monkeypatch.setattr(StandardMetrics, "_values", with_a_failure)
    with pytest.raises(p.InputError, match="sum_rate of zf at 10 dB is not finite in realisation 3"):
        evaluate("method=zf", "csi=perfect")
