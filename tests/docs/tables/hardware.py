"""The tables of results-hardware.md and results-radios.md."""

import itertools
from functools import partial

from tests.docs.tables.stored import find, mean, with_margin


def wideband_umi():
    others = ("proposed", "altmin", "pe_altmin", "wmmse")
    yield ["Network", "`robust`", *(f"`{method}`" for method in others)]
    for architecture, words in {"full": "chains", "subarray": "sub-arrays"}.items():
        for chains in (8, 16):
            row = partial(find, "wideband_umi", architecture=architecture, num_rf=chains)
            differences = (with_margin(row(method, "sum_rate_difference"), 1) for method in others)
            yield [f"{chains} {words}", with_margin(row("robust"), 1), *differences]


def delays():
    run, others = "delays_lines", ("proposed", "dpp", "digital")
    yield ["Lines for each chain", "`robust`", *(f"`{x}`" for x in others), "`robust`, bit/s/Hz per watt"]
    for lines in (0, 4, 8):
        row = partial(find, run, num_delays=lines)
        leads = (with_margin(row(x, "sum_rate_difference"), 1) for x in others)
        yield [str(lines), with_margin(row("robust"), 1), *leads, mean(row("robust", "energy_efficiency"))]


def power_limits():
    shown = ("robust", "proposed", "altmin", "digital")
    yield ["`system.power_limit`", *(f"`{x}`" for x in shown)]
    for limit in ("total", "antenna"):
        yield [f"`{limit}`", *(with_margin(find("power_limits", x, power_limit=limit), 1) for x in shown)]


def near_field():
    yield ["Distance", "`paths`, plane waves", "with rings", "`bayes`, plane waves", "with rings"]
    for run, words in {"near_field": "5 to 15 m", "near_field_close": "1.5 to 3 m"}.items():
        settings = itertools.product(("paths", "bayes"), (1000, 1.5))
        rows = (find(run, "rzf", "nmse_db", estimator=x, min_distance_m=metres) for x, metres in settings)
        yield [f"[{words}](results/{run}/results.csv)", *(with_margin(row, 1) for row in rows)]


ON_A_RADIO = {
    "digital": ("`digital`", "Its own"),
    "robust": ("`robust`", "Its own"),
    "altmin": ("`altmin`", "WMMSE"),
    "dbp_rate": ("`dbp_rate`", "WMMSE"),
    "proposed_best": ("`proposed`", "WMMSE"),
    "dlp_best": ("`dlp`", "WMMSE"),
    "proposed": ("`proposed`", "The paper's MMSE"),
    "dlp": ("`dlp`", "Zero forcing"),
}


def refined(method):
    return method if method == "digital" else f"{method.removesuffix('_rate')}_refined"


def typical_radio():
    ideal, typical = (partial(find, f"impairments_{radio}", snr_db=25) for radio in ("ideal", "typical"))
    yield ["Method", "Baseband", "Ideal", "Typical", "Typical, refining slot"]
    for method, words in ON_A_RADIO.items():
        rows = (ideal(method), typical(method), typical(refined(method)))
        yield [*words, *(with_margin(row, 1) for row in rows)]


def kept_rate():
    errors = {
        "Shifters, 10°": ("shifters", "phase_deg", 10),
        "Reciprocity, 10°": ("reciprocity", "reciprocity_deg", 10),
        "EVM of 0.08": ("amplifiers", "evm", 0.08),
    }
    links = (f"[{words}](results/impairments_{run}/results.csv)" for words, (run, _, _) in errors.items())
    yield ["Method", "Baseband", *links]

    def kept(method, run, key, size):
        ideal, real = (float(find(f"impairments_{run}", method, **{key: value})["mean"]) for value in (0, size))
        return f"{real / ideal:.0%}"

    for method, words in ON_A_RADIO.items():
        yield [*words, *(kept(method, *error) for error in errors.values())]


TABLES = (wideband_umi, delays, power_limits, near_field, typical_radio, kept_rate)
