"""A second device for machines that have none.

Within `Placement()`, a tensor that is put on `DEVICE` keeps its values on the CPU, but says that it is on that device.
An operation that mixes it with a tensor of the CPU raises an error, as it would on a GPU.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("xpu")
_CPU = torch.device("cpu")
_MOVES = {"to", "cpu"}
_INDEXES = {"__getitem__", "__setitem__"}  # which take indices from the CPU
_MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "expand_as", "view_as", "backward", "grad"}


class MixedDevicesError(RuntimeError):
    pass


def is_placed(value):
    """The mark is on the storage, so that views and parameters share it."""
    return isinstance(value, torch.Tensor) and getattr(value.untyped_storage(), "is_placed", False)


def _place(value):
    if isinstance(value, torch.Tensor):
        value.untyped_storage().is_placed = True
    return value


def _is_device(value):
    return isinstance(value, torch.device | str) and str(value).partition(":")[0] == DEVICE.type


class Placement(TorchFunctionMode):
    """Its attribute `operations` counts those that have run on `DEVICE`."""

    operations = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        if name in _MOVES:
            return self._moved(function, args, kwargs)
        if name in ("numpy", "__array__") and is_placed(args[0]) and not kwargs.get("force"):
            raise MixedDevicesError("NumPy cannot read a tensor on the device")

        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        is_there = any(map(is_placed, tensors))
        if kwargs.get("device") is not None:
            is_there = _is_device(kwargs["device"])
            kwargs = kwargs | {"device": _CPU} if is_there else kwargs
        elif is_there and name not in _MAY_MIX:
            self._check(name, args, tensors)
        if is_there and kwargs.get("generator") is not None:
            raise MixedDevicesError(f"{name} draws on the device from a generator of the CPU")
        result = function(*args, **kwargs)
        if not is_there or name in _MAY_MIX - {"grad"}:
            return result
        self.operations += 1
        shares_the_cpu = name in ("as_tensor", "asarray") and not is_placed(result)
        return tree_map(_place, result.clone() if shares_the_cpu else result)

    def _check(self, name, args, tensors):
        if name in _INDEXES and is_placed(args[0]):
            return
        if strays := [list(x.shape) for x in tensors if x.ndim and not is_placed(x)]:
            raise MixedDevicesError(f"{name} mixes the device with tensors of the CPU, of the shapes {strays}")

    def _attribute(self, getter, tensor):
        name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
        if not is_placed(tensor):
            return value
        return {"device": DEVICE, "is_cpu": False}.get(name, _place(value))

    def _moved(self, function, args, kwargs):
        source, *targets = (*args, *kwargs.values())
        is_there = is_placed(source) and function.__name__ == "to"
        for target in targets:
            if isinstance(target, torch.Tensor | torch.device | str):
                is_there = is_placed(target) or _is_device(target)
        args, kwargs = tree_map(lambda x: _CPU if _is_device(x) else x, (args, kwargs))
        result = function(*args, **kwargs)
        if is_there != is_placed(source):
            result = result.clone()
        return _place(result) if is_there else result
