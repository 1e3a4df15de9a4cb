"""Means and medians with 95% intervals. Realisations are the samples, so what clusters in one counts once."""

import math
from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.special import bdtr, betaincinv, ndtri, stdtrit

OUTAGES = ("sinr_outage", "worst_sinr_outage", "null_outage", "bler")
GEOMETRIC = ("geometric_mean_rate", "geometric_mean_ratio")  # these are averaged as logarithms
# Student's factor is 12.7 for two realisations and 4.3 for three, which gives an interval that says nothing.
FEWEST_FOR_INTERVAL = 4
_WITHOUT_SPREAD = ("time_ms", "parameters")  # one value serves a whole batch
_TAIL = 0.025
_GUESSED_BER = 0.5

Values = Float[np.ndarray, " n"]


def mean_and_margin(values: Values) -> tuple[float, float]:
    """The mean, and half its Student-t interval, which is NaN for one value."""
    if len(values) < 2:
        return float(values.mean()), math.nan
    error = values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), float(stdtrit(len(values) - 1, 1 - _TAIL) * error)


def interval(metric: str, values: Values) -> tuple[float, float, float]:
    """The mean and the ends of its interval."""
    if metric in GEOMETRIC:
        level, margin = mean_and_margin(np.log(values))
        if len(values) < FEWEST_FOR_INTERVAL:  # as a factor, the margin would span many powers of ten
            margin = math.nan
        return math.exp(level), math.exp(level - margin), math.exp(level + margin)
    mean, margin = mean_and_margin(values)
    if metric in _WITHOUT_SPREAD:
        return mean, math.nan, math.nan
    if metric.endswith("_db"):
        level = 10 * math.log10(mean)
        margin = 10 / math.log(10) * margin / mean
        return level, level - margin, level + margin
    if metric in OUTAGES:
        return mean, 1 - _largest_share(1 - mean, len(values)), _largest_share(mean, len(values))
    if metric == "ber":
        # Errors cluster most where a realisation is either clean or guessed, and rare guessed ones may not have
        # been drawn at all. The upper end allows for that, and so depends on the number of errors alone.
        high = _GUESSED_BER * _largest_share(mean / _GUESSED_BER, len(values))
        return mean, max(mean - margin, 0), max(high, mean)
    return mean, mean - margin, mean + margin


def median_interval(values: Values) -> tuple[float, float, float]:
    """The median, and the order statistics that hold the true one, for any distribution.

    Under six values there are none, and the ends are NaN.
    """
    ordered = np.sort(values)
    count = len(values)
    rank = _outer_rank(count)
    low, high = (ordered[rank - 1], ordered[-rank]) if rank else (math.nan, math.nan)
    median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return float(median), float(low), float(high)


def quantile_interval(values: Float[np.ndarray, "drops users"], share: float) -> tuple[float, float, float]:
    """A quantile of all users together, with Woodruff's interval: that of the share below it, over the drops."""
    centre = float(np.quantile(values, share))
    _, margin = mean_and_margin((values <= centre).mean(1))
    if math.isnan(margin):
        return centre, margin, margin
    # A few drops can have equal shares by chance, so it is at least the margin of independent users.
    margin = max(margin, ndtri(1 - _TAIL) * math.sqrt(share * (1 - share) / values.size))
    low, high = np.quantile(values, np.clip([share - margin, share + margin], 0, 1))
    return centre, float(low), float(high)


@cache
def _outer_rank(count: int) -> int:
    return int((bdtr(np.arange(count), count, 0.5) <= _TAIL).sum())


def _largest_share(share: float, count: int) -> float:
    """The upper Clopper-Pearson limit, after `share · count` events in `count` trials."""
    if share >= 1:
        return 1.0
    return float(betaincinv(share * count + 1, (1 - share) * count, 1 - _TAIL))
