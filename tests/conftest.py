import gc
import os

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=20,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
os.environ["OMP_NUM_THREADS"] = "1"  # or a process that a test starts fights the other worker for its core
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them compiles the package again
gc.set_threshold(20_000)


def pytest_collection(session):
    """Under xdist only the workers get here, so they need not wait for the main process to import torch."""
    session.config.pluginmanager.import_plugin("tests.fixtures")


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: "the_papers_suite" not in item.name)


def pytest_collection_finish():
    gc.freeze()  # a full collection would walk all that torch, Lightning and Sionna have imported
