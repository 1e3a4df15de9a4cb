"""The paper's claims, each with its setting and the rule for its verdict."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from precoders.studies.series import Series

TITLE = "Measured values with 95% bootstrap intervals. A claim is reproduced only if its whole interval meets the rule"
_RESAMPLES = 2000
_FEWEST = 30  # realisations below which a bootstrap interval is too narrow
_RIVALS = ("dlp", "dbp")
Estimates = Float[np.ndarray, "... resamples"]  # the measured value first, then its bootstrap copies


class _Data:
    """Means of one experiment's metrics, under the same resampling of its realisations for every method."""

    def __init__(self, series: list[Series], experiment: str) -> None:
        self.series = [item for item in series if item.columns.get("experiment") == experiment]

    def __call__(self, method: str, metric: str, where: dict[str, Any] | None = None) -> Estimates:
        """One line for each matching point. `LookupError` if there is none."""
        found = [
            item
            for item in self.series
            if (item.method, item.metric) == (method, metric) and (where or {}).items() <= item.columns.items()
        ]
        if not found or any(len(item.numbers) < 2 or np.isnan(item.values).all() for item in found):
            raise LookupError(method, metric)
        means = []
        for item in found:
            values, counts = item.values[:, 0], _resampling(len(item.numbers))
            means.append(counts @ np.nan_to_num(values) / np.maximum(counts @ ~np.isnan(values), 1))
        return np.array(means)


def _resampling(count: int) -> Int[np.ndarray, "resamples count"]:
    drawn = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    return np.vstack([np.ones(count, int), drawn])


@dataclass(frozen=True)
class _Quantity:
    """A measured value, and the level that it has to stay above or below."""

    name: str
    estimates: Estimates
    form: str
    above: float = -np.inf
    below: float = np.inf

    @property
    def ends(self) -> tuple[float, float]:
        low, high = np.quantile(self.estimates[1:], [0.025, 0.975])
        return low, high

    def text(self) -> str:
        value, low, high = (self.form.format(x) for x in (self.estimates[0], *self.ends))
        return f"{self.name} {value} ({low} to {high})".strip()


@dataclass(frozen=True)
class _Claim:
    claim: str
    experiment: str
    setting: str
    rule: str
    measure: Callable[[_Data], list[_Quantity]]
    testable: bool = True


def _db(ratio: Estimates) -> Estimates:
    return 10 * np.log10(np.maximum(ratio, 1e-30))


def _lead(value: Callable[[str], Estimates], claimed: float) -> list[_Quantity]:
    rival = max(_RIVALS, key=lambda method: value(method)[0])
    return [_Quantity(f"over {rival}", value("proposed") / value(rival) - 1, "{:+.1%}", above=claimed)]


def _sum_rate(data: _Data) -> list[_Quantity]:
    return _lead(lambda method: data(method, "sum_rate").mean(0), 0.1831)


def _robustness(data: _Data) -> list[_Quantity]:
    def kept(method: str) -> Estimates:
        return (
            data(method, "sum_rate", {"mismatch.max_deg": 7})[0] / data(method, "sum_rate", {"mismatch.max_deg": 0})[0]
        )

    return _lead(kept, 0.1147)


def _interference(data: _Data, method: str) -> Estimates:
    return _db(data(method, "interference_db").max(0))


def _levels(data: _Data) -> list[_Quantity]:
    return [_Quantity(method, _interference(data, method), "{:.1f} dB") for method in ("proposed", *_RIVALS)]


def _margins(data: _Data) -> list[_Quantity]:
    margins = {"dlp": 5.4, "dbp": 9.5}
    own = _interference(data, "proposed")
    return [
        _Quantity(f"below {rival}", _interference(data, rival) - own, "{:.1f} dB", above=gap)
        for rival, gap in margins.items()
    ]


def _peak(data: _Data, method: str) -> Estimates:
    return data(method, "sum_rate").max(0)


def _peak_ratios(data: _Data) -> list[_Quantity]:
    ratios = {"dlp": 0.8, "dbp": 0.7}
    return [
        _Quantity(rival, _peak(data, rival) / _peak(data, "proposed"), "{:.2f}", below=ratio)
        for rival, ratio in ratios.items()
    ]


def _ber(data: _Data) -> list[_Quantity]:
    rates = data("proposed", "ber")
    # With no error at all the bootstrap is a point at 0, which bounds nothing.
    limit = 1e-6 if rates.any() else -np.inf
    return [_Quantity("worst", rates.max(0), "{:.1e}", below=limit), _Quantity("best", rates.min(0), "{:.1e}")]


def _spaced(data: _Data, metric: str, spacing: float) -> Estimates:
    return data("proposed", metric, {"system.spacing": spacing})[0]


def _against(data: _Data, spacing: float, others: tuple[float, ...], **limit: float) -> list[_Quantity]:
    names = {"side lobes": "side_lobe_db", "gain in the nulls": "null_depth_db"}
    best = {name: np.min([_spaced(data, metric, other) for other in others], 0) for name, metric in names.items()}
    return [
        _Quantity(name, _db(_spaced(data, metric, spacing)) - _db(best[name]), "{:+.1f} dB", **limit)
        for name, metric in names.items()
    ]


def _narrowing(data: _Data) -> list[_Quantity]:
    return [
        _Quantity("ratio", _spaced(data, "beamwidth_deg", 1.5) / _spaced(data, "beamwidth_deg", 1.0), "{:.2f}", below=1)
    ]


def _splitting(data: _Data) -> list[_Quantity]:
    return [_Quantity(f"at {d:g}λ", 1 + _spaced(data, "grating_lobes", d), "{:.1f}", above=2.5) for d in (1.5, 2.0)]


_RATE = "three interferers, mean over 0 to 35 dB; DLP trained on the default channel"
_DISTANCE = "highest mean over the distances, relative to the power budget; DLP trained on the default channel"
_PATTERN = "line of sight, perfect CSI, the beam to 8°"
_CLAIMS = (
    _Claim("Sum rate 18.31% higher", "fig3_sum_rate", _RATE, "at least +18.31% over the better baseline", _sum_rate),
    _Claim(
        "Robustness 11.47% higher",
        "robustness",
        "share of the rate at Δθ = 0 that is kept at 7°, 20 dB",
        "at least +11.47% over the better baseline",
        _robustness,
    ),
    _Claim(
        "Interference of −33.6, −28.2 and −24.1 dB",
        "fig2_interference",
        _DISTANCE,
        "none: the paper gives no reference level",
        _levels,
        testable=False,
    ),
    _Claim(
        "Interference 5.4 dB below DLP and 9.5 dB below DBP",
        "fig2_interference",
        _DISTANCE,
        "both margins at least that",
        _margins,
    ),
    _Claim(
        "Peak rates of 1 : 0.8 : 0.7",
        "fig3_sum_rate",
        "highest mean over the SNRs, relative to proposed",
        "DLP at most 0.8 and DBP at most 0.7",
        _peak_ratios,
    ),
    _Claim(
        "A peak rate of 1 Gbit/s",
        "fig3_sum_rate",
        "highest mean over the SNRs, in bit/s/Hz",
        "none: the paper gives no bandwidth",
        lambda data: [_Quantity("", _peak(data, "proposed"), "{:.1f}")],
        testable=False,
    ),
    _Claim(
        "BER at most 1e-6 at 5° to 12°",
        "fig6_ber",
        "uncoded QPSK, 30 dB, 2 to 16 beams",
        "the worst point at most 1e-6",
        _ber,
    ),
    _Claim(
        "Below λ/4, higher side lobes and shallower nulls",
        "fig1_spacing",
        f"{_PATTERN}; 0.2λ against 0.5λ",
        "both above 0 dB",
        lambda data: _against(data, 0.2, (0.5,), above=0),
    ),
    _Claim(
        "Beyond λ, a narrower main lobe",
        "fig1_spacing",
        f"{_PATTERN}; beamwidth at 1.5λ over that at λ",
        "below 1",
        _narrowing,
    ),
    _Claim(
        "At 1.5λ and 2λ the main lobe splits in three",
        "fig1_spacing",
        f"{_PATTERN}; main and grating lobes",
        "three or more, rounded, at both",
        _splitting,
    ),
    _Claim(
        "0.3λ has the lowest side lobes and deepest nulls",
        "fig1_spacing",
        f"{_PATTERN}; 0.3λ against the best other spacing",
        "both below 0 dB",
        lambda data: _against(data, 0.3, (0.2, 0.5, 1.0, 1.5, 2.0), below=0),
    ),
)


def judge(series: list[Series]) -> list[list[str]]:
    """The claims table with its header, for the claims whose experiments are in `series`; empty if none is."""
    lines = []
    for claim in _CLAIMS:
        data = _Data(series, claim.experiment)
        if not data.series:
            continue
        try:
            quantities = claim.measure(data)
        except LookupError:
            warnings.warn(f"{claim.experiment} lacks the methods, points or realisations for a verdict", stacklevel=1)
            continue
        met = all(quantity.above <= quantity.ends[0] and quantity.ends[1] <= quantity.below for quantity in quantities)
        verdict = "not testable as stated" if not claim.testable else "reproduced" if met else "not reproduced"
        if claim.testable and min(len(item.numbers) for item in data.series) < _FEWEST:
            verdict += f" (provisional: under {_FEWEST} realisations)"
        measured = "; ".join(quantity.text() for quantity in quantities)
        lines.append([claim.claim, f"{claim.experiment}: {claim.setting}", claim.rule, measured, verdict])
    return [["claim", "setting", "rule", "measured", "verdict"], *lines] if lines else []
