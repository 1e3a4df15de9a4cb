"""Every method on bands, panels, sub-arrays and hybrid receivers."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import baselines as b
import precoders as p
from precoders.metrics.downlink import Downlink
from tests.oracles import assert_phase_shifters, band_rates

pytestmark = pytest.mark.inference


def quick_robust(system, **settings):
    stages = {"solver": p.StochasticWMMSE(3, 2), "factorization": p.HybridFactorization(system, 4, 1)}
    return p.Robust(system, ascent=p.RateAscent(system, 6), rounding=p.GradualRounding(system, 6), **stages, **settings)


METHODS = {
    "proposed": p.Proposed,
    "pooled": lambda s: p.Proposed(s, p.LMMSE(s), analog=p.EVDPrecoder(s, "pooled")),
    "cluster": lambda s: p.Proposed(s, p.GridOMP(s), analog=p.EVDPrecoder(s, "cluster")),
    "robust": quick_robust,
    "proportional_fair": partial(quick_robust, objective="proportional_fair"),
    "max_min": partial(quick_robust, objective="max_min"),
    "phased_zf": b.PhasedZF,
    "omp": b.SparseOMP,
    "altmin": partial(b.AltMin, rounds=2),
    "pe_altmin": partial(b.PEAltMin, rounds=3, refit_baseband=False),
    "sohrabi_yu": partial(b.SohrabiYu, sweeps=1),
    "dbp": partial(b.DBP, rounds=2),
    "wmmse": partial(b.DigitalWMMSE, iterations=3, objective="max_min"),
    "codebook": b.Codebook,
    "refitted": partial(b.PhasedZF, baseband="wmmse"),
    "bayes": lambda s: p.Proposed(s, p.BayesEstimator(s, 2)),
    "rzf": b.DigitalLinear,
}


def served(system):
    return [name for name in METHODS if name != "dbp" or system.architecture == "full"]


def checked_rates(precoding, channel, system, noise_var):
    """Each user's rate, after holding the hardware and the rates against NumPy."""
    assert precoding.matrix.dtype == channel.dtype and precoding.combiner.isfinite().all()
    assert (precoding.matrix.norm(dim=(-2, -1)) <= 1 + 1e-4).all()
    assert precoding.estimate.matrix.shape == channel.shape
    if precoding.analog is not None:
        assert precoding.analog.ndim == 3
        subarrays = system.architecture == "subarray"
        assert_phase_shifters(precoding.analog.numpy(force=True), system.phase_bits, subarrays, precoding.switched)
    rx_analog = None
    if system.num_rx_rf is not None:
        rx_analog = precoding.rx_analog[0].numpy(force=True)
        assert rx_analog.shape == (system.num_users, system.num_rx, system.num_rx_rf)
        assert_phase_shifters(rx_analog, system.phase_bits)
    rates = Downlink.of(channel, precoding, noise_var, band=system.band).rates()
    first = system.band.with_axis(channel, -4)[0], system.band.with_axis(precoding.matrix, -3)[0]
    expected = band_rates(*(x.numpy(force=True) for x in first), noise_var, rx_analog)
    assert rates[0].tolist() == pytest.approx(expected, rel=1e-4, abs=1e-5)
    return rates


@st.composite
def systems(draw):
    rows, pols, columns = draw(st.integers(1, 3)), draw(st.integers(1, 2)), draw(st.integers(2, 4))
    num_tx, num_rx = rows * pols * columns, draw(st.integers(1, 3))
    chains = draw(st.sampled_from([count for count in range(2, 7) if num_tx % count == 0]))
    streams = draw(st.integers(1, min(num_rx, 2)))
    return p.System(
        *(num_tx, chains, draw(st.integers(1, chains // streams)), num_rx, streams),
        phase_bits=draw(st.sampled_from([None, 1, 4])),
        num_subcarriers=draw(st.sampled_from([3, 2, 1])),
        bandwidth_hz=draw(st.sampled_from([20e6, 500e6])),
        num_rows=rows,
        num_polarizations=pols,
        architecture=draw(st.sampled_from(["full", "subarray"])),
        num_rx_rf=draw(st.sampled_from([None, streams, num_rx])),
    )


@given(systems(), st.sampled_from([torch.complex64, torch.complex128]), st.floats(-30, 50), st.booleans())
def test_any_hardware_gets_valid_precoders_below_the_capacity(system, dtype, snr_db, perfect):
    world = {"csi": p.PerfectCSI(), "mismatch": p.NoMismatch()} if perfect else {}
    scene = p.Scenario(system, dtype=dtype, **world).draw(2, snr_db)
    noise_var = scene.observation.noise_var
    bound = system.band.mean(b.DirtyPaperBound()(scene.channel, noise_var), -1)
    for name in served(system):
        rates = checked_rates(METHODS[name](system)(scene.observation), scene.channel, system, noise_var)
        assert (rates.sum(-1) <= bound * (1 + 1e-4)).all(), name


@pytest.mark.parametrize("architecture", ["full", "subarray"])
@pytest.mark.parametrize("drift", [p.NoMismatch(), p.Drift()], ids=["still", "drift"])
def test_blocked_and_identical_users_and_an_empty_subcarrier_stay_finite(architecture, drift):
    system = p.System(16, 4, 4, num_subcarriers=3, num_rows=2, num_polarizations=2, num_rx_rf=1)
    system = replace(system, architecture=architecture)
    scene = p.Scenario(system, csi=p.PerfectCSI(), mismatch=drift).draw(2, 30)
    channel = scene.observation.sounding.clone()
    channel[:, :, 0] = 0
    channel[:, :, 2] = channel[:, :, 1]
    channel[:, 1] = 0
    channel[1] = 0
    for name in served(system):
        precoding = METHODS[name](system)(replace(scene.observation, sounding=channel))
        rates = checked_rates(precoding, channel, system, 1e-3)
        assert rates[0, 3] > 0 or name == "dbp", name  # DBP may switch any user off
        assert (rates[0, 1:] > 0.1).all() or name not in ("max_min", "wmmse"), name


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        *((make, 1e-6) for make in (p.Proposed, b.SparseOMP, b.AltMin, b.PEAltMin, b.SohrabiYu)),
        *((partial(b.PhasedZF, all_chains=choice), 1e-6) for choice in (False, True)),
        (b.DigitalWMMSE, 1e-9),
        (partial(p.Robust, climb=True), 0.005),
    ],
)
def test_a_band_of_equal_subcarriers_is_one_carrier(make, tolerance):
    narrow = p.System(16, 6, 3)
    channel = p.Scenario(narrow, dtype=torch.complex128).draw(4, 10).channel
    wide = replace(narrow, num_subcarriers=3, beam_squint=False)
    one = make(narrow)(p.Observation(channel, 0.1))
    band = make(wide)(p.Observation(channel[:, None].expand(-1, 3, -1, -1, -1), 0.1))
    expected = float(p.sum_rate(channel, one.matrix, 10).mean())
    assert float(p.sum_rate(channel[:, None], band.matrix, 10).mean()) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("hardware", [{"num_rf": 4}, {"architecture": "subarray"}, {"num_rf": 4, "num_rx_rf": 1}])
def test_robust_leads_the_classical_hybrids_on_a_band(hardware):
    system = replace(p.System(32, 8, 4, num_subcarriers=4, num_rows=4), **hardware)
    scene = p.Scenario(system, p.ClusteredChannel(system), p.PerfectCSI(), p.NoMismatch()).draw(6, 10)

    def rate(make):
        return checked_rates(make(system)(scene.observation), scene.channel, system, 0.1).sum(-1).mean()

    assert rate(p.Robust) > 1.005 * max(map(rate, (p.Proposed, b.AltMin, b.PEAltMin, b.SohrabiYu)))


def test_on_sub_arrays_each_chain_takes_the_eigenvector_of_its_own_block():
    system = p.System(12, 3, 2, phase_bits=None, num_subcarriers=4, architecture="subarray")
    scene = p.Scenario(system, csi=p.PerfectCSI(), mismatch=p.NoMismatch(), dtype=torch.complex128).draw(1, 10)
    analog = p.Proposed(system)(scene.observation).analog[0]
    for chain, antennas in enumerate(torch.arange(12).split(4)):
        rows = scene.channel[0, :, chain % 2][..., antennas].flatten(0, 1)
        vector = torch.linalg.svd(rows)[2][0].conj().sgn()
        assert float((vector.conj() @ analog[antennas, chain]).abs()) == pytest.approx(4 / 12**0.5)


def test_a_channel_without_the_systems_band_is_refused():
    with pytest.raises(p.InputError, match="4 subcarriers"):
        p.Proposed(p.System(num_subcarriers=4))(p.Scenario(p.System()).draw(3, 10).observation)
