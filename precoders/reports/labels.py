"""How metrics, settings and methods look in figures and tables."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from matplotlib.ticker import EngFormatter

from precoders.results.rows import show

_LABELS = {
    "sum_rate": "Sum rate (bit/s/Hz)",
    "sum_rate_difference": "Difference in sum rate (bit/s/Hz)",
    "net_rate": "Net rate (bit/s/Hz)",
    "min_user_rate": "Weakest user (bit/s/Hz)",
    "sinr_db": "Mean SINR (dB)",
    "median_sinr_db": "Median stream SINR (dB)",
    "sinr_outage": "Share of streams in outage",
    "median_worst_sinr_db": "Median worst-case SINR (dB)",
    "worst_sinr_outage": "Share of draws in outage",
    "median_interference_db": "Median interference (dB of budget)",
    "median_pattern_db": "Median gain (dB of the peak)",
    "median_side_lobe_db": "Median side-lobe level (dB)",
    "median_null_depth_db": "Median gain to others (dB)",
    "median_beam_gain_db": "Median gain to own user (dB)",
    "null_outage": "Share with shallow nulls",
    "main_lobes": "Lobes within 3 dB of the peak",
    "calibration.samples": "Calibration samples",
    "calibration.scale": "Scale of the calibration samples",
    "method.tracker": "Tracker",
    "worst_sinr_db": "Worst-case SINR (dB)",
    "interference_db": "Mean interference (dB of the budget)",
    "energy_efficiency": "Efficiency (bit/s/Hz/W)",
    "nmse_db": "NMSE (dB)",
    "stated_nmse_db": "NMSE as stated (dB)",
    "prediction_nmse_db": "NMSE at transmission (dB)",
    "joint_entropy": "Joint entropy (nat)",
    "time_ms": "Time (ms)",
    "ber": "Bit error rate",
    "error_cdf": "Share of users",
    "pattern_db": "Mean gain (dB of the peak)",
    "beamwidth_deg": "Half-power beamwidth (°)",
    "side_lobe_db": "Side-lobe level (dB)",
    "null_depth_db": "Gain towards other users (dB)",
    "grating_lobes": "Grating lobes",
    "candidate_soundings": "Soundings of a user per step",
    "candidate_net_rate": "Net rate (bit/s/Hz)",
    "net_rate_difference": "Paired difference (bit/s/Hz)",
    "estimator": "Estimator",
    "tracker": "Tracker",
    "channel.model": "Channel",
    "method.estimator": "Estimator",
    "snr_db": "SNR (dB)",
    "inr_db": "INR (dB)",
    "angle_deg": "Angle (°)",
    "threshold_db": "NMSE (dB)",
    "system.spacing": "Spacing (λ)",
    "system.num_users": "Users",
    "system.num_rf": "RF chains",
    "system.architecture": "Architecture",
    "system.bandwidth_hz": "Bandwidth (Hz)",
    "system.beam_squint": "Beam squint",
    "system.num_subcarriers": "Subcarriers",
    "system.num_rx_rf": "Chains at a user",
    "sum_log_rate": "Sum of the users' log rates",
    "system.phase_bits": "Phase bits",
    "channel.distance_m": "Distance (m)",
    "channel.first_user_deg": "Steering angle (°)",
    "mismatch.max_deg": "Δθ (°)",
    "mismatch.std_angle_deg": "σθ (°)",
}
_STAGES = {
    "PathEstimator": "paths",
    "BayesEstimator": "bayes",
    "GridOMP": "grid_omp",
    "LMMSE": "lmmse",
    "MUSIC": "music",
    "ESPRIT": "esprit",
    "DLPEstimator": "dlp",
    "Tracker": "doppler",
}


@dataclass(frozen=True)
class Style:
    """A method's look. Marker and dashes tell methods apart without colour."""

    color: str
    marker: str
    dashes: Any


_STYLES = {
    "proposed": Style("#0072B2", "o", "-"),
    "robust": Style("#000000", "D", "--"),
    "dlp": Style("#D55E00", "s", "-."),
    "dbp": Style("#009E73", "^", ":"),
    "dbp_full": Style("#005A40", "2", (0, (4, 1, 1, 1, 1, 1))),
    "dbp_rate": Style("#8C6D00", "v", (0, (3, 1))),
    "wmmse": Style("#CC79A7", "x", (0, (6, 2))),
    "dpc": Style("#777777", "_", (0, (1, 3))),
    "mrt": Style("#A6761D", "1", "-"),
    "zf": Style("#56B4E9", "3", "--"),
    "rzf": Style("#7570B3", "+", "-."),
    "phased_zf": Style("#E69F00", "<", (0, (3, 1, 1, 1, 1, 1))),
    "omp": Style("#882255", ">", (0, (2, 2))),
    "altmin": Style("#9467BD", "P", (0, (5, 1, 1, 1))),
    "codebook": Style("#E69F00", "*", (0, (2, 1))),
    "unfolded": Style("#117733", "h", (0, (4, 1, 1, 1, 1, 1))),
    "pe_altmin": Style("#44AA99", "d", (0, (1, 1, 4, 1))),
    "sohrabi_yu": Style("#B2182B", "p", (0, (7, 2, 2, 2))),
}
_SPARE_COLORS = ("#AA4499", "#999933", "#332288", "#CC6677", "#117733", "#6699CC", "#661100")
_SPARE_MARKERS = ("X", "*", "h", "p", "d", "8")
_SPARE_DASHES = ((0, (4, 2)), (0, (1, 1)), (0, (6, 1, 1, 1)), "-", (0, (8, 3)))


def label(name: str) -> str:
    """A metric or a setting in words, with its unit."""
    return _LABELS.get(name, name)


def named(method: str, notes: dict[str, str]) -> str:
    """A method's label, with its note if it has one."""
    return f"{method} ({notes[method]})" if method in notes else method


def stage_name(method: dict[str, Any], group: str) -> str:
    """The estimator or tracker in a method's settings, by the name of its config."""
    if group not in method:
        return ""
    if not isinstance(method[group], dict):
        return "own" if group == "estimator" else "none"
    name = method[group].get("_target_", "").rpartition(".")[2]
    return _STAGES.get(name, name)


def setting(name: str, value: Any) -> str:
    """A setting with its value, as in `SNR 10 dB`."""
    words, _, unit = label(name).partition(" (")
    unit = unit.removesuffix(")")
    return f"{words} {setting_value(name, value)}{'' if unit in ('', '°') else ' '}{unit}"


def setting_value(name: str, value: Any) -> str:
    """A setting's value, where null bits stand for no quantisation."""
    if name.endswith("_hz") and type(value) in (int, float):
        return EngFormatter(sep=" ")(value)
    return "∞" if value is None and name.endswith("_bits") else show(value)


def styles(methods: Iterable[str]) -> dict[str, Style]:
    """A fixed style for each built-in method, and the next spare one for any other."""
    spare = map(Style, *map(itertools.cycle, (_SPARE_COLORS, _SPARE_MARKERS, _SPARE_DASHES)))
    return {method: _STYLES.get(method) or next(spare) for method in dict.fromkeys(methods)}
