"""The class that a config's `_target_` names, so that the harness can treat a subclass as it treats its parent."""

import inspect

from precoders.harness.build import imported
from precoders.results.settings import Settings


def names_a(node: Settings, kind: type | tuple[type, ...], where: str) -> bool:
    """Whether the config's `_target_` is this class or a subclass of it. `where` is its place, for an error."""
    if "_target_" not in node:
        return False
    target = imported(node["_target_"], where)
    return inspect.isclass(target) and issubclass(target, kind)
