"""The tables of results.md."""

import itertools
import re
from functools import partial

from tests.docs.tables.stored import find, mean, methods, named, number, read, share, with_ends, with_margin

CLAIMED = ("fig3_sum_rate", "robustness", "fig2_interference", "fig6_ber", "fig1_spacing")


def claims():
    """A verdict stands only if the three seeds agree on it."""
    yield ["Claim", "Setting", "Rule", "Measured", "Verdict"]
    for run in CLAIMED:
        seeds = [read(name, "claims.csv") for name in (run, f"{run}_seed1", f"{run}_seed3")]
        for first, *others in zip(*seeds, strict=True):
            assert all(other["claim"] == first["claim"] for other in others)
            verdicts = [row["verdict"] for row in (first, *others)]
            verdict = f"**{verdicts[0]}**" if len(set(verdicts)) == 1 else f"**inconclusive** ({'; '.join(verdicts)})"
            measured = re.sub(r"(?<![\de])-(?=\d)", "−", first["measured"])
            yield [first["claim"], first["setting"].replace(run, f"`{run}`"), first["rule"], measured, verdict]


def retrained_dlp():
    run = "fig3_retrained_dlp"
    shown = {
        "proposed": "`proposed`",
        "dlp": "`dlp`, shipped weights",
        "dlp_retrained": "`dlp`, trained on this channel",
        "dlp_retrained_paths": "The same, with the path estimator",
    }
    yield ["Sum rate in Fig. 3", "0 dB", "20 dB", "35 dB"]
    for method, words in shown.items():
        yield [words, *(with_margin(find(run, method, snr_db=snr)) for snr in (0, 20, 35))]


def all_methods():
    run = "all_methods"
    yield ["Method", "Sum rate, 10 dB", "Sum rate, 25 dB", "Weakest user", "Streams under 0 dB", "bit/s/Hz per watt"]
    for method in sorted(methods(run), key=lambda x: -float(find(run, x, snr_db=10)["mean"])):
        outage = find(run, method, "sinr_outage", snr_db=10)
        yield [
            named(method),
            *(with_margin(find(run, method, snr_db=snr)) for snr in (10, 25)),
            mean(find(run, method, "min_user_rate", snr_db=10)),
            f"{float(outage['mean']):.1%}" if outage else "",
            mean(find(run, method, "energy_efficiency", snr_db=10)),
        ]


def perfect():
    shown = ("proposed", "robust", "wmmse", "dpc")
    settings = {
        "perfect": "10 dB",
        "perfect_8_chains": "10 dB, `system.num_rf=8`",
        "perfect_continuous": "10 dB, `system.phase_bits=null`",
        "perfect_2_streams": "20 dB, `system.num_streams=2`",
    }
    yield ["Setting", "`proposed`", "`robust`", "`wmmse` (digital)", named("dpc")]
    for run, words in settings.items():
        yield [words, *(with_margin(find(run, method)) for method in shown)]


def sacrifice():
    worst = {"first_user_deg": 0, "inr_db": -10}
    yield [
        "Method",
        *("Worst-case SINR: mean", "median", "draws under −20 dB"),
        *("SINR at 7°: mean", "median", "streams under 0 dB"),
    ]
    for method in ("proposed", "robust", "altmin", "dlp", "dbp_rate"):
        yield [
            named(method),
            mean(find("fig5_worst_case", method, "worst_sinr_db", **worst), 1),
            with_ends(find("fig5_worst_case", method, "median_worst_sinr_db", **worst)),
            share(find("fig5_worst_case", method, "worst_sinr_outage", **worst)),
            mean(find("robustness", method, "sinr_db", max_deg=7), 1),
            with_ends(find("robustness", method, "median_sinr_db", max_deg=7)),
            share(find("robustness", method, "sinr_outage", max_deg=7)),
        ]


def estimators():
    shown = {"proposed": "`paths`", "dlp": "`dlp`", "grid_omp": "`grid_omp`", "lmmse": "`lmmse`"}
    yield ["Estimator", *shown.values()]
    yield ["Mean NMSE in dB", *(with_margin(find("fig7_estimation", x, "nmse_db"), 1) for x in shown)]


def drift_model():
    shown = {"no_drift": "Drift ignored", "zero_rho": "ρ set to 0", "pooled": "`pooled`", "cluster": "`cluster`"}
    yield ["`proposed` at 20 dB", *shown.values()]
    yield ["Change in sum rate", *(with_margin(find("ablation_model", x, "sum_rate_difference")) for x in shown)]


def calibration():
    shown = ("proposed", "robust", "altmin")
    yield ["Sum rate at 10 dB", *map(named, shown)]
    for key, values in {"samples": (0, 2, 4, 16, 256), "scale": (0.25, 0.5, 2, 4)}.items():
        for value in values:
            rows = (find(f"ablation_calibration_{key}", method, **{key: value}) for method in shown)
            yield [f"`known_drift.{key}={value}`", *map(with_margin, rows)]


def prediction():
    run = "prediction"
    yield ["Method", "Last snapshot", "Tracked", "The tracker's gain", "Tracked, less tracked `proposed`"]
    for method in methods(run):
        held, tracked = (find(run, method, tracker=tracker) for tracker in ("null", "doppler"))
        gain = number(float(tracked["mean"]) - float(held["mean"]), 1)
        lead = find(run, method, "sum_rate_difference", tracker="doppler")
        yield [named(method), with_margin(held), with_margin(tracked), gain, with_margin(lead)]


def sounding():
    yield ["Policy", "Chosen on validation draws", "Net rate", "Less the fixed period, paired"]
    for policy, unit in {"fixed period": "steps", "entropy trigger": "nat"}.items():
        chosen, rate, lead = (
            find("tracking", f"proposed, {policy}", metric)
            for metric in ("chosen_value", "net_rate", "net_rate_difference")
        )
        yield [
            policy.capitalize(),
            f"{mean(chosen, 1).removesuffix('.0')} {unit}",
            with_margin(rate),
            with_margin(lead),
        ]


def objectives():
    run = "fairness"
    yield ["Method", "`objective`", "Sum rate", "`Σ ln R_k`", "Weakest user"]
    for method in ("robust", "wmmse"):
        for suffix, objective in {"": "sum_rate", "_fair": "proportional_fair", "_even": "max_min"}.items():
            rows = (find(run, method + suffix, metric) for metric in ("sum_rate", "sum_log_rate", "min_user_rate"))
            yield [named(method), f"`{objective}`", *map(with_margin, rows)]


def unfolded():
    settings = {
        "unfolded": "The default scenario",
        "unfolded_8_chains": "Perfect CSI, 8 chains",
        "unfolded_128": "128 antennas",
        "unfolded_panel": "UMa, perfect CSI, a 4 × 8 dual-polarised panel, 16 subcarriers",
        "unfolded_subarrays": "Perfect CSI, 16 sub-arrays",
    }
    yield ["Setting", "SNR", "`unfolded`", "Best fixed step", "`altmin`", "ms: learned, fixed, `altmin`"]
    for (run, words), snr in itertools.product(settings.items(), (10, 25)):
        row = partial(find, run, snr_db=snr)
        best = max((x for x in methods(run) if x.startswith("step")), key=lambda x: float(row(x)["mean"]))
        leads = (with_margin(row(x, "sum_rate_difference")) for x in (best, "altmin"))
        times = ", ".join(mean(row(x, "time_ms"), 1) for x in ("unfolded", best, "altmin"))
        yield [words if snr == 10 else "", f"{snr} dB", with_margin(row("unfolded")), *leads, times]


TABLES = (
    claims,
    retrained_dlp,
    all_methods,
    perfect,
    sacrifice,
    estimators,
    drift_model,
    calibration,
    prediction,
    sounding,
    objectives,
    unfolded,
)
