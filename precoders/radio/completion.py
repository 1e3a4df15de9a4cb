"""Telling a module what its `System` leaves open, and only the source of the channels knows."""

import copy
from dataclasses import is_dataclass, replace
from typing import Protocol, TypeVar

from torch import nn

from precoders.radio.band import Band
from precoders.radio.system import System

Module = TypeVar("Module", bound=nn.Module)


class Source(Protocol):
    """A channel's `System`, or an `Observation`."""

    @property
    def beam_squint(self) -> bool | None: ...

    @property
    def min_distance_m(self) -> float | None: ...


def completed_for(source: Source, module: Module) -> Module:
    """The module as it would be with the source's `beam_squint` and `min_distance_m`, where its systems lack them.

    That is the module itself if nothing is lacking. Otherwise it is a shallow copy that shares the weights, so the
    module can still serve other channels.
    """
    if source.beam_squint is None and source.min_distance_m is None:
        return module
    children = {name: completed_for(source, child) for name, child in module._modules.items() if child is not None}
    changes = _completed_attributes(source, module)
    if not changes and all(child is module._modules[name] for name, child in children.items()):
        return module
    twin = copy.copy(module)
    vars(twin).update(changes, _modules=module._modules | children)
    return twin


def _completed_attributes(source: Source, module: nn.Module) -> dict[str, object]:
    """The module's completed system, and the attributes that hold that system's band."""
    given = getattr(module, "system", None)
    if not isinstance(given, System):
        return {}
    system = given.completed(source.beam_squint, source.min_distance_m)
    if system is given:
        return {}
    changes: dict[str, object] = {"system": system}
    for name, value in vars(module).items():
        if isinstance(value, Band):
            changes[name] = system.band
        elif is_dataclass(value) and not isinstance(value, type) and "band" in vars(value):
            changes[name] = replace(value, band=system.band)
    return changes
