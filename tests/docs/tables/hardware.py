"""The tables of results-hardware.md and results-radios.md."""

import itertools
from functools import partial

from tests.docs.tables.stored import find, mean, methods, named, with_margin


def against_robust(run):
    others = [method for method in methods(run) if method != "robust"]
    yield ["Network", "`robust`", *(f"`{method}`" for method in others)]
    for architecture, words in {"full": "chains", "subarray": "sub-arrays"}.items():
        for chains in (8, 16, 32):
            where = {"architecture": architecture, "num_rf": chains}
            differences = (with_margin(find(run, method, "sum_rate_difference", **where), 1) for method in others)
            yield [f"{chains} {words}", with_margin(find(run, "robust", **where), 1), *differences]


def wideband_umi():
    return against_robust("wideband_umi")


def wideband_umi_pilots():
    return against_robust("wideband_umi_pilots")


def delays():
    run, others = "delays_lines", ("proposed", "dpp", "sohrabi_yu", "digital")
    yield ["Lines for each chain", "`robust`", *(f"`{x}`" for x in others), "`robust`, bit/s/Hz per watt"]
    for lines in (0, 2, 4, 8, 16, 32):
        row = partial(find, run, num_delays=lines)
        leads = (with_margin(row(x, "sum_rate_difference"), 1) for x in others)
        yield [str(lines), with_margin(row("robust"), 1), *leads, mean(row("robust", "energy_efficiency"))]


def power_limits():
    run = "power_limits"
    yield ["`system.power_limit`", *map(named, methods(run))]
    for limit in ("total", "user", "antenna"):
        yield [f"`{limit}`", *(with_margin(find(run, x, power_limit=limit), 1) for x in methods(run))]


def near_field():
    yield ["NMSE in dB", "`paths`, plane waves", "with rings", "`bayes`, plane waves", "with rings"]
    for run, words in {"near_field": "Users at 5 to 15 m", "near_field_close": "Users at 1.5 to 3 m"}.items():
        settings = itertools.product(("paths", "bayes"), (1000, 1.5))
        rows = (find(run, "rzf", "nmse_db", estimator=x, min_distance_m=metres) for x, metres in settings)
        yield [words, *(with_margin(row, 1) for row in rows)]


ON_A_RADIO = {"robust": "`robust`", "digital": "`digital`", "altmin": "`altmin`", "dbp_rate": "`dbp_rate`"}
ON_A_RADIO |= {"proposed": "`proposed`", "proposed_best": "`proposed` at its best"}
ON_A_RADIO |= {"dlp": "`dlp`", "dlp_best": "`dlp` at its best"}


def refined(method):
    return {"digital": "digital", "dbp_rate": "dbp_refined"}.get(method, f"{method}_refined")


def typical_radio():
    yield [
        "Method",
        "Ideal radio",
        "Difference",
        "Typical radio",
        "Difference",
        "The same, seed 1",
        "With a refining slot",
        "The same, seed 1",
    ]
    for method, name in ON_A_RADIO.items():

        def at(run, metric="sum_rate", label=method):
            return find(f"impairments_{run}", label, metric, snr_db=25)

        cells = [
            with_margin(at("ideal"), 1),
            with_margin(at("ideal", "sum_rate_difference"), 1),
            with_margin(at("typical"), 1),
        ]
        cells += [with_margin(at(run, "sum_rate_difference"), 1) for run in ("typical", "typical_seed1")]
        cells += [with_margin(at(run, label=refined(method)), 1) for run in ("typical", "typical_seed1")]
        yield [name, *cells]


def kept_rate():
    errors = {
        "Shifters, 10°": ("shifters", "phase_deg", 10),
        "Reciprocity, 10°": ("reciprocity", "reciprocity_deg", 10),
    }
    errors |= {"EVM of 0.08": ("amplifiers", "evm", 0.08)}
    yield ["Three slots / with a refining slot", *errors]

    def kept(label, run, key, size):
        ideal, real = (float(find(f"impairments_{run}", label, **{key: value})["mean"]) for value in (0, size))
        return f"{real / ideal:.0%}"

    for method in (x for x in ON_A_RADIO if not x.endswith("_best")):
        yield [ON_A_RADIO[method], *(f"{kept(method, *x)} / {kept(refined(method), *x)}" for x in errors.values())]


TABLES = (wideband_umi, wideband_umi_pilots, delays, power_limits, near_field, typical_radio, kept_rate)
