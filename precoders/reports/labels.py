"""Metrics and settings in words, for figures and tables."""

import re
from typing import Any

from matplotlib.ticker import EngFormatter

from precoders.results.rows import show
from precoders.results.settings import CONFIG_NAME

_LABELS = {
    "sum_rate": "Sum rate (bit/s/Hz)",
    "sum_rate_difference": "Difference in sum rate (bit/s/Hz)",
    "training_sum_rate": "Sum rate of one training (bit/s/Hz)",
    "net_rate": "Net rate (bit/s/Hz)",
    "throughput_mbps": "Throughput of a station (Mbit/s)",
    "geometric_mean_rate": "Geometric mean rate (bit/s/Hz)",
    "geometric_mean_ratio": "Ratio of the geometric means",
    "edge_rate": "5th-percentile rate (bit/s/Hz)",
    "edge_mbps": "5th-percentile rate (Mbit/s)",
    "user_mbps": "A user's rate (Mbit/s)",
    "mbit_per_joule": "Efficiency (Mbit/J)",
    "coupling_gain_db": "Coupling gain (dB)",
    "sir_db": "SIR (dB)",
    **{f"coupling_gain_p{x}_db": f"Coupling gain, {x}th percentile (dB)" for x in (5, 50, 95)},
    **{f"sir_p{x}_db": f"SIR, {x}th percentile (dB)" for x in (5, 50, 95)},
    "study.num_sites": "Sites",
    "channel.isd_m": "Distance of the sites (m)",
    "feedback_bits": "Feedback of a user (bit)",
    "csi.codebook": "Codebook",
    "csi.bits": "Bits",
    "csi": "CSI",
    "unserved_share": "Share of users without rate",
    "scheduled_users": "Users of a station in a slot",
    "block_error_rate": "Block error rate",
    "settled_block_error_rate": "Block error rate, second half",
    "link_budget.tx_power_dbm": "Transmit power (dBm)",
    "link_budget.user_power_dbm": "Pilot power (dBm)",
    "link_budget.noise_figure_db": "Noise figure (dB)",
    "study.pool_size": "Users in the pool",
    "study.num_sectors": "Sectors",
    "study.sounding_period": "Sounding period (slots)",
    "study.analog_period": "Analog period (slots)",
    "study.mcs_table": "MCS table",
    "scheduler": "Scheduler",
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
    **dict.fromkeys(("known_drift.samples", "calibration.samples"), "Samples of the drift"),
    **dict.fromkeys(("known_drift.scale", "calibration.scale"), "Scale of the drift's samples"),
    "impairments.phase_deg": "Phase error of a shifter (°)",
    "impairments.gain_db": "Gain error of a shifter (dB)",
    "impairments.reciprocity_deg": "Phase error of reciprocity (°)",
    "impairments.reciprocity_db": "Gain error of reciprocity (dB)",
    "impairments.evm": "EVM of the amplifiers",
    "csi.refine_slots": "Refining slots",
    "system.rows_per_port": "Rows of a port",
    "method.tracker": "Tracker",
    "csi.design": "Pilots",
    "csi.num_slots": "Pilot slots",
    "csi.coherence": "Coherence (channel uses)",
    "coherence": "Coherence (channel uses)",
    "net_rate_by_coherence": "Net rate (bit/s/Hz)",
    "channel.speed_kmh": "Speed (km/h)",
    "worst_sinr_db": "Worst-case SINR (dB)",
    "interference_db": "Mean interference (dB of the budget)",
    "energy_efficiency": "Efficiency (bit/s/Hz/W)",
    "nmse_db": "NMSE (dB)",
    "stated_nmse_db": "NMSE as stated (dB)",
    "prediction_nmse_db": "NMSE at transmission (dB)",
    "joint_entropy": "Joint entropy (nat)",
    "time_ms": "Batch time over batch size (ms)",
    "latency_ms": "Latency (ms)",
    "estimate_latency_ms": "Latency of the estimate (ms)",
    "design_latency_ms": "Latency of the design (ms)",
    "flops": "Real operations",
    "estimate_flops": "Real operations of the estimate",
    "design_flops": "Real operations of the design",
    "parameters": "Parameters",
    "round_rate": "Sum rate (bit/s/Hz)",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "goodput": "Goodput (bit/s/Hz)",
    "user_rate": "A user's rate (bit/s/Hz)",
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
    "system.num_delays": "Delay lines for each chain",
    "system.max_delay_ps": "Range of a line (ps)",
    "system.min_distance_m": "Nearest user assumed (m)",
    "system.power_limit": "Power limit",
    "probes.pattern.subcarrier": "Subcarrier",
    "system.num_subcarriers": "Subcarriers",
    "system.num_rx_rf": "Chains at a user",
    "sum_log_rate": "Sum of the users' log rates",
    "system.phase_bits": "Phase bits",
    "channel.distance_m": "Distance (m)",
    "channel.first_user_deg": "Steering angle (°)",
    "mismatch.max_deg": "Δθ (°)",
    "mismatch.std_angle_deg": "σθ (°)",
    "mismatch.std_phase_deg": "σφ (°)",
    "mismatch.rho": "Correlation ρ of the drift",
    "mismatch.doppler_deg": "Doppler phase in a step (°)",
    "channel.rho": "Correlation ρ",
    "channel.std_angle_deg": "Angular spread (°)",
    "channel.std_phase_deg": "Phase spread (°)",
    "channel.std_elevation_deg": "Elevation spread (°)",
    "channel.spec_version": "Release of TR 38.901",
    "csi.snr_db": "Pilot SNR (dB)",
    "csi.nmse_db": "NMSE of the CSI (dB)",
    "csi.history": "Soundings",
    "csi.lag": "Lag (steps)",
    "system.num_tx": "Transmit antennas",
    "system.num_rx": "Antennas of a user",
    "system.num_streams": "Streams of a user",
    "system.row_spacing": "Row spacing (λ)",
}
_SPELLED_OUT = (  # the metrics that need no entry above
    *("power_w", "bits", "beam_gain_db", "chosen_value", "candidate_value", "energy_efficiency_difference"),
    *("iterations", "converged", "predicted_rate", "active_links", "active_chains", "power_share"),
    *("user_x_m", "user_y_m", "station_x_m", "station_y_m", "station_bearing_deg", "station_isd_m"),
)
_SETTINGS = ("csi", "scheduler", "coherence", "estimator", "tracker", "snr_db", "inr_db", "angle_deg", "threshold_db")
METRICS = (*(name for name in _LABELS if "." not in name and name not in _SETTINGS), *_SPELLED_OUT)
_UNITS = {"db": "dB", "dbm": "dBm", "deg": "°", "hz": "Hz", "kmh": "km/h", "w": "W", "gb": "GB", "mbps": "Mbit/s"}
_UNITS |= {unit: unit for unit in ("m", "ms", "ns", "ps")}
_ACRONYMS = {"snr", "sinr", "inr", "nmse", "ber", "bler", "dac", "rf", "csi", "los", "papr"}
_STAGES = {
    "PathEstimator": "paths",
    "BayesEstimator": "bayes",
    "LearnedEstimator": "learned",
    "GMMEstimator": "gmm",
    "GridOMP": "grid_omp",
    "LMMSE": "lmmse",
    "MUSIC": "music",
    "ESPRIT": "esprit",
    "DLPEstimator": "dlp",
    "Tracker": "doppler",
    "Greedy": "greedy",
    "RoundRobin": "round_robin",
    "SemiOrthogonal": "sus",
}


def is_metric(name: str) -> bool:
    """Whether a part of this package may measure it."""
    is_a_median = name.endswith("_db") and name.removeprefix("median_") in METRICS
    return name in METRICS or is_a_median or bool(re.fullmatch(r"user_rate_\d+", name))


def label(name: str) -> str:
    """A metric or a setting in words, with its unit. One without an entry is spelled out from its last part."""
    if name in _LABELS:
        return _LABELS[name]
    if name.startswith("user_rate_"):
        return f"Rate of user {name.removeprefix('user_rate_')} (bit/s/Hz)"
    words = name.rpartition(".")[2].removeprefix("num_").split("_")
    unit = f" ({_UNITS[words.pop()]})" if len(words) > 1 and words[-1] in _UNITS else ""
    text = " ".join(word.upper() if word in _ACRONYMS else word for word in words)
    return text[:1].upper() + text[1:] + unit


def stage_name(method: dict[str, Any], group: str) -> str:
    """The estimator or tracker in a method's settings, by the name of its config."""
    if group not in method:
        return ""
    if not isinstance(method[group], dict):
        return "own" if group == "estimator" else "none"
    if CONFIG_NAME in method[group]:
        return method[group][CONFIG_NAME]
    name = method[group].get("_target_", "").rpartition(".")[2]
    if name == "BayesEstimator" and method[group].get("covariance") is False:
        return "bayes_white"
    return "posterior" if method[group].get("one_posterior") else _STAGES.get(name, name)


def setting(name: str, value: Any) -> str:
    """A setting with its value, as in `SNR 10 dB`."""
    words, _, unit = label(name).partition(" (")
    unit = unit.removesuffix(")")
    return f"{words} {setting_value(name, value)}{'' if unit in ('', '°') else ' '}{unit}"


def within_sentence(text: str) -> str:
    """A label without its capital, unless it starts with an acronym or a name."""
    return text[0].lower() + text[1:] if re.match("(?!Doppler)[A-Z][a-z]", text) else text


def setting_value(name: str, value: Any) -> str:
    """A setting's value, where null bits stand for no quantisation."""
    if name.endswith("_hz") and type(value) in (int, float):
        return EngFormatter(sep=" ")(value)
    return "∞" if value is None and name.endswith("_bits") else show(value)
