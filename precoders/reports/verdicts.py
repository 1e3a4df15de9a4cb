"""How a claim is judged: bootstrap intervals against a rule, once for each setting that was run."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from precoders.results.rows import show
from precoders.studies.series import Series

TITLE = (
    "Measured values with 95% intervals. A claim is reproduced if every interval meets its rule, not reproduced "
    "if one lies wholly outside, and otherwise inconclusive"
)
HEADER = ["claim", "setting", "rule", "measured", "verdict"]
_RESAMPLES = 2000
_FEWEST = 30  # realisations below which a bootstrap interval is too narrow
Estimates = Float[np.ndarray, "... resamples"]  # the measured value first, then its bootstrap copies


class Data:
    """The metrics at one setting, under the same resampling of the realisations for every method."""

    def __init__(self, series: list[Series]) -> None:
        self.series = series
        self.methods = {item.method for item in series}

    def values(self, method: str, metric: str, where: dict[str, Any] | None = None) -> list[Float[np.ndarray, " n"]]:
        """Each realisation's value, for each matching point. `LookupError` if there is none."""
        found = [
            item.values[:, 0]
            for item in self.series
            if (item.method, item.metric) == (method, metric) and (where or {}).items() <= item.columns.items()
        ]
        if not found or any(len(values) < 2 or np.isnan(values).all() for values in found):
            raise LookupError(method, metric)
        return found

    def mean(self, method: str, metric: str, where: dict[str, Any] | None = None) -> Estimates:
        """One line for each matching point."""
        return _resampled(np.nanmean, self.values(method, metric, where))

    def median(self, method: str, metric: str, where: dict[str, Any] | None = None) -> Estimates:
        """One line for each matching point."""
        return _resampled(np.nanmedian, self.values(method, metric, where))


def _resampled(statistic: Callable[..., np.ndarray], points: list[Float[np.ndarray, " n"]]) -> Estimates:
    lines = []
    for values in points:
        with warnings.catch_warnings(action="ignore"):  # a resample may hold undefined values alone
            line = np.concatenate([statistic(values[part], 1) for part in np.array_split(_picks(len(values)), 20)])
        lines.append(np.where(np.isnan(line), line[0], line))
    return np.array(lines)


@cache
def _picks(count: int) -> Int[np.ndarray, "resamples count"]:
    drawn = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count), dtype=np.int32)
    return np.vstack([np.arange(count, dtype=np.int32), drawn])


@dataclass(frozen=True)
class Quantity:
    """A measured value with its interval, and the levels that it has to stay above and below."""

    name: str
    value: float
    low: float
    high: float
    form: str
    above: float = -np.inf
    below: float = np.inf

    @classmethod
    def of(cls, name: str, estimates: Estimates, form: str, **levels: float) -> "Quantity":
        """With the bootstrap's percentile interval."""
        low, high = np.quantile(estimates[1:], [0.025, 0.975])
        return cls(name, estimates[0], low, high, form, **levels)

    def text(self) -> str:
        value, low, high = (self.form.format(x) for x in (self.value, self.low, self.high))
        return f"{self.name} {value} ({low} to {high})".strip()


@dataclass(frozen=True)
class Claim:
    """A statement of the paper, and how it is measured.

    Attributes:
        axes: The columns that `measure` runs over. Each value of any other column gets its own verdict.
        optional: A method without which the claim is left out silently, as it repeats another claim.
    """

    claim: str
    experiment: str
    axes: tuple[str, ...]
    setting: str
    rule: str
    measure: Callable[[Data], list[Quantity]]
    testable: bool = True
    optional: str | None = None


def verdict(quantities: list[Quantity]) -> str:
    """Whether the intervals meet their rules."""
    if any(item.high < item.above or item.low > item.below for item in quantities):
        return "not reproduced"
    if all(item.above <= item.low and item.high <= item.below for item in quantities):
        return "reproduced"
    return "inconclusive"


def judge(claims: Sequence[Claim], series: list[Series], overrides: Sequence[str] = ()) -> list[list[str]]:
    """The table with its header, for the claims whose experiments are in `series`; empty if none is."""
    lines = []
    for claim in claims:
        for varied, data in _settings(claim, series):
            if claim.optional and claim.optional not in data.methods:
                continue
            try:
                quantities = claim.measure(data)
            except LookupError:
                message = f"{claim.experiment} lacks the methods, metrics, points or realisations for a verdict"
                warnings.warn(message, stacklevel=1)
                continue
            found = verdict(quantities) if claim.testable else "not testable as stated"
            if claim.testable and min(len(item.numbers) for item in data.series) < _FEWEST:
                found += f" (provisional: under {_FEWEST} realisations)"
            changes = " ".join([*overrides, *varied])
            setting = f"{claim.experiment}: {claim.setting}" + (f"; but with {changes}" if changes else "")
            measured = "; ".join(quantity.text() for quantity in quantities)
            lines.append([claim.claim, setting, claim.rule, measured, found])
    return [HEADER, *lines] if lines else []


def _settings(claim: Claim, series: list[Series]) -> Iterator[tuple[list[str], Data]]:
    """The claim's data, apart for each combination of the columns that it does not run over."""
    own = [item for item in series if item.columns.get("experiment") == claim.experiment]
    names = dict.fromkeys(name for item in own for name in item.columns if name not in claim.axes)
    varied = [name for name in names if len({show(item.columns.get(name)) for item in own}) > 1]
    groups = defaultdict(list)
    for item in own:
        groups[tuple(f"{name}={show(item.columns.get(name))}" for name in varied)].append(item)
    for words, members in groups.items():
        yield list(words), Data(members)
