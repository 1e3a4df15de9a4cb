"""A training run: its folder, its config, and the command that uses the result."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import yaml
from omegaconf import DictConfig

from precoders.base.atomic import write_text
from precoders.base.commands import command, override, shell_word
from precoders.base.errors import InputError
from precoders.base.randomness import seeded_globally
from precoders.channels.ports import at_ports
from precoders.harness import idle, memory
from precoders.harness.build import build
from precoders.harness.configs import Composer, plain, user_config_dirs
from precoders.harness.jobs import stoppable
from precoders.harness.planning import is_digital, own_parts
from precoders.harness.resuming import was_requeued
from precoders.harness.schema import TrainConfig
from precoders.harness.trained import build_trained
from precoders.harness.words import typed_settings
from precoders.harness.world import World, build_channel, build_scenario, build_world
from precoders.learning.joint import is_trainable
from precoders.learning.records import TRAINING, read_training
from precoders.learning.training import Training
from precoders.metrics.power import PowerModel
from precoders.results.migration import completed_world
from precoders.results.settings import Settings
from precoders.results.store import refuse_changes

_WORLD = ("system", "channel", "csi", "impairments", "mismatch", "known_drift")
_CODE = "the hash of the code of"


def train(config: DictConfig, choices: dict[str, Any], folder: Path, overrides: Sequence[str] = ()) -> None:
    """Train the `model`, as `training._target_` does it, in `folder`."""
    settings = plain(config, TrainConfig)
    composer = Composer()
    if model := settings["model"]:
        settings["model"] = composer.with_stages(model)
    settings["csi"] = composer.with_stages(settings["csi"])
    channel = build_channel(settings, typed_settings(list(overrides)), bool(model) and is_digital(model, "model"))
    if model and is_digital(model, "model") and settings["csi"].get("refine_slots"):
        raise InputError("csi.refine_slots measures through an F_RF, and this model has none; leave it out")
    memory.check_training(settings, channel)
    with seeded_globally("training", settings["seed"], 1):
        world = build_world(settings, channel, choices["channel"], composer, trains=True)
    if not model and is_trainable(world.csi):
        raise InputError("this training has no precoder to train the CSI with; name one, as in model=rzf")
    # The sketch runs on the meta device, where a first import would make its module's tensors.
    parts = own_parts(settings)
    memory.check_training(settings, channel, _sketch(settings, world))
    training = _build(settings, world)
    idle.check_training(typed_settings(list(overrides)), settings, world, training)
    # Under DDP every process runs this function, and the first alone writes. All refuse, or the others would wait.
    is_first = not any(int(os.environ.get(name, 0)) for name in ("LOCAL_RANK", "RANK", "SLURM_PROCID"))
    record = _record(settings, world, parts)
    _check_folder(folder, record, settings["resume"] or was_requeued())
    if is_first:
        for text in world.descriptions():
            print(text)
        write_text(folder / TRAINING, yaml.safe_dump(record, sort_keys=False))
    try:
        with stoppable(f"resume=true {override('output_dir', str(folder))}"):
            weights = training.run(folder, settings["trainer"])
    except (RuntimeError, MemoryError) as error:
        if not memory.ran_out(error):
            raise
        raise InputError("memory ran out; lower training.batch_size, or the size of the model") from None
    if weights is not None:
        words = _own_words(training, weights, world)
        if model:
            words = _method_words(choices["model"], training, weights, overrides)
            words += _csi_words(settings["csi"], choices["csi"], weights) if is_trainable(world.csi) else []
        words += ["channel.split=test"] if world.provenance.file_ids else []
        words += ["csi=pilots"] if world.provenance.file_ids and choices["csi"] == "pilots" else []
        folders = [f"--config-dir {shell_word(path)}" for path in user_config_dirs()]
        print(f"Curves: tensorboard --logdir {shell_word(folder)}\nEvaluate with:")
        print(" ", command("evaluate"), *folders, *dict.fromkeys(filter(None, words)))


def _build(settings: Settings, world: World) -> Any:
    provenance, seed = world.provenance, settings["seed"]
    context = {"channel": at_ports(world.channel), "csi": world.csi, "provenance": provenance, "seed": seed}
    if settings["model"]:
        context["model_config"] = settings["model"]
        context["scenario"] = build_scenario(settings, world)
        given = {"system": world.system, "power_model": PowerModel(), "provenance": None}
        with seeded_globally("training", seed):
            context["model"] = build_trained(settings["model"], "model", given, warn_untrained=False)
    return build(settings["training"], "training", **context)


def _sketch(settings: Settings, world: World) -> list[torch.nn.Module]:
    """The networks with the shapes of their weights and no values, where they can be built so."""
    try:
        with torch.device("meta"), warnings.catch_warnings(action="ignore"):
            return _build(settings, world).networks()
    except Exception:  # the real build will show any error that matters
        return []


def _record(settings: Settings, world: World, parts: dict[str, str]) -> Settings:
    """All that decides the weights."""
    keys = (*_WORLD, "model") if settings["model"] else _WORLD[:4]
    record = {key: settings[key] for key in (*keys, "seed", "training")}
    record |= {"devices": settings["trainer"].get("devices"), "file": list(world.provenance.file_ids[:1])}
    return record | {_CODE: parts}


def _check_folder(folder: Path, record: Settings, resumes: bool) -> None:
    trained = [path for pattern in ("*/*.ckpt", "dlp.pt", "weights.pt") for path in folder.glob(pattern)]
    stored = read_training(folder)
    if stored is None and (others := [*folder.glob(TRAINING), *trained]):
        name = others[0].relative_to(folder)
        raise InputError(f"{folder} has a {name} that no training wrote there; move it, or choose another output_dir")
    if stored is None or not trained:
        return
    if not resumes:
        raise InputError(
            f"output_dir {folder} already holds a run; choose another, or add resume=true to go on with it"
        )
    stored = {_CODE: record[_CODE]} | stored  # an older one did not record its code
    refuse_changes(completed_world(stored), completed_world(record), folder)


def _own_words(training: Any, weights: Path, world: World) -> list[str]:
    """For a training that builds its own networks: an estimator's, or else DLP's."""
    if isinstance(name := getattr(training, "estimator", None), str):
        chosen = [f"estimator={name}", override("estimator.checkpoint", str(weights))]
        return ["method=robust", *chosen, world.provenance.overrides]
    return ["method=dlp", override("method.checkpoint", str(weights)), world.provenance.overrides]


def _csi_words(node: Settings, name: str, weights: Path) -> list[str]:
    """A CSI that was trained too. The model's config may have chosen it."""
    learned = ["csi.codebook=learned"] if node.get("codebook") == "learned" else []
    return [f"csi={name}", *learned, override("++csi.checkpoint", str(weights))]


def _method_words(name: str, training: Any, weights: Path, overrides: Sequence[str]) -> list[str]:
    """The model and the world as the command line changed them."""
    words = [f"method={name}"]
    if not isinstance(training, Training) or is_trainable(training.learner.network):
        words.append(override("++method.checkpoint", str(weights)))
    for word in overrides:
        prefix, group, rest = re.split(r"(\w+)", word, maxsplit=1)
        if group in (*_WORLD, "calibration", "codebook") and not word.startswith("channel.split"):
            words.append(shell_word(word))
        elif group == "model" and rest.startswith(".") and not rest.startswith(".checkpoint="):
            words.append(shell_word(f"{prefix}method{rest}"))
    return words
