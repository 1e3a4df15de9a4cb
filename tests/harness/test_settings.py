"""A setting takes effect, or the run says that it does not."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import precoders as p
from precoders.base.errors import InputError
from precoders.studies.snapshot import SnapshotStudy
from tests import processes

FILE = ["channel=file", f"channel.path={Path(__file__).parents[1]}/released/four_users.npy", "system.num_rf=8"]


def recorded(folder):
    return [point["settings"] for point in json.loads((folder / "run.json").read_text())["experiments"][0]["points"]]


@pytest.mark.parametrize("word", ["+sweep={system.num_users:[4,8]}", "system.num_users=8", "system.num_tx=64"])
def test_a_size_that_a_file_contradicts_is_refused_even_at_its_default(word, evaluate):
    with pytest.raises(p.InputError, match="fixes it at"):
        evaluate(*FILE, word)


@pytest.mark.parametrize("word", ["--config-dir={}", "hydra.searchpath=[file://{}]"])
def test_so_is_one_that_an_experiment_sets(word, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\nsystem: {num_users: 8}\n")
    done = processes.run("evaluate.py", word.format(tmp_path), *FILE, "experiment=mine", f"output_dir={tmp_path}/run")
    assert "num_users is 8" in done.stderr


def test_a_run_records_the_sizes_that_it_used(evaluate):
    (settings,) = recorded(evaluate(*FILE, "experiment=comparison", "compare=[dbp]"))
    assert (settings["system"]["num_users"], settings["system"]["num_tx"]) == (4, 16)


def test_the_command_line_beats_an_experiments_change_to_that_method(evaluate, rows):
    words = ["experiment=comparison", "method=dbp", "method.rounds=1", "compare=[]"]
    shares = [
        float(rows(evaluate(*words, *more, name=len(more)), metric="power_share")[0]["mean"])
        for more in ([], ["method.full_power=false"])
    ]
    assert shares[0] == 1 and shares[1] < 0.9


def test_so_does_a_sweep(evaluate, rows):
    small = ["csi.history=6", "study.warm_up=4", "study.periods=[2]", "study.thresholds=[-5]", "num_realizations=2"]
    folder = evaluate(
        "experiment=tracking", "+sweep={method.max_iterations:[1,10]}", "study.validation_realizations=1", *small
    )
    assert [settings["methods"]["proposed"]["max_iterations"] for settings in recorded(folder)] == [1, 10]
    assert len({row["mean"] for row in rows(folder, method="proposed, fixed period", metric="net_rate")}) == 2


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("method.tolerance=0.1 +methods.proposed.tolerance=0.2", "one setting two values"),
        ("+methods.proposed.base=zf", "set method=zf"),
        ("calibration.samples=-1", "calibration.samples must"),
        ("calibration.scale=-1", "calibration.scale must"),
        ("calibration.samples=1000000000", "past max_memory_gb"),
        ("method=dbp method.objective=rate", "method.objective must"),
    ],
)
def test_a_setting_that_cannot_hold_is_refused(words, named, evaluate):
    with pytest.raises(p.InputError, match=re.escape(named)):
        evaluate(*words.split())


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("+sweep={system.num_rf:[8,16]} system.num_rf=12", "system.num_rf=12 has no effect"),
        ("+sweep={interferers.inr_db:[0,10]}", "sweep of interferers.inr_db changed no result"),
        ("compare=[proposed] csi.history=3", "predict the channel, but not mrt"),
        ("compare=[dlp] channel=clustered csi=perfect", "DLP was trained on a channel that differs"),
    ],
)
def test_an_idle_or_unfair_setting_gets_a_warning(words, warning, evaluate):
    with pytest.warns(UserWarning, match=warning):
        evaluate("method=mrt", *words.split())


def test_no_calibration_samples_are_no_drift_model(evaluate, rows):
    none, blind = evaluate("calibration.samples=0"), evaluate("method.drift_model.enabled=false", name="blind")
    assert rows(none, metric="sum_rate") == rows(blind, metric="sum_rate")


def test_calibration_changes_the_samples_and_not_the_world():
    usual, wide = (p.Scenario(p.System(), calibration=c).draw(25, 10) for c in (None, p.Calibration(500, 4)))
    assert torch.equal(usual.channel, wide.channel) and wide.observation.drift_samples.shape == (25, 500, 2)
    assert wide.observation.drift_samples.std((0, 1)).rad2deg().tolist() == pytest.approx([4, 120], rel=0.03)


def test_the_timer_waits_for_the_configured_device(monkeypatch):
    waited = []
    monkeypatch.setattr(torch.accelerator, "synchronize", waited.append)
    SnapshotStudy(SimpleNamespace(scenario=SimpleNamespace(device="cuda:1")))._timed(lambda: waited.append("work"))
    assert waited == [torch.device("cuda:1"), "work", torch.device("cuda:1")]


def test_a_key_for_a_module_without_a_constructor_is_named(evaluate):
    with pytest.raises(InputError, match=r"mismatch\.speeds is unknown, since NoMismatch has no settings"):
        evaluate("experiment=tracking", "mismatch=none")
