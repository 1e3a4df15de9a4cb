"""What each axis of a stored array means."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
from jaxtyping import Complex128, Int

from precoders.base.errors import InputError, require
from precoders.files.formats import StoredArray, combine
from precoders.files.variables import Variables

Axes = tuple[str, ...]
Subcarriers = int | Sequence[int] | Literal["all"]

AXIS_NAMES = ("drop", "user", "rx", "tx", "time", "subcarrier", "reim", "_")
DEFAULT_AXES = ("drop", "user", "rx", "tx")
PRESETS: dict[str, list[Axes]] = {
    "sionna": [
        ("drop", "user", "rx", "_", "tx", "time", "subcarrier"),
        ("user", "rx", "_", "tx", "time", "subcarrier"),
    ],
    "deepmimo": [("user", "rx", "tx", "subcarrier")],
}
_EXAMPLES = [
    "tx",
    "user,tx",
    "tx,user",
    "tx,subcarrier",
    "drop,user,tx",
    "tx,user,drop",
    "user,rx,tx",
    "drop,user,rx,tx",
    "drop,user,tx,rx",
    "tx,rx,user,drop",
    "drop,time,user,rx,tx",
    "drop,user,rx,tx,subcarrier",
]


@dataclass(frozen=True)
class Layout:
    """An array's axis names and lengths, and the subcarriers to take.

    A *row* is a drop or, without a drop axis, one user of the pool.
    """

    axes: Axes
    shape: tuple[int, ...]
    subcarriers: tuple[int, ...] = (0,)

    def __str__(self) -> str:
        return ", ".join(f"{name}={size}" for name, size in zip(self.axes, self.shape, strict=True))

    def size(self, name: str) -> int:
        return self.shape[self.axes.index(name)] if name in self.axes else 1

    @property
    def row_axis(self) -> str:
        return "drop" if "drop" in self.axes else "user"

    @property
    def row_shape(self) -> tuple[int, int, int, int]:
        users = self.size("user") if "drop" in self.axes else 1
        return self.size("time"), users, self.size("rx"), self.size("tx")

    @property
    def row_bytes(self) -> int:
        """The memory that reading one row takes."""
        return 16 * math.prod(self.row_shape) * (max(self.subcarriers) + 1 - min(self.subcarriers))

    @property
    def possible(self) -> bool:
        """Whether the transmitter is an array, and no smaller than a user's."""
        return self.size("tx") >= max(2, self.size("rx"))

    def read(
        self, parts: Sequence[StoredArray], rows: Int[np.ndarray, " rows"]
    ) -> Complex128[np.ndarray, "rows time subcarrier user rx tx"]:
        """The increasing `rows` of one array, or of a real and an imaginary one."""
        consecutive = rows[-1] - rows[0] + 1 == len(rows)
        first, last = min(self.subcarriers), max(self.subcarriers)
        chosen: dict[str, slice | np.ndarray] = {
            self.row_axis: slice(int(rows[0]), int(rows[-1]) + 1) if consecutive else rows,
            "subcarrier": slice(first, last + 1),
            "_": slice(0, 1),
        }
        selection = tuple(chosen.get(name, slice(None)) for name in self.axes)
        leading = dict.fromkeys(("reim", self.row_axis, "time", "subcarrier", "user", "rx", "tx"))
        order = [self.axes.index(name) for name in leading if name in self.axes]
        blocks = [np.moveaxis(part.read(selection), order, range(len(order))) for part in parts]
        if "reim" in self.axes:
            blocks = list(blocks[0])
        values = combine(*blocks) if len(blocks) == 2 else blocks[0]
        steps, *matrix = self.row_shape
        span = values.reshape(len(rows), steps, last + 1 - first, *matrix)
        return np.ascontiguousarray(span[:, :, np.array(self.subcarriers) - first])


def padded_shape(array: StoredArray, num_axes: int) -> tuple[int, ...]:
    """The array's shape, with the trailing axes of length 1 that MATLAB drops."""
    return array.shape + (1,) * (num_axes - len(array.shape)) if array.matlab else array.shape


def parse_axes(axes: str | Sequence[str] | None) -> str | Axes | None:
    """A preset's name, or checked axis names."""
    if axes is None:
        return None
    words = re.findall(r"[^\s,\[\]]+", axes) if isinstance(axes, str) else axes
    names = tuple(str(word).lower() for word in words) if isinstance(words, Sequence) else ("",)
    if len(names) == 1 and names[0] in PRESETS:
        return names[0]
    known = f"{', '.join(PRESETS)} or a list of {', '.join(AXIS_NAMES)}"
    require(set(names) <= set(AXIS_NAMES), "axes", axes, known)
    require(all(names.count(name) == 1 for name in names if name != "_"), "axes", axes, "free of repeats")
    require("tx" in names, "axes", axes, "a list that includes tx, the base station's antennas")
    return names


def resolve_layout(
    variables: Variables, array: StoredArray, axes: str | Axes | None, subcarrier: Subcarriers
) -> Layout:
    """Match `axes` to the array, or stop with the overrides that would fit it."""

    def refuse(cause: str) -> InputError:
        return variables.error(f"{cause} {_suggest_axes(array.shape)}")

    shape = array.shape
    if axes is None:
        if not _looks_like_default(shape):
            raise refuse(f"The axes of {array} cannot be told from its shape {shape}.")
        names: Axes = DEFAULT_AXES
    elif isinstance(axes, str):
        names = next((option for option in PRESETS[axes] if len(option) == len(shape)), PRESETS[axes][0])
    else:
        names, shape = axes, padded_shape(array, len(axes))
    if len(names) != len(shape):
        raise refuse(f"channel.axes names {len(names)} axes ({', '.join(names)}), but {array} is {shape}.")

    layout = Layout(names, shape)
    if not layout.possible:
        raise refuse(f"Reading {array} as {layout} is implausible: tx must be at least 2 and at least rx.")
    if "reim" in names and layout.size("reim") != 2:
        raise refuse(f"Cannot read {array} as {layout}: the reim axis must have length 2.")
    return replace(layout, subcarriers=_chosen_subcarriers(layout, subcarrier))


def _chosen_subcarriers(layout: Layout, wanted: Subcarriers) -> tuple[int, ...]:
    count = layout.size("subcarrier")
    has_axis = "subcarrier" in layout.axes
    if isinstance(wanted, str):
        require(wanted == "all", "subcarrier", wanted, "an integer, a list of integers, or all")
        require(has_axis, "subcarrier", wanted, f"0, as channel.axes names no subcarrier axis ({layout})")
        return tuple(range(count))
    numbers: tuple[Any, ...] = tuple(wanted) if isinstance(wanted, Sequence) else (wanted,)
    whole = bool(numbers) and all(isinstance(x, Integral) and not isinstance(x, bool) for x in numbers)
    require(whole, "subcarrier", wanted, "an integer, a list of integers, or all")
    expected = f"from 0 to {count - 1}" if has_axis else "0 without a subcarrier axis"
    require(all(0 <= number < count for number in numbers), "subcarrier", wanted, expected)
    require(len(set(numbers)) == len(numbers), "subcarrier", wanted, "free of repeats")
    return tuple(map(int, numbers))


def _looks_like_default(shape: tuple[int, ...]) -> bool:
    """Strict, so that DeepMIMO's order and the reversed one do not pass."""
    if len(shape) != 4:
        return False
    _, users, rx, tx = shape
    return 2 <= users <= tx and rx <= min(4, users) and rx < tx


def _worth_suggesting(layout: Layout) -> bool:
    has_groups = layout.size("drop") > 1 and 2 <= layout.size("user") <= layout.size("tx")
    return layout.possible and layout.size("tx") <= 1024 and (has_groups or "drop" not in layout.axes)


def _suggest_axes(shape: tuple[int, ...]) -> str:
    options = [(f"channel.axes={preset}", axes) for preset in PRESETS for axes in PRESETS[preset]]
    options += [(f"'channel.axes=[{example}]'", tuple(example.split(","))) for example in _EXAMPLES]
    layouts = [(text, Layout(axes, shape)) for text, axes in options if len(axes) == len(shape)]
    fitting = [f"\n  {text}  reads it as {layout}" for text, layout in layouts if _worth_suggesting(layout)]
    advice = f"Name each axis in channel.axes, from {', '.join(AXIS_NAMES)} (first entry only)."
    return advice + (" For example:" + "".join(fitting) if fitting else "")
