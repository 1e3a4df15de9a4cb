"""Checking what a public entry is given."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from precoders.base.errors import SettingError


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is; a NumPy array, a list or a number as a copy in its own precision."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
        return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise SettingError(f"{name} must be a tensor or a NumPy array of numbers, got {type(value).__name__}") from None


def checked(name: str, value: Any, axes: str, real: bool = False, **sizes: int | None) -> Tensor:
    """`value` as a complex or a `real` tensor that ends with these axes, of which some have known `sizes`."""
    tensor = as_tensor(name, value)
    names = axes.split()
    lengths = zip(names[::-1], tensor.shape[::-1], strict=False)
    if tensor.ndim < len(names) or any(sizes.get(axis) not in (None, length) for axis, length in lengths):
        wanted = ", ".join(f"{axis}={sizes[axis]}" if sizes.get(axis) else axis for axis in names)
        raise SettingError(f"{name} must have the axes [..., {wanted}], got the shape {list(tensor.shape)}")
    if real and tensor.is_complex():
        raise SettingError(f"{name} must be real, got {tensor.dtype}")
    if not tensor.is_floating_point() and not tensor.is_complex():
        tensor = tensor.to(torch.get_default_dtype())
    return tensor if real or tensor.is_complex() else tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


def check_streams(name: str, streams: int, users: int) -> None:
    """Every user has as many."""
    if not users or streams % users:
        raise SettingError(
            f"{name} has {streams} streams for {users} users; give each user as many, and check the axes"
        )


def common_batch(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """The shape to which the leading axes of several arguments broadcast."""
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        found = " and ".join(f"{list(shape)} of {name}" for name, shape in batches.items())
        raise SettingError(f"the batch axes {found} do not broadcast; make them agree") from None
