import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml

import precoders as p
from precoders.reports import publishing
from tests import processes

RUN = ["num_realizations=30", "chunk_size=3", "snr_db=[0,10]", "compare=[rzf]", "progress=false", "figures=[]"]
COUNTING = """
import pathlib, torch, precoders.metrics

class Threads(precoders.metrics.Probe):
    def forward(self, trial):
        with pathlib.Path("threads").open("a") as file:
            print(torch.get_num_threads(), file=file)
        return []
"""


def assert_same(first, second):
    assert [(a["method"], a["snr_db"], a["metric"], a["n"]) for a in first] == [
        (b["method"], b["snr_db"], b["metric"], b["n"]) for b in second
    ]
    for column in ("mean", "ci_low"):
        assert [float(row[column]) for row in first] == pytest.approx(
            [float(row[column]) for row in second], rel=1e-4, abs=1e-4
        )


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return p.runs.evaluate(*RUN, f"output_dir={tmp_path_factory.mktemp('unbroken')}").folder


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_resumes_to_the_same_numbers(stop, evaluate, rows, tmp_path, unbroken):
    folder = tmp_path / "run"
    done = processes.run(
        "evaluate.py", *RUN, f"output_dir={folder}", stop=stop, once=lambda: any(folder.glob("chunks/*.npz"))
    )
    assert ("resume=true" in done.stderr) == (stop != signal.SIGKILL)
    assert done.returncode in (-stop, 128 + stop)
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("chunks/*.npz")}
    assert 0 < len(kept) < 10
    with pytest.raises(p.InputError, match="already holds a run"):
        evaluate(*RUN)
    with pytest.raises(p.InputError, match=r"mismatch\.rho was 0\.7"):
        evaluate(*RUN, "resume=true", "mismatch.rho=0")
    assert_same(rows(evaluate(*RUN, "resume=true")), rows(unbroken))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_resume_refuses_a_changed_file(evaluate, tmp_path):
    channel = p.Scenario(p.System()).draw(4, 0).channel.numpy()
    words = ["channel=file", f"channel.path={tmp_path}/h.npy"]
    np.save(tmp_path / "h.npy", channel[:2])
    evaluate(*words)
    np.save(tmp_path / "h.npy", channel[2:])
    with pytest.raises(p.InputError, match="files read"):
        evaluate(*words, "resume=true")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_two_shards_side_by_side_share_the_cores_and_merge_into_one_run(launcher, command, rows, tmp_path, unbroken):
    (tmp_path / "counting.py").write_text(COUNTING)
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    environment["PYTHONPATH"] = os.pathsep.join([str(tmp_path), str(processes.ROOT)])
    shards = ["-m", f"hydra/launcher={launcher}", "shard=0,1", "num_shards=2", f"output_dir={tmp_path}/shards"]
    words = command("evaluate.py", *shards, *RUN, "+probes.threads._target_=counting.Threads")
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    assert max(map(int, (tmp_path / "threads").read_text().split())) <= max(1, os.cpu_count() // 2)
    publishing.merge([tmp_path / "shards"], tmp_path / "merged")
    assert_same(rows(tmp_path / "merged"), rows(unbroken))
    with pytest.warns(UserWarning, match="lacks a shard"):
        publishing.merge([tmp_path / "shards/1"], tmp_path / "half")


def test_settings_that_differ_become_columns_and_repeats_count_once(evaluate, rows, tmp_path):
    runs = [evaluate(f"system.num_rf={chains}", name=f"run{place}") for place, chains in enumerate((8, 16, 16))]
    publishing.merge(runs, tmp_path / "merged")
    assert rows(tmp_path / "merged") == rows(evaluate("+sweep={system.num_rf:[8,16]}"))


def test_a_sweep_over_groups_merges_into_one_column_for_each(evaluate, rows, tmp_path):
    runs = [
        evaluate(f"channel={channel}", f"method={method}", name=channel + method)
        for channel in ("correlated", "clustered")
        for method in ("rzf", "wmmse")
    ]
    publishing.merge(runs, tmp_path / "merged")
    paired = rows(tmp_path / "merged", metric="sum_rate_difference")
    assert [list(row.items())[7:] for row in paired] == [[("channel", "correlated")], [("channel", "clustered")]]


@pytest.mark.parametrize(
    ("first", "second", "column"),
    [
        ("method.tracker=null", "method.tracker=doppler", "method.tracker"),
        ("+sweep={method.max_iterations:[1,2]}", "+sweep={method.max_iterations:[3,4]}", "method.max_iterations"),
    ],
)
def test_a_methods_setting_merges_into_one_column(first, second, column, evaluate, rows, tmp_path):
    runs = [evaluate(word, "csi.history=4", "mismatch=moving", name=name) for name, word in enumerate((first, second))]
    publishing.merge(runs, tmp_path / "merged")
    merged = rows(tmp_path / "merged", metric="sum_rate")
    assert [row["mean"] for row in merged] == [row["mean"] for run in runs for row in rows(run, metric="sum_rate")]
    assert list(merged[0])[7:] == [column]


def test_a_run_without_chunks_is_missed_aloud(evaluate, tmp_path):
    runs = [evaluate("method=zf", f"system.num_users={users}", name=users) for users in (2, 4)]
    shutil.rmtree(runs[1] / "chunks")
    with pytest.warns(UserWarning, match="lacks a shard, a run"):
        publishing.merge(runs, tmp_path / "merged")


def test_the_documented_slurm_command_requeues_after_a_timeout():
    text = (Path(__file__).parents[2] / "docs/long-runs.md").read_text(encoding="utf-8").replace("\\\n", "")
    (line,) = (line for line in text.splitlines() if line.startswith("python") and "submitit_slurm" in line)
    words = [word for word in line.split() if word.startswith("hydra")]
    shown = processes.run("evaluate.py", *words, "--cfg", "hydra", "-p", "hydra.launcher")
    assert yaml.safe_load(shown.stdout)["max_num_timeout"] > 0 and "resume=true" in line
