"""Telling a module what its `System` leaves open, and only the source of the channels knows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import nn

from precoders.radio.band import Band
from precoders.radio.system import System


def complete(
    module: nn.Module, beam_squint: bool | None, min_distance_m: float | None = None
) -> list[tuple[nn.Module, dict[str, Any]]]:
    """Give the module and its parts these values, where their systems leave them open.

    Returns:
        Each part that has changed, with the former values of its changed attributes.
    """
    if beam_squint is None and min_distance_m is None:
        return []
    former = []
    for part in module.modules():
        if changes := _completed_attributes(part, beam_squint, min_distance_m):
            former.append((part, {name: vars(part)[name] for name in changes}))
            vars(part).update(changes)
    return former


@contextmanager
def with_beam_squint(module: nn.Module, beam_squint: bool | None) -> Iterator[None]:
    """`complete` the module within this context only, so that it can serve other channels afterwards."""
    former = complete(module, beam_squint)
    try:
        yield
    finally:
        for part, attributes in former:
            vars(part).update(attributes)


def _completed_attributes(module: nn.Module, beam_squint: bool | None, min_distance_m: float | None) -> dict[str, Any]:
    """The module's completed system, and the attributes that hold that system's band."""
    given = vars(module).get("system")
    if not isinstance(given, System):
        return {}
    system = given.completed(beam_squint, min_distance_m)
    if system is given:
        return {}

    def is_given_band(value: object) -> bool:
        return isinstance(value, Band) and value == given.band

    changes: dict[str, Any] = {"system": system}
    for name, value in vars(module).items():
        if is_given_band(value):
            changes[name] = system.band
        elif _has_field(value, "band") and is_given_band(value.band):
            changes[name] = replace(value, band=system.band)
    return changes


def _has_field(value: object, name: str) -> bool:
    return is_dataclass(value) and not isinstance(value, type) and any(field.name == name for field in fields(value))
