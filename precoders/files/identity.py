"""Recognising a file, and the users in it, by their content."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from einops import rearrange
from jaxtyping import Complex128, Int64

from precoders.files.arrays import reporting_damage

Marks = Int64[np.ndarray, " users"]

NO_MARK = 0
FEWEST_COPIES = 0.01  # the share of users that is worth a warning; coarsely rounded values give fewer by chance
_MOST_FILES = 64
_MOST_BLOCKS = 256
_BLOCK_BYTES = 2**16
_MOST_ENTRIES = 4096  # of a user
_STEPS = 2**15  # to which a projection of size 1 is rounded; single precision is 500 times as fine
_SAMPLE_SIZE = 2**14


def stored_digest(paths: Sequence[Path], array_name: str) -> str:
    """A hash of an array's name and its files' bytes, whatever the files are called and however they are read.

    Of many files or a large one, it takes evenly spaced parts.
    """
    digest = hashlib.sha256(f"{array_name} {len(paths)}".encode())
    for path in paths[:: -(-len(paths) // _MOST_FILES)]:
        with reporting_damage(path), path.open("rb") as file:
            size = path.stat().st_size
            for start in range(0, size, max(_BLOCK_BYTES, size // _MOST_BLOCKS)):
                file.seek(start)
                digest.update(file.read(_BLOCK_BYTES))
    return digest.hexdigest()


def user_marks(
    values: Complex128[np.ndarray, "records time subcarrier user rx tx"],
) -> Int64[np.ndarray, "records user"]:
    """A 64-bit hash of each user's first snapshot, from four rounded random projections.

    A copy at another level or in another precision nearly always has the same mark. A user who is zero or not finite
    has `NO_MARK`.
    """
    users = rearrange(values[:, 0], "record subcarrier user rx tx -> record user (subcarrier rx tx)")
    users = users[..., :: -(-users.shape[-1] // _MOST_ENTRIES)]
    numbers = np.concatenate([users.real, users.imag], -1)
    # Checkpoints store the marks, and NumPy promises never to change the stream of `RandomState`.
    directions = np.random.RandomState(0).standard_normal((numbers.shape[-1], 4))
    with np.errstate(invalid="ignore"):
        numbers /= np.abs(numbers).max(-1, keepdims=True)
        projections = numbers @ directions / np.linalg.norm(numbers, axis=-1, keepdims=True)
    rounded = np.rint(np.nan_to_num(projections) * _STEPS).astype(np.int64)
    return (rounded % 2**16) @ (2 ** np.arange(0, 64, 16))


@dataclass(frozen=True)
class UserSample:
    """The smallest distinct marks of a set of users. That is a random sample, which picks the same users in any set."""

    marks: Marks

    @classmethod
    def of(cls, marks: Int64[np.ndarray, "..."]) -> "UserSample":
        """The sample of the users with these marks."""
        ordered = np.sort(marks[marks != NO_MARK])  # `np.unique` takes many times as long on millions of users
        is_new = np.diff(ordered, prepend=NO_MARK) != 0
        return cls(ordered[is_new][:_SAMPLE_SIZE].copy())

    def share_in(self, other: "UserSample") -> float:
        """The share of this set's distinct users that the other set has too. It is an estimate for large sets."""
        is_whole = len(other.marks) < _SAMPLE_SIZE
        comparable = self.marks if is_whole else self.marks[self.marks <= other.marks[-1]]
        return float(np.isin(comparable, other.marks).mean()) if len(comparable) else 0.0


@dataclass(frozen=True)
class FileContent:
    """What tells a file in use from any other.

    Attributes:
        digest: The `stored_digest` of its array.
        users_to_train: The users of its training and validation parts.
        users_in_use: The users of the part that is drawn from.
    """

    digest: str
    users_to_train: UserSample
    users_in_use: UserSample
