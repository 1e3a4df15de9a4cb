"""Reading the results in docs/results, and writing their numbers."""

import csv
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[3]
RESULTS = ROOT / "docs/results"
NOTES = {"dbp": "for efficiency", "dbp_rate": "for sum rate", "dpc": "bound"}
NOTES |= dict.fromkeys(("wmmse", "rzf", "zf", "mrt"), "digital, hybrid pilots")


@cache
def read(run, name="results.csv"):
    with (RESULTS / run / name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@cache
def by_last_part(run):
    return [{key.rpartition(".")[2]: cell for key, cell in row.items()} for row in read(run)]


def find(run, method, metric="sum_rate", **where):
    """The one matching row, or `None`. A column is named by its last part."""
    wanted = {"method": method, "metric": metric} | {key: str(value) for key, value in where.items()}
    found = [row for row in by_last_part(run) if wanted.items() <= row.items()]
    assert len(found) <= 1, (run, wanted)
    return found[0] if found else None


def number(value, digits):
    return f"{float(value):.{digits}f}".replace("-", "−")


def mean(row, digits=2):
    return number(row["mean"], digits) if row else ""


def with_margin(row, digits=2):
    return f"{mean(row, digits)} ± {number(float(row['ci_high']) - float(row['mean']), digits)}" if row else ""


def with_ends(row, digits=1):
    return f"{mean(row, digits)} ({number(row['ci_low'], digits)} to {number(row['ci_high'], digits)})"


def share(row):
    return f"{float(row['mean']):.0%}"


def named(method):
    return f"`{method}` ({NOTES[method]})" if method in NOTES else f"`{method}`"


def methods(run):
    return list(dict.fromkeys(row["method"] for row in read(run)))


def rate(run, method, **where):
    return float(find(run, method, **where)["mean"])


def signed(value):
    return f"{value:+.1f}".replace("-", "−")
