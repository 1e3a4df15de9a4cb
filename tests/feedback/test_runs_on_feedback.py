"""Feedback as a user runs it: on a link, in a cell and in a network."""

import numpy as np
import pytest
import torch

import precoders as p
from examples.phase_codebook import PhaseCodebook
from precoders import runs
from precoders.base.errors import InputError
from precoders.base.randomness import complex_normal
from tests.cell.helpers import QUICK, saved, site_file, user_rates, values

PANEL = {"num_tx": 16, "num_rows": 2, "num_polarizations": 2, "num_rf": 4, "num_users": 3}
SYSTEM = p.System(**PANEL, num_subcarriers=4, bandwidth_hz=2e7)
SMALL = (*(f"system.{key}={value}" for key, value in PANEL.items()), "mismatch=none", "progress=false", "figures=[]")
LINK = ("channel=clustered", "system.num_subcarriers=4", "system.bandwidth_hz=2e7", "snr_db=25")
CELL = ("study=cell", "study.num_slots=4", "study.sounding_period=2", "num_realizations=2", "csi=feedback")


class Signs(p.FeedbackCodebook):
    def encode(self, wanted, noise_var, generator):
        return torch.view_as_real(wanted.resolve_conj()) > 0

    def decode(self, indices):
        return torch.view_as_complex(2 * indices.double() - 1)

    def bits(self, indices):
        return torch.full((len(indices),), indices[0].numel())


class Flat(Signs):
    def decode(self, indices):
        return super().decode(indices)[..., 0]


@pytest.fixture
def run(tmp_path):
    return lambda *words, name="run": runs.evaluate(*SMALL, *words, f"output_dir={tmp_path / name}")


def received(csi, channel):
    return csi(channel[:, None], 0.1, torch.Generator())[0][:, 0]


def test_a_station_gets_a_word_of_the_codebook_and_a_gain_in_steps_of_2_db():
    channel = complex_normal((5, 4, 3, 2, 16), torch.Generator().manual_seed(0))
    csi = p.FeedbackCSI(SYSTEM, "type1", miss=0.3)
    rows = received(csi, channel)
    assert not rows[..., 1, :].any()
    directions = rows[..., :1, :].mH.transpose(1, 2).flatten(0, 1)
    gains = directions.norm(dim=-2, keepdim=True)
    torch.testing.assert_close(csi.codebook(directions), directions / gains)
    steps = 10 * gains.log10()
    torch.testing.assert_close(steps, steps.round())
    true = (channel.transpose(1, 2).flatten(0, 1) @ (directions / gains)).norm(dim=-2, keepdim=True)
    assert (20 * (gains / true).log10()).abs().max() <= 1
    assert torch.equal(received(csi, channel * 1j), rows)


def test_the_stated_error_is_the_share_that_a_report_leaves_out():
    channel = complex_normal((2, 4, 3, 2, 16), torch.Generator().manual_seed(0))
    rows = received(p.FeedbackCSI(SYSTEM, miss=0.2), channel)
    estimate = p.BayesEstimator(SYSTEM)(p.Observation(rows, 0.1, report_miss=0.2))
    error = estimate.error_covariance.diagonal(dim1=-2, dim2=-1).sum(-1).real.mean(1)
    reported = rows.abs().square().sum((-2, -1)).mean(1)
    torch.testing.assert_close(error / (error + reported), torch.full_like(error, 0.2))


def test_the_miss_is_learned_and_fits_the_closed_form():
    system = p.System(num_tx=4, num_rf=2, num_users=2, num_rx=1, num_subcarriers=16, bandwidth_hz=2e7)
    assert p.FeedbackCSI(system, "rvq", bits=9).expected_miss() == pytest.approx(0.893 * 2 ** (-9 / 3), rel=0.05)


class Exact(p.FeedbackCodebook):
    def encode(self, wanted, noise_var, generator):
        return wanted

    def decode(self, indices):
        return indices

    def bits(self, indices):
        return 0


def test_the_miss_includes_the_error_with_which_a_user_knows_its_channel():
    system = p.System(num_rx=1)
    csi = p.FeedbackCSI(system, Exact(system), nmse_db=0, channel=p.RayleighChannel(system))
    assert csi.expected_miss() == pytest.approx(0.5, abs=0.02)  # nmse / (1 + nmse)


def test_an_error_in_a_codebook_is_not_hidden():
    class Mistyped(Exact):
        def decode(self, indices):
            return indices * self.scael

    with pytest.raises(AttributeError, match="scael"):
        p.FeedbackCSI(SYSTEM, Mistyped(SYSTEM)).describe()


@pytest.mark.parametrize("bits", [None, torch.ones(3, 4), torch.ones(2), -1, float("nan")])
def test_a_wrong_count_of_bits_is_named(bits):
    codebook = type("Miscounted", (Exact,), {"bits": lambda self, indices: bits})(SYSTEM)
    with pytest.raises(InputError, match=r"Miscounted\.bits has to give one count, or one for each of the 3 users"):
        received(p.FeedbackCSI(SYSTEM, codebook, miss=0.1), torch.ones(1, 4, 3, 2, 16, dtype=torch.complex128))


def test_a_missing_part_of_a_codebook_is_named():
    with pytest.raises(InputError, match="FeedbackCodebook has no encode"):
        p.FeedbackCodebook(SYSTEM)(torch.ones(1, 4, 16, 1))


def test_the_remedies_are_those_of_feedback(run):
    with pytest.warns(UserWarning, match=r"the downlink pilots would take 200%.*csi.coherence above 16$"):
        run(*LINK, "csi=feedback", "csi.coherence=8", "method=rzf", "num_realizations=2")
    with pytest.raises(InputError, match=r"the downlink pilots would take.*or csi.coherence$"):
        run(*LINK, *CELL, "csi.coherence=4", "method=rzf", name="cell")
    with pytest.warns(UserWarning, match="csi.checkpoint has no effect on a codebook without weights"):
        run(*LINK, "codebook=rvq", "csi.checkpoint=untrained", "method=rzf", "num_realizations=2", name="words")


def test_more_bits_a_refit_and_the_covariance_each_add_rate(run):
    labels = {"few": "base:robust,csi:{combination:1}", "coarse": "base:robust,csi:{codebook:type1}"}
    labels |= {"plain": "base:robust,estimator:paths,csi:{codebook:type1}"}
    labels |= {"first": "base:rzf,csi:{refit_rounds:0}", "known": "base:robust,csi:{base:perfect}"}
    words = [f"+methods.{label}={{{text}}}" for label, text in labels.items()]
    result = run(
        *LINK,
        "csi=feedback",
        "method=robust",
        "compare=[rzf,few,coarse,plain,first,known]",
        *words,
        "num_realizations=25",
    )
    rate = {label: values(result, "sum_rate", label).mean() for label in ("robust", "rzf", *labels)}
    assert rate["known"] > rate["robust"] > rate["few"]
    assert rate["robust"] > rate["coarse"] > rate["plain"]
    assert rate["rzf"] > rate["first"]
    assert values(result, "feedback_bits", "few").max() < values(result, "feedback_bits", "robust").min()
    np.testing.assert_allclose(values(result, "net_rate", "rzf"), values(result, "sum_rate", "rzf") * (1 - 16 / 1000))


@pytest.mark.parametrize(
    "words",
    [
        ("codebook=type1", "system.num_streams=2", "system.num_rf=8", "impairments=typical"),
        ("codebook=etype2", "csi.nmse_db=-10", "dtype=complex64", "link_budget.tx_power_dbm=40"),
        ("codebook=rvq", "system.num_subcarriers=1", "system.num_rx=1", "system.power_limit=antenna"),
    ],
)
def test_the_methods_run_on_every_codebook_whatever_the_chunks(run, words):
    given = {word.partition("=")[0] for word in words} | ({"snr_db"} if "dtype=complex64" in words else set())
    link = [word for word in LINK if word.partition("=")[0] not in given]
    link = [word for word in link if "system.num_subcarriers" not in given or "bandwidth" not in word]
    common = (*link, *words, "method=rzf", "num_realizations=3", "save_tensors=true")
    result = run(*common, "compare=[robust,digital,proposed,dbp_rate,altmin]")
    assert (values(result, "sum_rate") > 0).all()
    np.testing.assert_allclose(np.linalg.norm(saved(result, "rzf")["report"], axis=-2), 1, rtol=1e-5)
    apart = run(*common, "chunk_size=1", name="apart")
    np.testing.assert_allclose(values(apart, "sum_rate"), values(result, "sum_rate", "rzf"), rtol=1e-4)


def test_a_codebook_of_one_s_own_is_one_class(run):
    own = f"+csi.codebook={{_target_:{__name__}.Signs}}"
    result = run(*LINK, "csi=feedback", "~csi.codebook", own, "method=rzf", "num_realizations=2")
    assert (values(result, "feedback_bits") == 4 * 16 * 2).all()
    with pytest.raises(InputError, match=r"Flat\.decode has to give"):
        received(p.FeedbackCSI(SYSTEM, Flat(SYSTEM), miss=0.1), torch.ones(1, 4, 3, 2, 16, dtype=torch.complex128))


@pytest.mark.parametrize("sites", [(), ("study.stations_per_site=1",), ("study.mcs_table=2",)])
def test_a_cell_and_a_network_run_on_reports(run, tmp_path, sites):
    _, words = site_file(tmp_path, subcarriers=3)
    result = run(*words, *CELL, *QUICK, *sites, "compare=rzf", "save_tensors=true", "chunk_size=2")
    for label in ("robust", "rzf"):
        assert (values(result, "feedback_bits", label) > 30).all()
        total = values(result, "sum_rate", label)
        np.testing.assert_allclose(user_rates(saved(result, label)).sum(-1) / 3, total, rtol=1e-6)
        assert (total > 0).all()


def test_an_older_report_gives_less(run):
    moving = ("channel=3gpp", "channel.speed_kmh=30", "link_budget.tx_power_dbm=44", "study.pool_size=9", "method=rzf")
    fresh, late = (run(*CELL, *moving, f"csi.lag={lag}", name=f"lag{lag}") for lag in (0, 2))
    assert values(fresh, "sum_rate").mean() > values(late, "sum_rate").mean()


@pytest.mark.parametrize(
    ("word", "remedy"),
    [
        ("system.num_rx_rf=1", "leave out system.num_rx_rf"),
        ("receiver=designed", "use receiver=mmse"),
        ("csi.refine_slots=1", "add csi=pilots"),
        ("csi.history=2", "no phase to predict from"),
        ("csi.codebook=type3", "type1, etype2, rvq"),
    ],
)
def test_what_a_report_cannot_serve_is_refused(run, word, remedy):
    with pytest.raises(InputError, match=remedy):
        run(*LINK, "csi=feedback", word)


def test_in_a_cell_a_label_has_its_own_lag_and_places_on_the_same_draws(run):
    moving = ("channel=3gpp", "channel.speed_kmh=30", "link_budget.tx_power_dbm=44", "study.pool_size=9", "method=rzf")
    label = ("compare=[late]", "+methods.late={base:rzf,csi:{lag:2},system:{num_users:2}}", "save_tensors=true")
    together = run(*CELL, *moving, *label)
    alone = run(*CELL, *moving, "csi.lag=2", "system.num_users=2", name="alone")
    np.testing.assert_allclose(values(together, "sum_rate", "late"), values(alone, "sum_rate"))
    assert np.array_equal(saved(together, "late")["H"], saved(together, "rzf")["H"])
    with pytest.raises(InputError, match="would change the users"):
        run(*CELL, *moving, *label, "study.pool_size=null", name="pooled")


def test_the_listed_codebook_has_the_miss_of_its_closed_form():
    system = p.System(num_rx=1)
    csi = p.FeedbackCSI(system, PhaseCodebook(system, 2), channel=p.RayleighChannel(system))
    assert csi.expected_miss() == pytest.approx(1 - np.pi / 4 * np.sinc(1 / 4) ** 2, abs=0.015)
