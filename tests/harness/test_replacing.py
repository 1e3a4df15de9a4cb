"""With `overwrite=true`, the old run stays until the new one is complete."""

import pytest

import precoders as p
from precoders import runs
from precoders.reports import publishing
from precoders.studies.snapshot import SnapshotStudy
from tests.cell.helpers import values

SMALL = "system.num_tx=8 system.num_rf=2 system.num_users=2 method=zf snr_db=10 progress=false figures=[]"
NEW = "seed=1 num_realizations=4 chunk_size=2 save_tensors=true"


def contents(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def old(tmp_path):
    return runs.evaluate(SMALL, f"num_realizations=3 save_tensors=true output_dir={tmp_path / 'run'}")


@pytest.fixture
def stopped(old, monkeypatch):
    """The old run's files, after a replacement was stopped in its second chunk."""
    before, run = contents(old.folder), SnapshotStudy.run

    def until_stopped(self, start, stop, save):
        if start:
            raise KeyboardInterrupt
        return run(self, start, stop, save)

    with monkeypatch.context() as patch:
        patch.setattr(SnapshotStudy, "run", until_stopped)
        with pytest.raises(KeyboardInterrupt):
            runs.evaluate(SMALL, NEW, f"overwrite=true output_dir={old.folder}")
    return before


@pytest.mark.parametrize("words", ["study=cell probe=cost", "study=cell probe=cost num_shards=2", "system.num_users=0"])
def test_a_refused_run_leaves_the_folder_as_it_was(old, words):
    before = contents(old.folder)
    with pytest.raises(p.InputError):
        runs.evaluate(SMALL, words, f"overwrite=true output_dir={old.folder}")
    assert contents(old.folder) == before


def test_so_does_a_shard_without_work(old):
    before = contents(old.folder)
    with pytest.warns(UserWarning, match="the earlier run in .* stays"):
        runs.evaluate(SMALL, f"num_realizations=2 shard=1 num_shards=2 overwrite=true output_dir={old.folder}")
    assert contents(old.folder) == before


@pytest.mark.parametrize("goes_on", ["resume=true", "overwrite=true", "requeued"])
def test_a_stopped_replacement_keeps_the_old_run_and_can_be_finished(old, stopped, goes_on, tmp_path, monkeypatch):
    assert stopped.items() <= contents(old.folder).items()
    whole = runs.evaluate(SMALL, NEW, f"output_dir={tmp_path / 'whole'}")
    if goes_on == "requeued":
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    new = runs.evaluate(SMALL, NEW, goes_on.replace("requeued", "overwrite=true"), f"output_dir={old.folder}")
    assert list(values(new, "sum_rate")) == list(values(whole, "sum_rate"))
    names = [{path for path in contents(run.folder) if "tfevents" not in path.name} for run in (new, whole)]
    assert names[0] == names[1]


def test_the_old_run_can_still_be_merged_and_resumed(old, stopped, tmp_path):
    publishing.merge([old.folder], tmp_path / "merged")
    assert list(values(runs.load(tmp_path / "merged"), "sum_rate")) == list(values(old, "sum_rate"))
    grown = runs.evaluate(SMALL, f"num_realizations=5 save_tensors=true resume=true output_dir={old.folder}")
    assert len(values(grown, "sum_rate")) == 5
