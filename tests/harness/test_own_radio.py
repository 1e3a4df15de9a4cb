"""What a label with its own config of `csi` or `impairments` keeps of the run's settings."""

import warnings

import pytest

from precoders import PerfectCSI, runs
from tests.cell.helpers import values

SMALL = "system.num_tx=16 system.num_rf=4 system.num_users=2 num_realizations=3 snr_db=20 progress=false figures=[]"


@pytest.fixture
def run(tmp_path):
    return lambda *words, name="run": runs.evaluate(SMALL, "method=rzf", *words, f"output_dir={tmp_path / name}")


@pytest.mark.parametrize(
    ("csi", "uses"),
    [
        ("{base:feedback,codebook:rvq}", 16),
        ("pilots_at_antennas", 8),
        ("{_target_:precoders.PilotCSI,num_slots:3}", 12),
    ],
)
def test_the_runs_coherence_holds_for_every_source_of_csi(run, csi, uses):
    found = run(
        "csi.coherence=40",
        "compare=[own,known]",
        f"+methods={{own:{{base:rzf,csi:{csi}}},known:{{base:rzf,csi:perfect}}}}",
    )
    assert values(found, "net_rate", "own") == pytest.approx(values(found, "sum_rate", "own") * (1 - uses / 40))


def test_a_class_of_the_labels_own_keeps_the_age_of_the_csi(run):
    label = "+methods.own={base:rzf,csi:{_target_:precoders.PerfectCSI}}"
    together, alone = run("csi.lag=0", "compare=[own]", label), run("csi.lag=0", "csi=perfect", name="alone")
    assert values(together, "sum_rate", "own") == pytest.approx(values(alone, "sum_rate"))


def test_a_label_keeps_the_config_that_its_base_has_by_name(run):
    labels = "+methods={real:{base:rzf,impairments:typical},linear:{base:real,impairments:{evm:0}}}"
    together, alone = run("compare=[linear]", labels), run("impairments=typical impairments.evm=0", name="alone")
    assert values(together, "sum_rate", "linear") == pytest.approx(values(alone, "sum_rate"))


def test_adaptive_pilots_of_a_users_config_read_through_the_runs_estimator(run, tmp_path):
    (tmp_path / "conf" / "csi").mkdir(parents=True)
    (tmp_path / "conf" / "csi" / "mine.yaml").write_text("defaults: [pilots, _self_]\ndesign: adaptive\nsite_drops: 0")
    words = ("--config-dir", str(tmp_path / "conf"), "estimator=learned system.num_tx=64")
    together = run(*words, "compare=[own]", "+methods.own={base:rzf,csi:mine}")
    alone = run(*words, "csi=mine", name="alone")
    assert values(together, "sum_rate", "own") == pytest.approx(values(alone, "sum_rate"))


@pytest.mark.parametrize(
    ("word", "radio"),
    [("csi.snr_db=30", "csi:pilots_at_antennas"), ("impairments.evm=0.1", "impairments:typical")],
)
def test_any_other_key_that_the_labels_config_resets_is_named(run, word, radio):
    with pytest.warns(UserWarning, match=f"{word.partition('=')[0]} does not reach own"):
        run(word, "compare=[own]", f"+methods.own={{base:rzf,{radio}}}")


def test_nothing_is_named_where_the_label_says_what_it_wants(run):
    label = "+methods.own={base:rzf,impairments:none,csi:{base:pilots_at_antennas,snr_db:15}}"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*does not reach")
        run("csi.snr_db=30 impairments.evm=0.1 compare=[own]", label)


class WithoutLag(PerfectCSI):
    def __init__(self):
        super().__init__()


def test_a_labels_own_class_of_csi_need_not_take_the_runs_lag(evaluate, rows):
    words = ["study=cell", "study.num_slots=2", "csi=noisy", "csi.lag=2", "method=mrt", "num_realizations=1"]
    with pytest.warns(UserWarning, match="csi.lag does not reach"):
        folder = evaluate(*words, "compare=[own]", f"+methods.own={{base:mrt,csi:{{_target_:{__name__}.WithoutLag}}}}")
    assert rows(folder, method="own", metric="sum_rate")
