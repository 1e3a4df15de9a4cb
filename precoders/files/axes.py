"""From the user's names for the axes to a layout, or to the overrides that would fit."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

from precoders.base.commands import override, shell_word
from precoders.base.errors import InputError, require
from precoders.files.arrays import StoredArray
from precoders.files.layout import PANEL_NAMES, Factor, Layout
from precoders.files.variables import Variables

Axes = tuple[str, ...]  # each is a name, or names joined by *
Subcarriers = int | Sequence[int] | Literal["all"]

AXIS_NAMES = ("drop", "station", "user", "rx", "tx", "time", "subcarrier", "path", *PANEL_NAMES, "reim", "polar", "_")
DEFAULT_AXES = ("drop", "user", "rx", "tx")
PRESETS: dict[str, list[Axes]] = {
    "sionna": [
        ("drop", "user", "rx", "_", "tx", "time", "subcarrier"),
        ("user", "rx", "_", "tx", "time", "subcarrier"),
    ],
    "deepmimo": [("user", "rx", "tx", "subcarrier"), ("station", "user", "rx", "tx", "subcarrier")],
}
_PART_SIZES = {"reim": 2, "polar": 2}
_MAY_BE_PADDED = ("rx", "path", "_")
_MOST_LIKELY_STATIONS = 21
_EXAMPLES = [
    *("tx", "user,tx", "tx,user", "tx,subcarrier"),
    *("drop,user,tx", "tx,user,drop", "user,rx,tx", "user,tx,subcarrier"),
    *("drop,user,rx,tx", "drop,user,tx,rx", "tx,rx,user,drop", "tx,user,rx,drop", "user,rx,tx,drop", "user,rx,tx,path"),
    *("drop,time,user,rx,tx", "drop,user,rx,tx,subcarrier"),
    *("user,rx,_,tx,path,time", "drop,user,rx,_,tx,path,time", "drop,station,user,rx,tx,subcarrier"),
]


def parse_axes(axes: str | Sequence[str] | None) -> str | Axes | None:
    """A preset's name, or checked axis names."""
    if axes is None:
        return None
    words = re.findall(r"[^\s,\[\]]+", re.sub(r"\s*\*\s*", "*", axes)) if isinstance(axes, str) else axes
    parsed = tuple(str(word).lower().replace(" ", "") for word in words) if isinstance(words, Sequence) else ("",)
    if len(parsed) == 1 and parsed[0] in PRESETS:
        return parsed[0]
    names = [name for axis in parsed for name in axis.split("*")]
    require(set(names) <= set(AXIS_NAMES), "axes", axes, f"{', '.join(PRESETS)} or a list of {', '.join(AXIS_NAMES)}")
    require(sum(name in _PART_SIZES for name in names) <= 1, "axes", axes, "a list with at most one reim or polar")
    require(bool({"tx", "column"} & set(names)), "axes", axes, "a list that includes tx, the base station's antennas")
    require(not {"tx", "column"} <= set(names), "axes", axes, "a list with tx or with column, which is a part of it")
    return parsed


def resolve_layout(
    variables: Variables,
    array: StoredArray,
    axes: str | Axes | None,
    sizes: Mapping[str, int] | None,
    stations: bool = False,
) -> Layout:
    """Match `axes` to the array, or stop with the overrides that would fit it.

    With `stations`, a preset reads all base stations, and not just the first.
    """

    def refuse(cause: str) -> InputError:
        return variables.error(f"{cause} {suggestions(array)}")

    shape = _shape_of_numbers(array)
    if axes is None:
        if not _looks_like_default(shape) or (array.collected and array.matlab):
            raise refuse(f"The axes of {array} cannot be told from its shape {shape}.")
        names: Axes = DEFAULT_AXES
    elif isinstance(axes, str):
        names = next((option for option in PRESETS[axes] if len(option) == len(shape)), PRESETS[axes][0])
        names = tuple("station" if stations and name == "_" else name for name in names)
    else:
        names = axes
    shape = padded_shape(array, len(names))
    if len(names) != len(shape):
        raise refuse(f"channel.axes names {len(names)} axes ({', '.join(names)}), but {array} is {shape}.")

    layout = _factored(_paired(array, names), shape, _checked_sizes(sizes, names), array)
    if layout.has("reim") and layout.size("reim") != 2:
        raise refuse(f"Cannot read {array} as {layout}: the {layout.form} axis must have length 2.")
    if not layout.possible:
        raise refuse(f"Reading {array} as {layout} is implausible: tx must be at least 2 and at least rx.")
    check_padding(variables, array, layout)
    return layout


def padded_shape(array: StoredArray, num_axes: int) -> tuple[int, ...]:
    """The array's shape, with as many trailing axes of length 1 as are wanted where MATLAB does not keep them."""
    shape = array.shape
    if array.matlab and set(shape[num_axes:]) <= {1}:
        return shape[:num_axes] + (1,) * (num_axes - len(shape))
    return shape


def check_padding(variables: Variables, array: StoredArray, layout: Layout) -> None:
    """Zeros can stand for a user's missing antennas or paths, and for nothing else."""
    for axis in array.padded:
        slowest, *others = layout.axes[axis]
        if slowest.name not in _MAY_BE_PADDED:
            names = "*".join(factor.name for factor in (slowest, *others))
            raise variables.error(
                f"The members of {array} differ in length along axis {axis}, which is read as {names}. Only rx and "
                "path may differ. Check channel.axes, or narrow the choice of arrays."
            )


def with_subcarriers(layout: Layout, wanted: Subcarriers) -> Layout:
    """The layout with the subcarriers that a setting asks for."""
    count = layout.size("subcarrier")
    has_axis = layout.has("subcarrier")
    if isinstance(wanted, str):
        require(wanted == "all", "subcarrier", wanted, "an integer, a list of integers, or all")
        require(has_axis, "subcarrier", wanted, f"0, as channel.axes names no subcarrier axis ({layout})")
        return replace(layout, subcarriers=tuple(range(count)))
    numbers: tuple[Any, ...] = tuple(wanted) if isinstance(wanted, Sequence) else (wanted,)
    whole = bool(numbers) and all(isinstance(x, Integral) and not isinstance(x, bool) for x in numbers)
    require(whole, "subcarrier", wanted, "an integer, a list of integers, or all")
    expected = f"from 0 to {count - 1}" if has_axis else "0 without a subcarrier axis"
    require(all(0 <= number < count for number in numbers), "subcarrier", wanted, expected)
    require(len(set(numbers)) == len(numbers), "subcarrier", wanted, "free of repeats")
    return replace(layout, subcarriers=tuple(map(int, numbers)))


def axes_override(names: Sequence[str]) -> str:
    """The setting to paste for these axes."""
    return shell_word(f"channel.axes=[{','.join(names)}]")


def antenna_overrides(layout: Layout, parts: Mapping[str, int]) -> str | None:
    """The settings that split the axis `tx` into these parts, slowest first; `None` if it is split already."""
    if [factor.name for factor in layout.factors if factor.meaning == "tx"] != ["tx"]:
        return None
    lengths = {name: length for name, length in parts.items() if length > 1 or name == "column"}
    split = "*".join(lengths)
    names = ["*".join(split if factor.name == "tx" else factor.name for factor in factors) for factors in layout.axes]
    sizes = {name: length for name, length in lengths.items() if name != "column"}
    for factors in layout.axes:
        given = [factor for factor in factors if factor.name not in ("tx", *_PART_SIZES)]
        sizes |= {factor.name: factor.size for factor in given if len(factors) > 1}
    return f"{axes_override(names)} {override('channel.sizes', sizes)}"


def suggestions(array: StoredArray) -> str:
    """How to name the axes, with the common orders that fit the shape."""
    shape = _shape_of_numbers(array)
    options = [(f"channel.axes={preset}", axes) for preset in PRESETS for axes in PRESETS[preset]]
    options += [(axes_override(example.split(",")), tuple(example.split(","))) for example in _EXAMPLES]
    layouts = [(text, _plain(axes, shape)) for text, axes in options if len(axes) == len(shape)]
    fitting = [f"\n  {text}  reads it as {layout}" for text, layout in layouts if _worth_suggesting(layout)]
    advice = f"Name each axis in channel.axes, from {', '.join(AXIS_NAMES)} (first entry only); a*b splits one."
    return advice + (" For example:" + "".join(fitting) if fitting else "")


def _plain(names: Axes, shape: tuple[int, ...]) -> Layout:
    return Layout(tuple(map(Factor, names, shape, range(len(shape)))))


def _shape_of_numbers(array: StoredArray) -> tuple[int, ...]:
    return (*array.shape[:-1], array.shape[-1] // 2) if array.form else array.shape


def _paired(array: StoredArray, names: Axes) -> Axes:
    """Where a header pairs the columns, it has the last word on where their parts are."""
    if array.form is None:
        return names
    last = min(len(names), len(array.shape)) - 1
    given = [name for axis in names for name in axis.split("*") if name in _PART_SIZES]
    own = names[last].split("*")
    if given and (given != [array.form] or array.form not in own):
        raise InputError(
            f"The header of {array} pairs its columns as {array.form}. Leave {given[0]} out of channel.axes."
        )
    return (*names[:last], "*".join([*(name for name in own if name != array.form), array.form]), *names[last + 1 :])


def _checked_sizes(sizes: Mapping[str, int] | None, axes: Axes) -> dict[str, int]:
    names = {name for axis in axes for name in axis.split("*")}
    valid = sizes is None or (
        isinstance(sizes, Mapping) and all(x in names and type(size) is int and size > 0 for x, size in sizes.items())
    )
    require(valid, "sizes", sizes, "lengths of names in channel.axes, such as {rx:2}")
    return dict(sizes or {})


def _factored(axes: Axes, shape: tuple[int, ...], sizes: dict[str, int], array: StoredArray) -> Layout:
    split_names = {name for axis in axes if "*" in axis for name in axis.split("*")}
    factors: list[Factor] = []
    for axis, (text, length) in enumerate(zip(axes, shape, strict=True)):
        names = text.split("*")
        known = _PART_SIZES | sizes if len(names) > 1 else {x: sizes[x] for x in sizes.keys() - split_names}
        unknown = [name for name in names if name not in known]
        if len(unknown) > 1:
            example = override("channel.sizes", dict.fromkeys(unknown[1:], 2))
            raise InputError(f"The lengths in {text} do not follow from {array}. Give them, as in {example}.")
        rest, remainder = divmod(length, math.prod(known[name] for name in names if name in known))
        if remainder or (rest != 1 and not unknown):
            given = ", ".join(f"{name}={known[name]}" for name in names if name in known)
            raise InputError(
                f"Axis {axis} of {array} has length {length}, which is not {text} with {given}. "
                "Check channel.axes and channel.sizes."
            )
        factors += [Factor(name, known.get(name, rest), axis) for name in names]
    return Layout(tuple(factors))


def _looks_like_default(shape: tuple[int, ...]) -> bool:
    """Strict, so that DeepMIMO's order and the reversed one seldom pass."""
    if len(shape) != 4:
        return False
    _, users, rx, tx = shape
    return 2 <= users <= tx and rx <= min(4, users) and rx < tx


def _worth_suggesting(layout: Layout) -> bool:
    has_groups = layout.size("drop") > 1 and 2 <= layout.size("user") <= layout.size("tx")
    has_many_stations = layout.size("station") > _MOST_LIKELY_STATIONS
    idle = (
        has_many_stations
        or (layout.has("drop") and not has_groups)
        or (layout.has("path") and layout.size("path") == 1)
    )
    return layout.possible and layout.size("tx") <= 1024 and not idle
