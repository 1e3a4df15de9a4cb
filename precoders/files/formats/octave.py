"""The text that Octave's `save` writes by default."""

import math
import re
import warnings
from pathlib import Path

import numpy as np

from precoders.files.arrays import StoredArray, damaged
from precoders.files.limits import Budget
from precoders.files.stacking import stacked_by_name

_START = re.compile(rb"^[#%] name: ([^\r\n]*)\r?\n[#%] type: (?:global )?([^\r\n]*)\r?\n", re.MULTILINE)
_FIELD = re.compile(rb"[#%] (?!name:)(\w+): ([^\r\n]*)\r?\n")
_LINE = re.compile(rb"[^\n]*\n")
_CHILDREN = re.compile(rb"^[#%] length: (\d{1,9})\r?\n", re.MULTILINE)
_NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(matrix|scalar)")
KINDS = {"string": "text", "sq_string": "text", "bool": "logical array", "bool matrix": "logical array"}
_TO_SPACES = bytes.maketrans(b"(),", b"   ")
_MOST_AXES = 32


def is_text(head: bytes) -> bool:
    return _START.search(head) is not None


def list_arrays(path: Path, budget: Budget) -> list[StoredArray]:
    budget.load(path, 3 * path.stat().st_size)
    reader = _Reader(path, path.read_bytes(), budget)
    if not reader.text.endswith(b"\n"):
        raise damaged(path, "it ends within a line")
    arrays = []
    while _START.search(reader.text, reader.place):
        arrays += reader.variables("", 1)
    return arrays


class _Reader:
    """A variable is `# name:` and `# type:`, more such fields, and then numbers or its members."""

    def __init__(self, path: Path, text: bytes, budget: Budget) -> None:
        self.path = path
        self.text = text
        self.budget = budget
        self.place = 0

    def variables(self, outer: str, depth: int) -> list[StoredArray]:
        """Those of the next variable. The members of a cell have the name of the cell."""
        start = _START.search(self.text, self.place)
        if start is None:
            raise damaged(self.path, f"{outer} lacks members")
        own, kind = (part.decode(errors="replace") for part in start.groups())
        name = outer if own == "<cell-element>" else f"{outer}/{own}".removeprefix("/")
        self.place = start.end()
        fields = self._fields()
        by_rows = "ndims" not in fields
        shape = self._shape(name, fields)
        fields |= self._fields()
        if kind == "cell":
            return self._cell(name, shape, depth)
        if kind in ("struct", "scalar struct", "class"):
            return self._members(name, self._integer(name, fields.get("length")), depth)
        if _NUMERIC.fullmatch(kind):
            return [self._numbers(name, shape, "complex" in kind, by_rows)]
        if kind.endswith("string"):
            self._skip_text(name, fields, shape)
        elif kind == "function handle" and (captured := _CHILDREN.search(self.text, self.place, self._end())):
            self._members(name, int(captured[1]), depth)
        return [StoredArray(self.path, name, shape, KINDS.get(kind, kind))]

    def _fields(self) -> dict[str, bytes]:
        fields = {}
        while field := _FIELD.match(self.text, self.place):
            fields[field[1].decode()] = field[2]
            self.place = field.end()
        return fields

    def _integer(self, name: str, text: bytes | None) -> int:
        if text is None or not re.fullmatch(rb"\d{1,12}", text.strip()):
            raise damaged(self.path, f"a size of {name} is no number")
        return int(text)

    def _shape(self, name: str, fields: dict[str, bytes]) -> tuple[int, ...]:
        if "ndims" not in fields:
            return tuple(self._integer(name, fields.get(key, b"1")) for key in ("rows", "columns"))
        line = _LINE.match(self.text, self.place)
        lengths = line[0].split() if line else []
        if line is None or not 0 < len(lengths) == self._integer(name, fields["ndims"]) <= _MOST_AXES:
            raise damaged(self.path, f"{name} lacks its size")
        self.place = line.end()
        return tuple(self._integer(name, length) for length in lengths)

    def _end(self) -> int:
        following = _START.search(self.text, self.place)
        return following.start() if following else len(self.text)

    def _cell(self, name: str, shape: tuple[int, ...], depth: int) -> list[StoredArray]:
        count = math.prod(shape)
        self.budget.enter(self.path, count, depth)
        members = [self.variables(name, depth + 1) for _ in range(count)]
        places = np.arange(count).reshape(shape, order="F").ravel().tolist() if count else []
        return stacked_by_name([members[place] for place in places], shape, self.path, name)

    def _members(self, name: str, count: int, depth: int) -> list[StoredArray]:
        self.budget.enter(self.path, count, depth)
        return [array for _ in range(count) for array in self.variables(name, depth + 1)]

    def _numbers(self, name: str, shape: tuple[int, ...], is_complex: bool, by_rows: bool) -> StoredArray:
        end = self._end()
        text = self.text[self.place : end].translate(_TO_SPACES).replace(b"NA", b"NaN").strip()
        self.place = end
        if 0 in shape:
            return StoredArray(self.path, name, shape, "real")
        try:
            with warnings.catch_warnings(action="error"):  # older versions of NumPy only warn
                values = np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            raise damaged(self.path, f"{name} has text among its numbers") from None
        if len(values) != (1 + is_complex) * math.prod(shape):
            raise damaged(self.path, f"{name} has {len(values)} numbers for the size {shape}")
        values = values.view(complex) if is_complex else values
        return StoredArray.of(self.path, name, values.reshape(shape, order="C" if by_rows else "F"), matlab=True)

    def _skip_text(self, name: str, fields: dict[str, bytes], shape: tuple[int, ...]) -> None:
        """By its length, since it may look like anything."""
        if "elements" not in fields:
            self.place += math.prod(shape)
        for _ in range(self._integer(name, fields.get("elements", b"0"))):
            self.place += self._integer(name, fields.get("length"))
            line = _LINE.match(self.text, self.place)
            self.place = line.end() if line else len(self.text)
            fields = self._fields()
