import csv
import sys
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from hypothesis import HealthCheck, settings
from omegaconf import OmegaConf

from precoders.harness import evaluation, schema, training
from precoders.harness.cli import CONFIG_DIR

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

ROOT = Path(__file__).parents[1]


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def _composed(name, overrides):
    config = compose(name, list(overrides), return_hydra_config=True)
    return OmegaConf.masked_copy(config, [key for key in config if key != "hydra"]), dict(config.hydra.runtime.choices)


@pytest.fixture
def evaluate(tmp_path):
    """Runs the real configs in this process, and returns the output folder."""

    def run(*overrides, name="run", figures=False):
        schema.register()
        words = [
            "num_realizations=6",
            "snr_db=[10]",
            "progress=false",
            *([] if figures else ["figures=[]"]),
            *overrides,
        ]
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            evaluation.evaluate(*_composed("evaluate", words), words, tmp_path / str(name))
        return tmp_path / str(name)

    return run


@pytest.fixture
def train(tmp_path):
    def run(*overrides, name="trained"):
        schema.register()
        with initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            training.train(*_composed("train", overrides), tmp_path / name, overrides)
        return tmp_path / name

    return run


@pytest.fixture
def command():
    """The words that start one of the two scripts."""
    return lambda script, *words: [sys.executable, str(ROOT / script), *map(str, words)]


@pytest.fixture
def rows():
    """The rows of a run's results.csv that match, without the times."""

    def read(folder, **wanted):
        with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
            return [row for row in csv.DictReader(file) if row["metric"] != "time_ms" and wanted.items() <= row.items()]

    return read
