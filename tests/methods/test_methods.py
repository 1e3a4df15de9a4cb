from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import baselines as b
import precoders as p
from precoders.metrics.downlink import Downlink
from tests import numpy_proposed

pytestmark = pytest.mark.inference
SYSTEM = p.System()
QUICK = {
    "proposed": p.Proposed,
    "pooled": lambda s: p.Proposed(s, analog=p.EVDPrecoder(s, "pooled")),
    "cluster": lambda s: p.Proposed(s, analog=p.EVDPrecoder(s, "cluster")),
    "robust": lambda s: p.Robust(
        s,
        solver=p.StochasticWMMSE(6, 4),
        factorization=p.HybridFactorization(s, 4, 1),
        rounding=p.GradualRounding(s, 8),
    ),
    "dbp": partial(b.DBP, rounds=4),
    "phased_zf": b.PhasedZF,
    "omp": b.SparseOMP,
    "altmin": partial(b.AltMin, rounds=2),
    "wmmse": b.DigitalWMMSE,
    **{kind: partial(b.DigitalLinear, kind=kind) for kind in ("mrt", "zf", "rzf")},
}


def rate(method, scene, snr_db):
    precoding = method(replace(scene.observation, noise_var=10 ** (-snr_db / 10)))
    return float(p.sum_rate(scene.channel, precoding.matrix, snr_db).mean())


def assert_valid(precoding, system, dtype):
    assert precoding.matrix.dtype == dtype and precoding.matrix.shape[-2:] == (system.num_tx, system.total_streams)
    assert (precoding.matrix.norm(dim=(-2, -1)) <= 1 + 1e-4).all() and precoding.combiner.isfinite().all()
    if precoding.analog is not None:
        entries = precoding.analog[precoding.analog != 0] if precoding.switched else precoding.analog
        assert precoding.analog.shape[-1] <= system.num_rf
        assert ((entries.abs() * system.num_tx**0.5 - 1).abs() < 1e-5).all()
        assert system.phase_bits is None or ((entries.sgn() ** 2**system.phase_bits - 1).abs() < 1e-3).all()


@st.composite
def systems(draw):
    users, num_rx = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    streams = draw(st.integers(1, num_rx))
    chains = draw(st.integers(users * streams, 2 * users * streams + 1))
    bits, dac = draw(st.sampled_from([None, 1, 3, 8])), draw(st.sampled_from([None, None, 3]))
    return p.System(
        draw(st.integers(chains, chains + 6)),
        chains,
        users,
        num_rx,
        streams,
        draw(st.sampled_from([0.25, 0.5, 1.5])),
        bits,
        dac,
    )


@given(systems(), st.sampled_from([torch.complex64, torch.complex128]), st.floats(-30, 60), st.booleans())
def test_any_system_gets_valid_precoders_below_the_capacity(system, dtype, snr_db, perfect):
    world = {"csi": p.PerfectCSI(), "mismatch": p.NoMismatch()} if perfect else {}
    scene = p.Scenario(system, dtype=dtype, **world).draw(3, snr_db)
    bound = b.DirtyPaperBound()(scene.channel, scene.observation.noise_var)
    for make in QUICK.values():
        precoding = make(system)(scene.observation)
        assert_valid(precoding, system, dtype)
        assert (p.sum_rate(scene.channel, precoding.matrix, snr_db) <= bound * (1 + 1e-5)).all()


@pytest.mark.parametrize("name", [*QUICK, "dlp", "tracked"])
@pytest.mark.parametrize(
    "drift", [p.Drift(0, 0, 0), p.Drift(rho=1), p.Drift(0, 30, -1)], ids=["still", "rho=1", "phase only"]
)
def test_blocked_and_identical_users_in_complex64(name, drift):
    make = (QUICK | {"dlp": b.DLP, "tracked": lambda s: p.Proposed(s, tracker=p.Tracker(s))})[name]
    for csi in (p.PerfectCSI(3), p.PilotCSI(SYSTEM, history=3)):
        observation = p.Scenario(SYSTEM, csi=csi, mismatch=drift).draw(3, 0).observation
        for sounding in (observation.sounding, *observation.earlier.unbind(1)):
            sounding[0, 0], sounding[1, 1], sounding[2] = 0, sounding[1, 2], 0
        method = make(SYSTEM)
        prepared = method.prepare(observation)
        for noise_var in (1e3, 1e-6):
            precoding = method.design(prepared, noise_var)
            assert_valid(precoding, SYSTEM, torch.complex64)
            assert precoding.matrix[:2].norm(dim=(1, 2)).min() > 0


@pytest.mark.parametrize("name", ["proposed", "robust", "wmmse", "zf", "phased_zf"])
def test_a_channel_at_minus_100_db_needs_only_more_snr(name):
    scene = p.Scenario(SYSTEM, csi=p.PerfectCSI(), mismatch=p.NoMismatch()).draw(4, 10)
    faint = QUICK[name](SYSTEM)(p.Observation(scene.channel * 1e-5, 1e-11)).matrix
    assert float(p.sum_rate(scene.channel, faint, 10).mean()) == pytest.approx(
        rate(QUICK[name](SYSTEM), scene, 10), rel=5e-3
    )


@pytest.mark.parametrize("name", ["proposed", "robust"])
def test_a_result_does_not_depend_on_its_batch(name):
    scenario, method = p.Scenario(SYSTEM, dtype=torch.complex128), QUICK[name](SYSTEM)
    together, alone = scenario.draw(6, 10).observation, scenario.draw(3, 10, start=2).observation
    unbatched = p.Observation(alone.sounding[0], 0.1, alone.error_var[0], alone.pilot_matrix, alone.drift_samples[0])
    torch.testing.assert_close(method(together).matrix[2], method(unbatched).matrix, atol=1e-6, rtol=0)


def test_proposed_is_the_plain_numpy_version():
    observation = p.Scenario(SYSTEM, dtype=torch.complex128).draw(4, 20).observation
    ours = p.Proposed(SYSTEM, analog=p.EVDPrecoder(SYSTEM, iterations=60))(observation).matrix.numpy()
    overlap = np.abs(np.sum(ours.conj() * numpy_proposed.run(observation, SYSTEM), 1))
    np.testing.assert_allclose(overlap, 1 / 8, rtol=1e-6)


@pytest.mark.parametrize(("std_angle", "snr_db", "least"), [(1, 10, 1.06), (1, 25, 1.1), (5, 10, 1.0)])
def test_modelling_the_drift_pays(std_angle, snr_db, least):
    scene = p.Scenario(SYSTEM, mismatch=p.Drift(std_angle)).draw(50, snr_db)
    blind = p.Proposed(SYSTEM, drift_model=p.DriftModel(SYSTEM, enabled=False))
    assert rate(p.Proposed(SYSTEM), scene, snr_db) > least * rate(blind, scene, snr_db)


def test_robust_leaves_proposed_behind_at_high_snr():
    scene = p.Scenario(SYSTEM).draw(25, 25)
    assert rate(p.Robust(SYSTEM), scene, 25) > max(61, 1.3 * rate(p.Proposed(SYSTEM), scene, 25))


@pytest.mark.parametrize(
    ("kind", "changes", "least"),
    [
        (p.Proposed, {}, 0.95),
        (p.Robust, {}, 0.99),
        (p.Robust, {"num_rf": 8}, 0.97),
        (p.Robust, {"phase_bits": None}, 0.99999),
    ],
)
def test_share_of_digital_wmmse_with_perfect_csi(kind, changes, least):
    system = replace(SYSTEM, **changes)
    scene = p.Scenario(system, csi=p.PerfectCSI(), mismatch=p.NoMismatch()).draw(25, 10)
    assert rate(kind(system), scene, 10) >= least * rate(b.DigitalWMMSE(system), scene, 10)


def test_two_streams_come_near_the_capacity():
    system = p.System(num_streams=2)
    scene = p.Scenario(system, csi=p.PerfectCSI(), mismatch=p.NoMismatch()).draw(25, 20)
    assert rate(p.Robust(system), scene, 20) >= 0.95 * b.DirtyPaperBound()(scene.channel, 0.01).mean()


@pytest.mark.parametrize("mismatch", [p.NoMismatch(), p.Drift()])
def test_a_weight_raises_its_users_rate(mismatch):
    scene = p.Scenario(SYSTEM, mismatch=mismatch).draw(6, 0)
    even, weighted = (
        Downlink.of(scene.channel, p.Robust(SYSTEM, user_weights=w)(scene.observation), 1.0).rates()
        for w in (None, [4] + [1] * 7)
    )
    assert weighted[:, 0].mean() > even[:, 0].mean() + 1


def test_the_baseband_gains_by_counting_dac_noise():
    coarse = p.System(dac_bits=2)
    scene = p.Scenario(coarse, csi=p.PerfectCSI(), mismatch=p.NoMismatch()).draw(25, 30)
    aware, unaware = (
        Downlink.of(scene.channel, p.Proposed(s)(scene.observation), 1e-3, 2).rates().mean() for s in (coarse, SYSTEM)
    )
    assert aware > unaware


def test_bad_tensors_are_refused():
    with pytest.raises(p.InputError, match="System has"):
        p.Proposed(SYSTEM)(p.Observation(torch.ones(4, 2, 64, dtype=torch.complex64), 0.1))
    with pytest.raises(p.InputError, match="finite"):
        p.Observation(torch.full((8, 2, 64), torch.nan, dtype=torch.complex64), 0.1)
    with pytest.raises(p.InputError, match="complex"):
        p.Observation(torch.ones(8, 2, 64), 0.1)
