"""Where the noise is under the rounding of single precision."""

import pytest
import torch

import baselines
import precoders as p

pytestmark = pytest.mark.inference


def rate(kind, system, csi, snr_db, dtype=torch.complex64):
    scene = p.Scenario(system, csi=csi, mismatch=p.NoMismatch(), dtype=dtype).draw(8, snr_db)
    precoder = kind(system)(scene.observation).matrix
    assert precoder.dtype == dtype
    return p.sum_rate(scene.channel, precoder, snr_db).mean().item()


@pytest.mark.parametrize(("limit", "snr_db"), [("antenna", 60), ("user", 80), ("total", 80)])
def test_the_rate_grows_by_a_bit_a_stream_for_every_3_db_and_digital_stays_ahead(limit, snr_db):
    system = p.System(16, 4, 2, 2, 2, power_limit=limit)
    low, high = (rate(baselines.DigitalArray, system, p.PerfectCSI(), x) for x in (snr_db - 20, snr_db))
    assert high - low == pytest.approx(4 * 20 / 3.0103, rel=0.01)
    assert high > rate(p.Robust, system, p.PerfectCSI(), snr_db)


def test_an_error_covariance_from_single_precision_does_no_harm():
    system = p.System(16, 4, 2, 2, 2, power_limit="antenna")
    single, double = (
        rate(baselines.DigitalArray, system, p.NoisyCSI(-60), 60, x) for x in (torch.complex64, torch.complex128)
    )
    # Single precision loses 0.8% with torch's AVX2 kernels, and 1.65% with its plain ones.
    assert single == pytest.approx(double, rel=0.017)
