"""A training run: its folder, its config, and the command that uses the result."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig

from precoders.base.atomic import write_text
from precoders.harness.build import build
from precoders.harness.configs import Composer, override, plain, typed_settings
from precoders.harness.schema import TrainConfig
from precoders.harness.world import build_channel, build_world
from precoders.results.migration import completed_world
from precoders.results.store import refuse_changes, refuse_reuse


def train(config: DictConfig, choices: dict[str, Any], folder: Path, overrides: Sequence[str] = ()) -> None:
    """Train what `training._target_` names, in `folder`."""
    settings = plain(config, TrainConfig)
    channel = build_channel(settings, typed_settings(list(overrides)))
    world = build_world(settings, channel, choices["channel"], Composer())
    provenance = world.provenance
    context = {"channel": world.channel, "csi": world.csi, "provenance": provenance, "seed": settings["seed"]}
    training = build(settings["training"], "training", **context)
    # Under DDP every process runs this function, and the first alone looks after the folder.
    if not any(int(os.environ.get(name, 0)) for name in ("LOCAL_RANK", "RANK", "SLURM_PROCID")):
        for text in world.descriptions():
            print(text)
        record = {key: settings[key] for key in ("system", "channel", "csi", "seed", "training")}
        record |= {"devices": settings["trainer"].get("devices"), "file": list(provenance.file_ids[:1])}
        saved = folder / "training.yaml"
        if any(folder.glob("*/*.ckpt")) or (folder / "dlp.pt").exists():
            if not settings["resume"] or not saved.exists():
                raise refuse_reuse(folder)
            refuse_changes(completed_world(yaml.safe_load(saved.read_bytes())), completed_world(record), folder)
        write_text(saved, yaml.safe_dump(record, sort_keys=False))
    weights = training.run(folder, settings["trainer"])
    if weights is not None:
        words = [override("method.checkpoint", str(weights)), provenance.overrides]
        words += ["csi=pilots channel.split=test"] if provenance.file_ids else []
        print(
            f"Curves: tensorboard --logdir {folder}\nEvaluate with:\n  python evaluate.py method=dlp",
            *filter(None, words),
        )
