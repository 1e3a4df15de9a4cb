"""Reading the settings of a run from an earlier release as today's."""

import warnings
from typing import Any

TILT = "system.tilt_deg"
_COHERENCE = 1000  # of the shipped configs

# Settings that did not always exist, with the values that say what earlier runs did.
_NO_BUDGET = {
    "tx_power_dbm": None,
    "noise_figure_db": 7.0,
    "user_power_dbm": 23.0,
    "distances_m": [35, 290],
    "shadowing_db": 6.0,
}
_IDEAL = {"phase_deg": 0.0, "gain_db": 0.0, "reciprocity_deg": 0.0, "reciprocity_db": 0.0, "evm": 0.0}
_ADDED = {"known_drift": {"samples": 256, "scale": 1.0}, "outage_db": 0.0, "link_budget": _NO_BUDGET}
_ADDED_TO_SYSTEM = {
    "num_subcarriers": 1,
    "carrier_hz": 2.45e9,
    "bandwidth_hz": 20e6,
    "num_rows": 1,
    "num_polarizations": 1,
    "row_spacing": 0.5,
    "architecture": "full",
    "num_rx_rf": None,
    "beam_squint": None,
    "num_delays": 0,
    "max_delay_ps": None,
    "power_limit": "total",
    "min_distance_m": None,
    "rows_per_port": 1,
    "tilt_deg": 0.0,
    "rx_polarizations": 1,
}
_ADDED_TO_POWER = {"delay_line_w": 0.285}
_DISPERSION = {"delay_spread_ns": 100.0, "elevation_deg": [-20, 0], "std_elevation_deg": 3.0, "range_m": None}
_ASCENT = {"_target_": "precoders.RateAscent", "rounds": 100, "step": 0.3, "samples": 4}
_ROUNDING = {"_target_": "precoders.GradualRounding", "steps": 220}
_OWN_BASEBAND = {"baseband": "own"}
_COORDINATE = {"coordinate": True}
_ADDED_TO_CLASS: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("baselines.AltMin", "baselines.PEAltMin", "baselines.SparseOMP"), _OWN_BASEBAND),
    **dict.fromkeys(
        ("baselines.Codebook", "baselines.DLP", "baselines.SohrabiYu", "baselines.Unfolded"), _OWN_BASEBAND
    ),
    "baselines.DBP": {"objective": "efficiency"} | _OWN_BASEBAND,
    "baselines.PhasedZF": {"all_chains": False} | _OWN_BASEBAND,
    "precoders.BayesEstimator": {"covariance": True},
    "precoders.PilotCSI": {"design": "random", "coherence": 1000, "site_drops": 100, "estimator": None}
    | {"noise_at_antennas": False, "refine_slots": 0},
    "precoders.TR38901Channel": {"spec_version": 19.2, "standard_drop": None, "in_cars": False}
    | dict.fromkeys(("isd_m", "downtilt_deg", "high_loss_share", "outdoor_speed_kmh")),
    "precoders.studies.cell.CellStudy": {"num_sites": 1, "stations_per_site": None, "neighbour_price": 1.0}
    | {"idle_share": 0.0, "warm_up_slots": 0},
    "baselines.DigitalWMMSE": {"objective": "sum_rate", "user_weights": None, "accelerated": False} | _COORDINATE,
    "baselines.DigitalArray": _COORDINATE,
    "precoders.Robust": {"objective": "sum_rate", "climb": None, "ascent": _ASCENT, "rounding": _ROUNDING}
    | {"slot_rounds": 30}
    | _COORDINATE,
    "precoders.StochasticWMMSE": {"lookahead": None},
    "precoders.CorrelatedChannel": _DISPERSION,
    "precoders.ClusteredChannel": _DISPERSION,
    "precoders.FileChannel": {"phase_key": None, "delay_key": None, "sizes": None, "passband": None, "gain_db": None}
    | {"steering": None},
    "precoders.FeedbackCSI": {"num_pilots": 8, "checkpoint": None},
    "precoders.FileCSI": {"phase_key": None},
    "precoders.RayleighChannel": {"delay_spread_ns": 100.0},
}


def completed(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of one point of a run, with those that they lack."""
    whole: dict[str, Any] = _ADDED | completed_world(settings)
    whole["power_model"] = _filled(whole["power_model"], _ADDED_TO_POWER)
    # Where a correction changes nothing, an earlier run equals one with today's default.
    had_weak_pilots = whole["link_budget"]["tx_power_dbm"] is not None and "snr_db" in whole["csi"]
    whole["link_budget"] = _filled(whole["link_budget"], {"pilot_gain": not had_weak_pilots})
    whole["link_budget"] = _filled(whole["link_budget"], {"power_control": 0.0, "full_power_loss_db": 110.0})
    if _was_site_of_flat_users(settings):
        whole["channel"]["standard_drop"] = False
    return whole


def completed_world(settings: dict[str, Any]) -> dict[str, Any]:
    """The same for what a training shares with a run."""
    renamed = {"known_drift" if key == "calibration" else key: value for key, value in settings.items()}
    whole = _filled(_with_new_arguments(renamed), {"impairments": _IDEAL})
    if "rx_polarizations" not in whole["system"]:  # as up to format 4
        _reverse_upward_tilts(whole)
        _keep_labels_coherence(whole)
    return whole | {"system": _filled(whole["system"], _ADDED_TO_SYSTEM)}


def _reverse_upward_tilts(settings: dict[str, Any]) -> None:
    """A positive tilt pointed upwards on Sionna's channels. Give every system of the run the tilt that it had."""
    channel = settings["channel"]
    is_3gpp = "indoor_share" in channel  # also for a user's subclass
    if not is_3gpp and (channel.get("axes") != "sionna" or channel.get("conjugate")):
        return
    systems = [settings["system"], *(node.get("system") for node in settings.get("methods", {}).values())]
    tilted = [system for system in systems if isinstance(system, dict) and system.get("tilt_deg")]
    for system in tilted:
        system["tilt_deg"] = -system["tilt_deg"]
    if listed := settings.get("lists", {}).get(TILT):  # a training may have taken several in turn
        settings["lists"][TILT] = [-tilt for tilt in listed]
    if tilted or listed:
        warnings.warn(
            "an earlier release made this run, in which system.tilt_deg pointed upwards on this channel, so its "
            "settings are read with the opposite sign, and a sweep's column keeps the old sign; run it again for a "
            "downward tilt",
            stacklevel=1,
        )


def _keep_labels_coherence(settings: dict[str, Any]) -> None:
    """A label with its own config of `csi` had that config's coherence, and not the run's."""
    if settings.get("csi", {}).get("coherence", _COHERENCE) == _COHERENCE:
        return
    for node in settings.get("methods", {}).values():
        own = {"base": node["csi"]} if isinstance(node.get("csi"), str) else node.get("csi")
        if isinstance(own, dict) and own.get("base") in ("pilots", "pilots_at_antennas", "feedback"):
            node["csi"] = _filled(own, {"coherence": _COHERENCE})


def _was_site_of_flat_users(settings: dict[str, Any]) -> bool:
    channel = settings["channel"]
    in_cell = str(settings["study"].get("_target_")).endswith(".CellStudy")
    is_urban = channel.get("_target_") == "precoders.TR38901Channel" and "cdl" not in str(channel.get("model"))
    return in_cell and is_urban and "standard_drop" not in channel


def _filled(node: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    return node | {key: value for key, value in added.items() if key not in node}


def _with_new_arguments(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    kept = {key: _with_new_arguments(value) for key, value in node.items()}
    return _filled(kept, _ADDED_TO_CLASS.get(node.get("_target_", ""), {}))
