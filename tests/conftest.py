import csv
import gc
import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from precoders.harness import evaluation, training
from precoders.harness.composition import composed, hydra_session

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the tensors are small, and some tests start processes of their own
os.environ["OMP_NUM_THREADS"] = "1"  # for those too, which would otherwise fight the other worker for its core
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them compiles the package again

ROOT = Path(__file__).parents[1]


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: "the_papers_suite" not in item.name)


def pytest_collection_finish():
    gc.freeze()  # a full collection would walk all that torch, Lightning and Sionna have imported
    gc.set_threshold(20_000)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def evaluate(tmp_path):
    """Runs the real configs in this process, and returns the output folder."""

    def run(*overrides, name="run", figures=False):
        words = [
            "num_realizations=6",
            "snr_db=[10]",
            "progress=false",
            *([] if figures else ["figures=[]"]),
            *overrides,
        ]
        with hydra_session():
            evaluation.evaluate(*composed("evaluate", words), words, tmp_path / str(name))
        return tmp_path / str(name)

    return run


@pytest.fixture
def train(tmp_path):
    def run(*overrides, name="trained"):
        with hydra_session():
            training.train(*composed("train", overrides), tmp_path / name, overrides)
        return tmp_path / name

    return run


@pytest.fixture
def command():
    """The words that start one of the two scripts in a new interpreter. `processes.run` is quicker."""
    return lambda script, *words: [sys.executable, str(ROOT / script), *map(str, words)]


@pytest.fixture
def rows():
    """The rows of a run's results.csv that match, without the times."""

    def read(folder, **wanted):
        with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
            return [row for row in csv.DictReader(file) if row["metric"] != "time_ms" and wanted.items() <= row.items()]

    return read
