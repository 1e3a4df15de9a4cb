"""How much is read. Each limit is checked before the work that it bounds."""

from dataclasses import dataclass
from pathlib import Path

from precoders.base.errors import InputError

MAX_LOADED_BYTES = 2 * 2**30
MAX_FILES = 100_000
MAX_ARRAYS = 2_000_000
MAX_DEPTH = 32
MAX_RECORDS = 10**8  # drops, or users of a pool

_JOIN = "Join the channels into one array, and save that as .npy, HDF5 or MATLAB -v7.3."


@dataclass
class Budget:
    """What the files of one channel have taken so far."""

    loaded_bytes: int = 0
    files: int = 0
    arrays: int = 0

    def load(self, path: Path, num_bytes: int) -> None:
        self.loaded_bytes += num_bytes
        if self.loaded_bytes > MAX_LOADED_BYTES:
            raise InputError(
                f"{path} has to be loaded whole, which needs about {self.loaded_bytes / 2**30:.3g} GiB of memory with "
                f"any files before it; the limit is {MAX_LOADED_BYTES / 2**30:.3g} GiB. Save it as .npy, HDF5 or "
                "MATLAB -v7.3, which are read in slices."
            )

    def open(self, path: Path, count: int) -> None:
        self.files += count
        if self.files > MAX_FILES:
            raise InputError(f"{path} stands for more than {MAX_FILES:,} files, which is the limit. {_JOIN}")

    def enter(self, path: Path, count: int, depth: int) -> None:
        """Before going into a collection or group of `count` members."""
        self.arrays += count
        if self.arrays > MAX_ARRAYS:
            raise InputError(f"{path} has more than {MAX_ARRAYS:,} arrays, which is the limit. {_JOIN}")
        if depth > MAX_DEPTH:
            raise InputError(f"{path} is nested more than {MAX_DEPTH} deep, which is the limit. {_JOIN}")
