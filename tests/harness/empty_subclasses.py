"""An empty subclass of any class, on request: `precoders__Robust_` stands for a subclass of `precoders.Robust`."""

import functools

from hydra.utils import get_class


def target_for(parent):
    return f"{__name__}.{parent.replace('.', '__')}_"


@functools.cache
def __getattr__(name):
    if not name.startswith(("precoders__", "baselines__")):
        raise AttributeError(name)
    return type("Mine", (get_class(name.removesuffix("_").replace("__", ".")),), {"__module__": __name__})
