"""Collections as arrays: cells, struct arrays, lists, numbered variables and files."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Complex128
from natsort import natsort_keygen, ns

from precoders.files.arrays import Index, Selection, StoredArray, selected_length

natural_key = natsort_keygen(alg=ns.IGNORECASE | ns.FLOAT | ns.NOEXP)  # 2 before 10, and 0.25 before 0.5


def families(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that differ in their numbers alone, under a pattern for them."""
    found = defaultdict(list)
    for name in names:
        found[re.sub(r"\d+", "*", name)].append(name)
    return found


def matches(pattern: str, name: str) -> bool:
    """Whether a name fits a pattern, in which `*` stands for any text."""
    first, *others = pattern.split("*")
    if not others:
        return name == first
    *middle, last = others
    rest = name.removeprefix(first)
    for piece in filter(None, middle):
        _, found, rest = rest.partition(piece)
        if not found:
            return False
    return name.startswith(first) and rest.endswith(last)


def stacked(items: Sequence[StoredArray], lengths: Sequence[int], path: Path, name: str) -> StoredArray:
    """The items, with the last of `lengths` fastest, as one array. Short and empty ones are padded with zeros."""
    filled = [item for item in items if item.size or not item.numeric]
    if not filled:
        return StoredArray(path, name, (0,), "real")
    outer = tuple(length for length in lengths if length != 1)
    first = filled[0]
    kinds = {item.kind for item in filled}
    rank = max(len(item.shape) for item in filled)
    alike = all(item.form == first.form and (item.matlab or len(item.shape) == rank) for item in filled)
    if not (alike and kinds <= {"real", "complex"}):
        if len(kinds) == 1 and alike:
            return StoredArray(path, name, outer, first.kind, collected=True)
        holds = "complex arrays" if any(kind.startswith("complex") for kind in kinds) else "arrays"
        return StoredArray(path, name, outer, f"{holds} that differ in kind or in their number of axes", collected=True)
    shapes = np.array(list({item.shape + (1,) * (rank - len(item.shape)) for item in filled}), dtype=int)
    inner = tuple(map(int, shapes.max(0)))
    padded = set(np.flatnonzero(shapes.min(0) < inner).tolist()).union(*(item.padded for item in filled))
    return StoredArray(
        path,
        name,
        outer + inner,
        "complex" if "complex" in kinds else "real",
        _Stack(tuple(items), outer, inner),
        matlab=all(item.matlab for item in filled),
        collected=True,
        padded=frozenset(len(outer) + axis for axis in padded),
        form=first.form,
        notes=first.notes,
    )


def stacked_by_name(
    members: Sequence[list[StoredArray]], lengths: Sequence[int], path: Path, name: str
) -> list[StoredArray]:
    """The variables of a collection from those of its members, so that a field of many structs is one array."""
    empty = StoredArray(path, name, (0,), "real")
    found: dict[str, dict[int, StoredArray]] = defaultdict(dict)
    blanks = 0
    for place, arrays in enumerate(members):
        if len(arrays) == 1 and arrays[0].name == name and arrays[0].numeric and not arrays[0].size:
            blanks += 1
            continue
        for array in arrays:
            if not array.alias:
                found[array.name][place] = array
    variables = []
    for field, items in found.items():
        if len(items) + blanks == len(members):
            variables.append(stacked([items.get(place, empty) for place in range(len(members))], lengths, path, field))
        else:
            some = next(iter(items.values()))
            variables.append(replace(some, kind=f"{some.kind}, in only some members of its collection", collected=True))
    return variables or [empty]


@dataclass(frozen=True)
class _Stack:
    items: tuple[StoredArray, ...]
    outer: tuple[int, ...]
    inner: tuple[int, ...]

    def __getitem__(self, selection: Selection) -> Complex128[np.ndarray, "..."]:
        selection += (slice(None),) * (len(self.outer) + len(self.inner) - len(selection))
        within = selection[len(self.outer) :]
        places = np.arange(math.prod(self.outer)).reshape(self.outer)[selection[: len(self.outer)]]
        block = np.zeros((places.size, *map(selected_length, within, self.inner)), dtype=np.complex128)
        for target, place in enumerate(places.flat):
            item = self.items[place]
            shape = item.shape + (1,) * (len(self.inner) - len(item.shape))
            kept = tuple(map(_clipped, within, shape))
            counts = tuple(map(selected_length, kept, shape))
            if item.size and all(counts):
                block[target][tuple(slice(count) for count in counts)] = item.read(kept)
        return block.reshape(places.shape + block.shape[1:])


def _clipped(index: Index, length: int) -> Index:
    return slice(*index.indices(length)) if isinstance(index, slice) else index[index < length]
