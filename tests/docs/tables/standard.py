"""The tables of results-3gpp.md and the README."""

import itertools
from functools import partial

from tests.docs.tables.stored import by_last_part, find, mean, methods, named, number, rate, signed, with_margin

STANDARD = {
    "Line, one sounding": ("standard_line", {}),
    "Line, 7 soundings, still": ("standard_line_moving", {"speed_kmh": 0}),
    "Line, 7 soundings, 30 km/h": ("standard_line_moving", {"speed_kmh": 30}),
    "Panel, one sounding": ("standard_panel", {}),
    "Panel, 7 soundings, still": ("standard_panel_moving", {"speed_kmh": 0}),
    "Panel, 7 soundings, 30 km/h": ("standard_panel_moving", {"speed_kmh": 30}),
}
ARRAYS = {"standard_line": "Line", "standard_panel": "Panel"}
DESIGNS = ("random", "orthogonal", "sweep", "site", "adaptive")
MODELS = {"uma": "UMa", "umi": "UMi", "cdl_c": "CDL-C", "cdl_d": "CDL-D"}
BASELINES = ("proposed", "altmin", "unfolded", "dlp", "codebook", "wmmse")
HEADLINE = {
    "digital": "`digital`, with a chain for each antenna",
    "robust": "`robust`, ours",
    "proposed": "`proposed`, the paper's",
    "altmin": "`altmin`, a classical baseline",
    "unfolded": "`unfolded`, a learned baseline",
    "dlp": "`dlp`",
    "dbp_rate": "`dbp_rate`, DBP for the sum rate",
}
TWO_SEEDS = ("standard_line", "standard_line_adaptive")


def headline():
    """A 3GPP column has a method as published, and at its best."""
    columns = itertools.product(("3GPP line", "3GPP panel"), ("as published", "at its best"))
    yield ["Method", "The paper's scenario", *map(", ".join, columns)]
    over_models = partial(mean_of_models, snr_db=10)
    for method, words in HEADLINE.items():
        rates = []
        for run in () if method == "dbp_rate" else ARRAYS:
            runs = (run, f"{run}_adaptive")
            best = over_models(at_its_best, runs, method) if method in BASELINES else over_models(rate, runs[1], method)
            rates += [f"{over_models(rate, run, method):.1f}", f"{best:.1f}"]
        yield [words, mean(find("all_methods", method, snr_db=10), 1), *(rates or [""] * 4)]


def at_its_best(runs, baseline, **where):
    """The highest rate of the baseline's variants in these runs, which have the same channels."""
    return max(rate(run, x, **where) for run in runs for x in methods(run) if x.partition("_")[0] == baseline)


def mean_of_models(measure, *arguments, **where):
    return sum(measure(*arguments, model=model, **where) for model in MODELS) / len(MODELS)


def standard_headline():
    yield ["bit/s/Hz at 10 dB", "`digital` (the limit)", "`robust`", *map(named, BASELINES)]
    for words, (run, where) in STANDARD.items():
        over_models = partial(mean_of_models, snr_db=10, **where)
        both = (run, f"{run}_adaptive")
        pairs = (f"{over_models(rate, run, x):.1f} / {over_models(at_its_best, both, x):.1f}" for x in BASELINES)
        ours = " / ".join(f"{over_models(rate, x, 'robust'):.1f}" for x in both)
        yield [words, f"{over_models(rate, both[1], 'digital'):.1f}", ours, *pairs]


def against_baselines(runs, **where):
    """The rate of `robust` in the last run, and the differences from it. The first run has the published methods."""
    ours = rate(runs[-1], "robust", **where)
    pairs = (
        f"{signed(rate(runs[0], x, **where) - ours)} / {signed(at_its_best(runs, x, **where) - ours)}"
        for x in BASELINES
    )
    return [
        with_margin(find(runs[-1], "robust", **where), 1),
        signed(rate(runs[-1], "digital", **where) - ours),
        *pairs,
    ]


def standard(snr):
    yield [f"At {snr} dB", "Channel", "`robust`", "`digital`", *map(named, BASELINES)]
    for (words, (run, where)), (model, name) in itertools.product(STANDARD.items(), MODELS.items()):
        yield [words, name, *against_baselines((run, f"{run}_adaptive"), model=model, snr_db=snr, **where)]


def standard_10():
    return standard(10)


def standard_25():
    return standard(25)


def standard_releases():
    yield ["UMa, random pilots", "SNR", "Release", "`robust`", "`digital`", *map(named, BASELINES)]
    for (run, words), snr in itertools.product(ARRAYS.items(), (10, 25)):
        for release, suffix in {"19.2": "", "16.1": "_release16"}.items():
            yield [words, f"{snr} dB", release, *against_baselines([run + suffix], model="uma", snr_db=snr)]


def standard_steps():
    steps = {
        "`altmin`": ("", "altmin"),
        "With `bayes`": ("", "altmin_bayes"),
        "The design of `robust`": ("", "robust_white"),
        "The error covariance": ("", "robust"),
        "Adaptive pilots": ("_adaptive", "robust_bayes"),
        "The learned prior": ("_adaptive", "robust"),
        "Left to `digital`": ("_adaptive", "digital"),
    }
    yield ["Array", "SNR", *steps]
    for (run, words), snr in itertools.product(ARRAYS.items(), (10, 25)):
        rates = [mean_of_models(rate, run + suffix, method, snr_db=snr) for suffix, method in steps.values()]
        gains = (signed(after - before) for before, after in itertools.pairwise(rates))
        yield [words, f"{snr} dB", number(rates[0], 1), *gains]


def standard_not_ahead():
    """Every hybrid's case whose paired interval is not wholly below zero on each seed that was run."""
    yield ["Method", "Setting", "Pilots", "Channel", "SNR", "Less `robust`, seed 0", "seed 1"]
    cases = itertools.product(STANDARD.items(), ("adaptive", "random"), MODELS.items(), (10, 25))
    for (words, (run, where)), pilots, (model, name), snr in cases:
        run += "_adaptive" if pilots == "adaptive" else ""
        for method in (x for x in methods(run) if not x.startswith(("robust", "digital", "wmmse"))):
            lead = partial(find, method=method, metric="sum_rate_difference", model=model, snr_db=snr, **where)
            rows = [lead(run), lead(f"{run}_seed1") if run in TWO_SEEDS else None]
            if any(float(row["ci_high"]) >= 0 for row in rows if row):
                yield [f"`{method}`", words, pilots, name, f"{snr} dB", *map(with_margin, rows)]


def true_and_stated(run, method, **where):
    return " / ".join(mean(find(run, method, metric, **where), 1) for metric in ("nmse_db", "stated_nmse_db"))


def standard_errors():
    yield ["NMSE in dB", "Channel", "`paths`", "`dlp`", "`bayes`", "`bayes`, adaptive", "`learned`, adaptive"]
    for (run, words), (model, name) in itertools.product(ARRAYS.items(), MODELS.items()):
        where = {"model": model, "snr_db": 10}
        white = (mean(find(run, x, "nmse_db", **where), 1) for x in ("proposed", "dlp"))
        beliefs = ((run, "robust"), (f"{run}_adaptive", "robust_bayes"), (f"{run}_adaptive", "robust"))
        yield [words, name, *white, *(true_and_stated(*belief, **where) for belief in beliefs)]


def estimators_uma():
    shown = ("learned", "bayes", "gmm", "paths", "music", "esprit", "grid_omp", "lmmse")
    yield ["Estimator", *(f"`{name}`" for name in shown)]
    for words, metric, design in (
        ("NMSE in dB", "nmse_db", "orthogonal"),
        ("The same from random pilots", "nmse_db", "random"),
        ("`wmmse` at 25 dB", "sum_rate", "orthogonal"),
    ):
        yield [words, *(with_margin(find("estimators", "wmmse", metric, estimator=x, design=design), 1) for x in shown)]


def transfer():
    cases = {
        "UMa, as in training": ("estimators_transfer", {"model": "uma"}),
        "CDL-C, as in training": ("estimators_transfer", {"model": "cdl_c"}),
        **{f"CDL-{x.upper()}": ("estimators_transfer", {"model": f"cdl_{x}"}) for x in "abe"},
        "UMa, release 16.1": ("transfer_release16", {}),
        "UMa, 16 antennas on 4 chains": ("transfer_short", {}),
        "UMa, the panel, 8 subcarriers": ("transfer_panel", {}),
        "`rayleigh`": ("transfer_rayleigh", {}),
        "Munich, ray-traced": ("transfer_munich", {}),
        "New York, ray-traced": ("transfer_deepmimo", {}),
    }
    yield ["Channel", "NMSE: `bayes`", "`learned`", "`gmm`", "Rate: `bayes`", "`learned`", "`gmm`"]
    for words, (run, where) in cases.items():
        errors = (mean(find(run, x, "nmse_db", **where), 1) for x in ("robust", "learned", "gmm"))
        leads = (with_margin(find(run, x, "sum_rate_difference", **where), 1) for x in ("learned", "gmm"))
        yield [words, *errors, mean(find(run, "robust", **where), 1), *leads]


def slots():
    yield ["Best net rate at 25 dB", "Coherence", *(f"`{design}`" for design in DESIGNS)]
    for run, words in {"sounding_line": "64 antennas, 16 chains", "sounding_large": "256 antennas, 8 chains"}.items():
        for uses in ("300", "3000"):
            wanted = {"metric": "net_rate_by_coherence", "snr_db": "25", "coherence": uses}
            rows = [row for row in by_last_part(run) if wanted.items() <= row.items()]
            best = (max((x for x in rows if x["design"] == y), key=lambda x: float(x["mean"])) for y in DESIGNS)
            yield [words, uses, *(f"{with_margin(row, 1)} ({row['num_slots']})" for row in best)]


TABLES = (
    headline,
    standard_headline,
    standard_10,
    standard_25,
    standard_releases,
    standard_steps,
    standard_not_ahead,
    standard_errors,
    estimators_uma,
    transfer,
    slots,
)
