"""Joining shards, and the runs of a Hydra sweep, into one run."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

from precoders.errors import InputError
from precoders.harness import publishing, results, store
from precoders.harness.configs import Settings, flatten
from precoders.studies.series import Series

# Runs may differ in these and still measure the same thing.
_FREE = (
    "shard",
    "num_shards",
    "chunk_size",
    "num_realizations",
    "snr_db",
    "save_tensors",
    "save_mat",
    "device",
    "max_memory_gb",
)


def merge(roots: list[Path], folder: Path) -> None:
    """Publish all runs under `roots` in `folder`. A setting in which they differ becomes a column."""
    found: dict[Path, Settings] = {}
    for root in roots:
        if not (paths := sorted(root.rglob(store.MANIFEST))):
            raise InputError(f"{root} holds no run; give a folder that evaluate.py wrote")
        found |= {path.parent.resolve(): store.read_manifest(path.parent) for path in paths}
    runs = {path: manifest for path, manifest in found.items() if "merged" not in manifest}
    if not runs:
        raise InputError("these folders hold merged runs only; give the runs that they came from")
    manifests = list(runs.values())
    if (
        len(
            {
                len(manifest["experiments"]) > 1 and tuple(item["name"] for item in manifest["experiments"])
                for manifest in manifests
            }
        )
        > 1
    ):
        raise InputError("these runs are of different suites; merge each suite by itself")

    series: list[Series] = []
    stored = [store.read_chunks(path) for path in runs]
    experiments = []
    for versions in zip(*(manifest["experiments"] for manifest in manifests), strict=True):
        for parts, columns in zip(stored, _differences(versions), strict=True):
            own = (part for part in parts if part.columns.get("experiment", versions[0]["name"]) == versions[0]["name"])
            series += [replace(part, columns=part.columns | columns) for part in own]
        notes = {label: note for version in versions for label, note in version["notes"].items()}
        for version in versions:
            for label in version["points"][0]["settings"]["methods"].keys() - version["notes"].keys():
                notes.pop(label, None)
        experiments.append(versions[0] | {"notes": notes})
    if not series:
        raise InputError("these runs have no finished chunk yet; wait for them, or resume them")
    series = results.joined(series)
    _warn_if_incomplete(series, manifests)
    manifest = store.new_manifest(manifests[0]["title"], experiments, merged=[str(path) for path in runs])
    store.claim(folder, manifest)
    publishing.publish(folder, manifest, series)


def _differences(versions: tuple[Settings, ...]) -> list[Settings]:
    """For each run of one experiment, its values of the settings in which the runs differ."""
    flats = []
    for version in versions:
        point = version["points"][0]
        settings = {key: value for key, value in point["settings"].items() if key not in _FREE}
        flats.append({key: value for key, value in flatten(settings).items() if key not in point["swept"]})

    def differs(key: str) -> bool:
        # A method's settings are compared between the runs that have that method.
        owner = key.split(".")[1] if key.startswith("methods.") else None
        having = (flat for flat in flats if owner is None or f"methods.{owner}._target_" in flat)
        return len({json.dumps(flat.get(key)) for flat in having}) > 1

    keys = [key for key in dict.fromkeys(key for flat in flats for key in flat) if differs(key)]
    columns = [{key: flat[key] for key in keys if key in flat} for flat in flats]
    inputs: dict[str, list[str]] = {}
    for version, own in zip(versions, columns, strict=True):
        point = version["points"][0]
        if inputs.setdefault(json.dumps([own, list(point["settings"]["methods"])]), point["inputs"]) != point["inputs"]:
            raise InputError(
                "two of these runs have the same settings but read different files or weights; merge without one"
            )
    return columns


def _warn_if_incomplete(series: list[Series], manifests: list[Settings]) -> None:
    for experiment in manifests[0]["experiments"]:
        wanted = min(point["count"] for point in experiment["points"])
        own = [item for item in series if item.columns.get("experiment", experiment["name"]) == experiment["name"]]
        swept = list(experiment["points"][0]["swept"])
        reached = {json.dumps([item.columns.get(key) for key in swept]) for item in own}
        if len(reached) < len(experiment["points"]) or any(len(item.numbers) < wanted for item in own):
            warnings.warn(
                f"{experiment['name']} lacks a shard or an unfinished chunk; column n has the realisations found",
                stacklevel=1,
            )
