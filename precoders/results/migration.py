"""Reading the settings of a run from an earlier release as today's."""

from typing import Any

# Settings that did not always exist, with the values that say what earlier runs did.
_ADDED = {"calibration": {"samples": 256, "scale": 1.0}, "outage_db": 0.0}
_ADDED_TO_CLASS: dict[str, dict[str, Any]] = {"baselines.DBP": {"objective": "efficiency"}}


def completed(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of one point, with those that they lack."""
    return _ADDED | _with_new_arguments(settings)


def _with_new_arguments(node: Any) -> Any:
    if not isinstance(node, dict):
        return node
    added = _ADDED_TO_CLASS.get(node.get("_target_", ""), {})
    kept = {key: _with_new_arguments(value) for key, value in node.items()}
    return kept | {key: value for key, value in added.items() if key not in kept}
