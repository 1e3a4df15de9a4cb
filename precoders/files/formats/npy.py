"""NumPy's .npy and .npz."""

import math
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO

import numpy as np

from precoders.base.errors import InputError
from precoders.files.arrays import OnDisk, Selection, StoredArray, kind_of
from precoders.files.limits import Budget


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset: int


def _header(path: Path, stream: IO[bytes], size: int) -> _Header:
    """Of a .npy stream of `size` bytes."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    header = _Header(*read_header(stream), offset=stream.tell())
    expected = header.offset + math.prod(header.shape) * header.dtype.itemsize
    if size != expected and not header.dtype.hasobject:
        cause = "is truncated" if size < expected else "has data after its first array"
        raise InputError(f"{path} {cause}: {size} bytes instead of {expected}. Copy or save it again.")
    return header


class _Mapped(OnDisk):
    def __init__(self, path: Path, header: _Header) -> None:
        super().__init__(path)
        self.header = header

    def __getitem__(self, selection: Selection) -> np.ndarray:
        self.check_unchanged()
        header = self.header
        values = np.memmap(
            self.path, header.dtype, "r", header.offset, header.shape, "F" if header.fortran_order else "C"
        )
        return values[selection]


def list_npy(path: Path) -> list[StoredArray]:
    with path.open("rb") as stream:
        header = _header(path, stream, path.stat().st_size)
    return [StoredArray(path, "", header.shape, kind_of(header.dtype), _Mapped(path, header))]


class _Archive(OnDisk):
    """Its index is read once, since that takes as long as there are members."""

    def __init__(self, path: Path, budget: Budget) -> None:
        super().__init__(path)
        self.budget = budget
        self.wanted: list[str] = []
        self.loaded: dict[str, np.ndarray] = {}

    def values(self, name: str) -> np.ndarray:
        """A member. All that are `wanted` are loaded with it."""
        if name not in self.loaded:
            self.check_unchanged()
            with zipfile.ZipFile(self.path) as archive:
                members = [archive.getinfo(x) for x in dict.fromkeys([name, *self.wanted]) if x not in self.loaded]
                self.budget.load(self.path, sum(member.file_size for member in members))
                for member in members:
                    with archive.open(member) as stream:
                        self.loaded[member.filename] = np.lib.format.read_array(stream, allow_pickle=False)
        return self.loaded[name]


@dataclass
class Member:
    """An array of a .npz file."""

    archive: _Archive
    name: str

    def announce(self) -> None:
        """Say that it will be read."""
        self.archive.wanted.append(self.name)

    @cached_property
    def values(self) -> np.ndarray:
        return self.archive.values(self.name)

    def __getitem__(self, selection: Selection) -> np.ndarray:
        return self.values[selection]


def list_npz(path: Path, opened: zipfile.ZipFile, budget: Budget) -> list[StoredArray]:
    members = [member for member in opened.infolist() if member.filename.endswith(".npy")]
    budget.enter(path, len(members), 1)
    archive = _Archive(path, budget)
    arrays = []
    for member in members:
        with opened.open(member) as stream:
            header = _header(path, stream, member.file_size)
        data = Member(archive, member.filename)
        arrays.append(StoredArray(path, member.filename[:-4], header.shape, kind_of(header.dtype), data))
    return arrays
