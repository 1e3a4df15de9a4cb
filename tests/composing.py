"""Hydra's `compose`, with the merged files kept from one test to the next.

Merging the files takes half of a small run, and most tests differ only in the values that they then set. Hydra's own
code sets those here too. A user's folder of configs, and anything that fails, goes to Hydra whole.
"""

import copy
from functools import cache

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import open_dict

from precoders.harness.composition import _repository


def compose(name, overrides=(), return_hydra_config=False):
    if return_hydra_config and _reads_only_our_files(overrides):
        try:
            return _from_kept_files(name, overrides)
        except Exception:
            pass  # Hydra raises it again below, in its own words
    return hydra.compose(name, list(overrides), return_hydra_config)


def _reads_only_our_files(overrides):
    providers = {source.provider for source in _repository().get_sources()}
    return "command-line" not in providers and not any(word.lstrip("+~").startswith("hydra") for word in overrides)


def _from_kept_files(name, overrides):
    choices = []
    values = []
    for word in OverridesParser.create().parse_overrides(list(overrides)):
        if word.is_sweep_override():
            raise ValueError("a sweep needs a launcher")
        is_choice = _repository().group_exists(word.key_or_group) and not isinstance(word.value(), dict)
        (choices if is_choice else values).append(word)
    config = copy.deepcopy(_merged_files(name, tuple(word.input_line for word in choices)))
    ConfigLoaderImpl._apply_overrides_to_config(values, config)
    return config


@cache
def _merged_files(name, choices):
    """Of Hydra's own settings it has only the choice in each group, which is all that the package reads."""
    config = hydra.compose(name, list(choices), return_hydra_config=True)
    with open_dict(config):
        chosen = config.pop("hydra").runtime.choices
        config.hydra = {"runtime": {"choices": dict(chosen)}}
    return config
