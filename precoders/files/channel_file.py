"""A channel file, checked once and then read in batches."""

import copy
import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from einops import rearrange
from jaxtyping import Complex128, Float, Int
from torch import Tensor

from precoders.base.errors import InputError, require
from precoders.files import formats
from precoders.files.layout import Subcarriers, padded_shape, parse_axes, resolve_layout
from precoders.files.variables import Variables

SLICE_BYTES = 16 * 2**20


class ChannelFile:
    """The channels `H` of `y = H x + n` in a .npy, .npz, .mat, HDF5 or .pt file.

    A file with a `drop` axis gives groups of users. One without is a pool, from which all-zero
    (blocked) and non-finite users are left out.

    Args:
        path: The file.
        key: The array's name; needed unless only one array can be the channel.
        imag_key: The name of a separate imaginary part.
        axes: A name for each axis, or the preset "sionna" or "deepmimo". `None` accepts only an array
            that looks like (drop, user, rx, tx).
        conjugate: Whether to conjugate every entry.
        subcarrier: The entry to take from the subcarrier axis, a list of them, or "all". One scale serves them all.
        normalize: Scale to a mean entry power of 1 by one factor ("global"), by one for each user of
            each drop ("user"), or not at all ("none").
        allow_real: Whether to accept a channel without an imaginary part.

    Attributes:
        num_drops: `None` for a pool.
        num_users: The users in a drop, or the usable users of a pool.
        fingerprint: A hash of the selected, unscaled values, independent of format and axis order.
    """

    num_drops: int | None
    num_users: int
    num_rx: int
    num_tx: int
    num_steps: int
    num_subcarriers: int
    fingerprint: str

    def __init__(
        self,
        path: str | Path,
        key: str | None = None,
        imag_key: str | None = None,
        axes: str | Sequence[str] | None = None,
        conjugate: bool = False,
        subcarrier: Subcarriers = 0,
        normalize: Literal["global", "user", "none"] = "global",
        allow_real: bool = False,
    ) -> None:
        require(normalize in ("global", "user", "none"), "normalize", normalize, "global, user or none")
        require(isinstance(conjugate, bool), "conjugate", conjugate, "true or false")
        require(isinstance(allow_real, bool), "allow_real", allow_real, "true or false")
        names = parse_axes(axes)
        self._conjugate, self._normalize, self._allow_real = conjugate, normalize, allow_real
        self._axes_assumed = names is None
        self._original: ChannelFile | None = None

        variables = self._open(path, key, imag_key, "channel")
        self._check_parts(variables, has_reim=isinstance(names, tuple) and "reim" in names)
        self._layout = layout = resolve_layout(variables, self._parts[0], names, subcarrier)
        self.num_drops = layout.size("drop") if "drop" in layout.axes else None
        self.num_steps, _, self.num_rx, self.num_tx = layout.row_shape
        self.num_subcarriers = len(layout.subcarriers)

        rows = np.arange(layout.size(layout.row_axis))
        amplitude = self._scan(rows, leave_out=self.num_drops is None)
        usable = amplitude[:, 0] > 0 if self.num_drops is None else slice(None)
        self._num_blocked, self._num_invalid = int((amplitude == 0).sum()), int(np.isnan(amplitude).sum())
        self._rows, self._amplitude = rows[usable], amplitude[usable]
        self.num_users = len(self._rows) if self.num_drops is None else layout.size("user")

        if normalize == "user":
            self._divisor = np.where(self._amplitude > 0, self._amplitude, 1.0)
        else:
            divisor = _rms(self._amplitude) if normalize == "global" else 1.0
            self._divisor = np.full_like(self._amplitude, divisor)

    def read(
        self, index: Int[Tensor, " batch"] | Int[Tensor, "batch user"]
    ) -> Complex128[Tensor, "batch time user rx tx"]:
        """Scaled channels on the CPU, by drop number or, for a pool, by number among the usable users.

        With more than one subcarrier, their axis follows the time.
        """
        numbers, pool = index.cpu().numpy(), self.num_drops is None
        expected = "[batch, user] for a pool" if pool else "[batch]"
        require(numbers.ndim == 1 + pool, "index", numbers.shape, f"of shape {expected}")
        require(numbers.dtype.kind in "iu", "index", index.dtype, "of an integer type")
        if numbers.size == 0:
            users = numbers.shape[1] if pool else self.num_users
            shape = (len(numbers), self.num_steps, self.num_subcarriers, users, self.num_rx, self.num_tx)
            return torch.zeros(shape, dtype=torch.complex128).squeeze(2)
        unique, inverse = np.unique(numbers, return_inverse=True)
        for number in (int(unique[0]), int(unique[-1])):
            require(0 <= number < len(self._rows), "index", number, f"from 0 to {len(self._rows) - 1}")
        values = self._load(self._rows[unique]) / self._divisor[unique][:, None, None, :, None, None]
        values = values[inverse.reshape(numbers.shape)]
        if pool:
            values = rearrange(values, "batch user time subcarrier 1 rx tx -> batch time subcarrier user rx tx")
        return torch.from_numpy(np.ascontiguousarray(values)).squeeze(2)

    def companion(self, path: str | Path, key: str | None = None, imag_key: str | None = None) -> "ChannelFile":
        """An estimate of these channels, read with this file's axes, conjugation, users and scale factors."""
        other = copy.copy(self)
        other._original = self
        variables = other._open(path, key, imag_key, "csi")
        estimate = other._parts[0]
        if padded_shape(estimate, len(self._layout.axes)) != self._layout.shape:
            raise variables.error(
                f"The estimate must be laid out like the channel ({self._layout}), but {estimate} is "
                f"{estimate.shape}. Save it in the channel's shape, or choose another array."
            )
        other._check_parts(variables, has_reim="reim" in self._layout.axes)
        other._amplitude = other._scan(self._rows, leave_out=False)
        return other

    def describe(self) -> str:
        """The layout as understood, for the user to check."""
        layout, array = self._layout, self._parts[0]
        source = f"{array.name}, " if array.name else ""
        source += f"{array.shape} {array.kind}"
        if len(self._parts) == 2:
            source += f", imaginary part {self._parts[1].name}"
        antennas = f"{self.num_rx} receive and {self.num_tx} transmit antennas"
        steps = f", {self.num_steps} time steps" if self.num_steps > 1 else ""
        band = f", {self.num_subcarriers} subcarriers" if self.num_subcarriers > 1 else ""
        users = _count(self.num_users, "user")
        group = "a pool" if self.num_drops is None else _count(self.num_drops, "drop")
        lines = [
            ("array", source + (", conjugated" if self._conjugate else "")),
            ("axes", f"{layout}" + (" (assumed; channel.axes changes it)" if self._axes_assumed else "")),
            ("channels", f"{group} of {users}, {antennas}{band}{steps}"),
            ("scale", self._describe_scale()),
            ("left out", "; ".join(self._left_out()) or "nothing"),
            *(("note", note) for note in self._notes()),
        ]
        title = "Channel file" if self._original is None else "Estimate file"
        return "\n".join([f"{title} {array.path}", *(f"  {label:<10}{text}" for label, text in lines)])

    def _open(self, path: str | Path, key: str | None, imag_key: str | None, section: str) -> Variables:
        require(isinstance(path, str | Path) and path != "", "path", path, "the path of a channel file")
        variables = Variables.of(Path(path).expanduser(), section)
        self._parts = variables.choose(key, imag_key)
        return variables

    def _check_parts(self, variables: Variables, has_reim: bool) -> None:
        """There must be one source of imaginary parts, or with `allow_real` none."""
        array, imag_key = self._parts[0], f"{variables.section}.imag_key"
        sources = (array.kind == "complex") + (len(self._parts) == 2) + has_reim
        if sources > 1:
            cause = "is complex already" if array.kind == "complex" else f"has {imag_key} as well"
            raise variables.error(f"channel.axes includes reim, but {array} {cause}. Use only one of the two.")
        if sources == 0 and not self._allow_real:
            raise variables.error(
                f"Cannot use {array}: it is real-valued. Name the axis of its real and imaginary parts reim "
                f"in channel.axes, or set {imag_key}; if the channel is real, set channel.allow_real=true."
            )

    def _load(self, rows: Int[np.ndarray, " rows"]) -> Complex128[np.ndarray, "rows time subcarrier user rx tx"]:
        values = self._layout.read(self._parts, rows)
        return values.conj() if self._conjugate else values

    def _scan(self, rows: Int[np.ndarray, " rows"], leave_out: bool) -> Float[np.ndarray, "rows user"]:
        """Set the fingerprint, and return each user's RMS entry, which is NaN for a non-finite user."""
        array, layout = self._parts[0], self._layout
        row_bytes = layout.row_bytes
        if row_bytes > formats.MAX_LOADED_BYTES:
            raise InputError(
                f"One {layout.row_axis} of {array} needs {row_bytes / 2**30:.3g} GiB of memory; the limit is "
                f"{formats.MAX_LOADED_BYTES / 2**30:.3g} GiB. Check channel.axes ({layout})."
            )
        band = f" {self.num_subcarriers}" if self.num_subcarriers > 1 else ""
        digest = hashlib.sha256(f"{layout.row_axis} {layout.row_shape}{band}".encode())
        amplitudes, step = [], max(1, SLICE_BYTES // row_bytes)
        for start in range(0, len(rows), step):
            values = self._load(rows[start : start + step])
            finite = np.isfinite(values).all(axis=(1, 2, 4, 5), keepdims=True)
            if not leave_out and not finite.all():
                row = rows[start + np.argwhere(~finite)[0, 0]]
                raise InputError(
                    f"There is NaN or inf in {layout.row_axis} {row} (counting from 0) of {array}. "
                    f"Repair or remove that {layout.row_axis}."
                )
            amplitude = _rms(np.where(finite, np.abs(values), 0.0), axis=(1, 2, 4, 5))
            # Adding zero turns -0.0 into 0.0, which would otherwise hash differently.
            digest.update(((values[amplitude[:, 0] > 0] if leave_out else values) + 0j).tobytes())
            amplitudes.append(np.where(finite[:, 0, 0, :, 0, 0], amplitude, np.nan))
        amplitude = np.concatenate(amplitudes)
        if not (amplitude > 0).any():
            raise InputError(
                f"Every user of {array} is zero or not finite, read as {layout}. "
                "Check the choice of array, channel.axes and channel.subcarrier."
            )
        self.fingerprint = digest.hexdigest()
        return amplitude

    def _describe_scale(self) -> str:
        level = _decibels(_rms(self._amplitude))
        if self._original is not None:
            excess = level - _decibels(_rms(self._original._amplitude))
            return f"the channel's factors; mean entry power {excess:+.1f} dB relative to the channel"
        spread = _decibels(self._amplitude.max()) - _decibels(self._amplitude[self._amplitude > 0].min())
        action = {
            "global": "scaled to 0 dB by one factor",
            "user": "each user scaled to 0 dB",
            "none": "not scaled, so it adds to snr_db",
        }[self._normalize]
        text = f"mean entry power {level:.1f} dB, {action}"
        return text + (f"; users in the file differ by up to {spread:.1f} dB" if spread >= 0.1 else "")

    def _left_out(self) -> list[str]:
        layout, items = self._layout, []
        if self.num_drops is None and self._num_blocked:
            items.append(_count(self._num_blocked, "blocked (all-zero) user"))
        if self._num_invalid:
            items.append(f"{_count(self._num_invalid, 'user')} with NaN or inf")
        if layout.size("subcarrier") > self.num_subcarriers:
            numbers = ", ".join(map(str, layout.subcarriers))
            items.append(f"all subcarriers but number {numbers} of {layout.size('subcarrier')}")
        for axis, (name, size) in enumerate(zip(layout.axes, layout.shape, strict=True)):
            if name == "_" and size > 1:
                items.append(f"all but the first of the {size} entries of axis {axis}")
        return items

    def _notes(self) -> list[str]:
        layout, notes = self._layout, []
        if zeros := int((self._amplitude == 0).sum()):
            notes.append(f"{_count(zeros, 'all-zero user')} kept")
        if self._original is not None:
            if self.fingerprint == self._original.fingerprint:
                notes.append("the estimate is identical to the channel")
        elif twins := [n for n in ("drop", "user", "rx") if layout.size(n) == self.num_tx]:
            notes.append(f"{' and '.join(['tx', *twins])} have the same length: check their order")
        return notes


def _rms(magnitude: Float[np.ndarray, "..."], axis: tuple[int, ...] | None = None) -> Float[np.ndarray, "..."]:
    """The root mean square, taken relative to the peak so that no square underflows or overflows."""
    peak = magnitude.max(axis=axis, keepdims=True)
    relative = magnitude / np.where(peak > 0, peak, 1.0)
    return peak.squeeze(axis) * np.sqrt(np.mean(relative**2, axis=axis))


def _decibels(amplitude: Float[np.ndarray, ""]) -> float:
    return 20 * math.log10(amplitude)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
