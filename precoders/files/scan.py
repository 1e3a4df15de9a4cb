"""One pass over a whole file: its dead antennas, its users' powers and marks, and its fingerprint."""

import hashlib
import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int64

from precoders.base.errors import InputError
from precoders.files.identity import user_marks
from precoders.files.layout import Records
from precoders.files.reader import Reader

_WITHIN_USER = (1, 2, 4, 5)  # time, subcarrier, rx and tx


@dataclass(frozen=True)
class DeadAntennas:
    """Those that have NaN and never a value."""

    tx: Bool[np.ndarray, " tx"]
    rx: Bool[np.ndarray, "user rx"]

    @property
    def mask(self) -> Bool[np.ndarray, "user rx tx"] | None:
        return self.rx[..., None] | self.tx if self.tx.any() or self.rx.any() else None


@dataclass(frozen=True)
class Contents:
    """What a pass found.

    Attributes:
        reader: It reads the dead antennas as zero.
        records: Those that are kept, with the RMS entry of each of their users in `amplitude`.
        marks: A hash of each user, by which copies are found.
        num_blocked: The all-zero users that a pool left out; `num_invalid` counts the non-finite ones.
    """

    reader: Reader
    dead: DeadAntennas
    records: Records
    amplitude: Float[np.ndarray, "records user"]
    marks: Int64[np.ndarray, "records user"]
    fingerprint: str
    num_blocked: int
    num_invalid: int

    @classmethod
    def of(cls, reader: Reader, records: Records, leave_out: bool) -> "Contents":
        """With `leave_out`, unusable users are dropped. Without, an all-zero one stays and a non-finite one stops."""
        dead = _dead_antennas(reader, records)
        reader = replace(reader, dead=dead.mask)
        amplitude, marks, fingerprint = _scan(reader, records, leave_out)
        kept = amplitude[:, 0] > 0 if leave_out else np.ones(len(records), bool)
        num_invalid = int(np.isnan(amplitude).sum())
        num_blocked = int((~kept).sum()) - num_invalid
        return cls(reader, dead, records[kept], amplitude[kept], marks[kept], fingerprint, num_blocked, num_invalid)

    @property
    def level_db(self) -> float:
        """The mean entry power."""
        return 20 * math.log10(rms(self.amplitude))


def _dead_antennas(reader: Reader, records: Records) -> DeadAntennas:
    """The search ends once every antenna has shown a value, which is mostly at once."""
    has_value = has_nan = np.zeros(reader.layout.record_shape[1:], bool)
    for part in (records[:1], *reader.slices(records[1:])):
        values = reader(part)
        has_value = has_value | (~np.isnan(values) & (values != 0)).any((0, 1, 2))
        has_nan = has_nan | np.isnan(values).any((0, 1, 2))
        if has_value.any((0, 1)).all() and has_value.any(2).all():
            break
    tx = np.asarray(~has_value.any((0, 1)) & has_nan.any((0, 1)))
    user_lives = np.reshape(has_value.any((1, 2)), (-1, 1))
    return DeadAntennas(tx, ~has_value.any(2) & has_nan[..., ~tx].any(2) & user_lives)


def _scan(
    reader: Reader, records: Records, leave_out: bool
) -> tuple[Float[np.ndarray, "records user"], Int64[np.ndarray, "records user"], str]:
    """Each user's RMS entry, which is NaN for a non-finite user; each user's mark; and a hash of the kept values."""
    array, layout = reader.source.array, reader.layout
    band = f" {reader.num_subcarriers}" if reader.num_subcarriers > 1 else ""
    digest = hashlib.sha256(f"{layout.record_axis} {layout.record_shape}{band}".encode())
    amplitudes, marks = [], []
    for part in reader.slices(records):
        values = reader(part)
        with np.errstate(over="ignore"):
            magnitudes = np.abs(values)
        finite = np.isfinite(magnitudes).all(axis=_WITHIN_USER, keepdims=True)
        if not leave_out and not finite.all():
            raise InputError(
                f"There is NaN or inf in {layout.record_axis} {part[np.argwhere(~finite)[0, 0]]} (counting from 0) of "
                f"{array}. Repair or remove that {layout.record_axis}."
            )
        amplitude = rms(np.where(finite, magnitudes, 0.0), axis=_WITHIN_USER)
        # Adding zero turns -0.0 into 0.0, which would otherwise hash differently.
        digest.update(((values[amplitude[:, 0] > 0] if leave_out else values) + 0j).tobytes())
        amplitudes.append(np.where(finite[:, 0, 0, :, 0, 0], amplitude, np.nan))
        marks.append(user_marks(values))
    amplitude = np.concatenate(amplitudes)
    if not (amplitude > 0).any():
        raise InputError(
            f"Every user of {array} is zero or not finite, read as {layout}. "
            "Check the choice of array, channel.axes and channel.subcarrier."
        )
    return amplitude, np.concatenate(marks), digest.hexdigest()


def rms(magnitude: Float[np.ndarray, "..."], axis: tuple[int, ...] | None = None) -> Float[np.ndarray, "..."]:
    """The root mean square, taken relative to the peak so that no square underflows or overflows."""
    peak = magnitude.max(axis=axis, keepdims=True)
    relative = magnitude / np.where(peak > 0, peak, 1.0)
    return peak.squeeze(axis) * np.sqrt(np.mean(relative**2, axis=axis))
