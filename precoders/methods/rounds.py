"""The iterates of a method whose number of rounds is a setting."""

import copy
from collections.abc import Iterator
from typing import Any

from precoders.methods.base import Method
from precoders.signals.precoding import Precoding


def stopped_early(method: Method, setting: str, prepared: Any, noise_var: float) -> Iterator[Precoding]:
    """Its designs with the attribute `setting` at 1, 2 and so on. A dotted name reaches into a stage."""
    twin = copy.deepcopy(method)
    stage, _, name = setting.rpartition(".")
    owner = twin.get_submodule(stage)
    for rounds in range(1, getattr(owner, name) + 1):
        setattr(owner, name, rounds)
        yield twin.design(prepared, noise_var)
