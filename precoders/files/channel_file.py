"""A channel file, checked once and then read in batches."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from einops import rearrange
from jaxtyping import Complex128, Int
from torch import Tensor

from precoders.base.errors import InputError, require
from precoders.files import delays, plausibility
from precoders.files.axes import (
    Subcarriers,
    antenna_overrides,
    check_padding,
    padded_shape,
    parse_axes,
    resolve_layout,
    with_subcarriers,
)
from precoders.files.description import SCALING, describe
from precoders.files.identity import UserSample, stored_digest
from precoders.files.layout import Layout
from precoders.files.reader import Reader
from precoders.files.scan import Contents, rms
from precoders.files.sources import Keys, Source, open_source
from precoders.files.variables import Key


class ChannelFile:
    """The channels `H` of `y = H x + n` in a NumPy, MATLAB, Octave, HDF5, NetCDF, PyTorch or CSV file.

    A file with a `drop` axis gives groups of users. One without is a pool, from which all-zero
    (blocked) and non-finite users are left out.

    Args:
        path: The file. A folder or a `*` stacks several.
        key: The array's name, or a table's columns; needed unless only one can be the channel. A `*` stacks several,
            and `H{2}` or `0` chooses one member of a cell array or a tuple.
        imag_key: The name of a separate imaginary part.
        axes: A name for each axis, or the preset "sionna" or "deepmimo". `None` accepts only an array
            that looks like (drop, user, rx, tx).
        conjugate: Whether to conjugate every entry.
        subcarrier: The entry to take from the subcarrier axis, a list of them, or "all". One scale serves them all.
        normalize: Scale to a mean entry power of 1 by one factor ("global"), by one for each user of
            each drop ("user"), or not at all ("none").
        allow_real: Whether to accept a channel without an imaginary part.
        phase_key: The name of the phases in radians, where `key` names magnitudes.
        delay_key: The name of the paths' delays in seconds.
        sizes: The lengths of names in a split axis such as `user*rx`, where they do not follow.
        offsets_hz: With `delay_key`, each subcarrier's distance from the carrier.
        stations: Whether the preset "sionna" reads all base stations, and not just the first.
        passband: With `delay_key`, whether the gains lack the phase of `carrier_hz`. `None` decides from the values.
        gain_db: What to add to the level of channels that are not normalised.

    Attributes:
        num_drops: `None` for a pool.
        num_users: The users in a drop, or the usable users of a pool.
        fingerprint: A hash of the selected, unscaled values, independent of format and axis order.
        level_db: Their mean entry power, with `gain_db`.
        panel: The `num_rows` and `num_polarizations` that the axes name.
        size: The bytes on disk.
    """

    num_drops: int | None
    num_users: int
    num_rx: int
    num_tx: int
    num_stations: int
    num_steps: int
    num_subcarriers: int
    panel: dict[str, int]

    def __init__(
        self,
        path: str | Path,
        key: Key = None,
        imag_key: Key = None,
        axes: str | Sequence[str] | None = None,
        conjugate: bool = False,
        subcarrier: Subcarriers = 0,
        normalize: Literal["global", "user", "none"] = "global",
        allow_real: bool = False,
        phase_key: Key = None,
        delay_key: Key = None,
        sizes: Mapping[str, int] | None = None,
        offsets_hz: Sequence[float] = (0.0,),
        stations: bool = False,
        passband: bool | None = None,
        carrier_hz: float | None = None,
        gain_db: float = 0.0,
    ) -> None:
        require(normalize in ("global", "user", "none"), "normalize", normalize, "global, user or none")
        require(isinstance(conjugate, bool), "conjugate", conjugate, "true or false")
        require(isinstance(allow_real, bool), "allow_real", allow_real, "true or false")
        require(not passband or delay_key is not None, "passband", passband, "unset without delay_key")
        require(not gain_db or normalize == "none", "gain_db", gain_db, "unset unless normalize is none")
        require(abs(gain_db) <= 200, "gain_db", gain_db, "between -200 and 200")
        names = parse_axes(axes)
        self.normalize = normalize
        self.gain_db = gain_db
        self._allow_real = allow_real
        self._axes_assumed = names is None
        self._original: Contents | None = None
        self._unused = [name == "_" for name in names] if isinstance(names, tuple) else []

        source = open_source(path, Keys("channel", key, imag_key, phase_key, delay_key)).without_unused(self._unused)
        layout = resolve_layout(source.variables, source.array, names, sizes, stations)
        self._check_parts(source, layout)
        if source.delays is None:
            reader = Reader(source, with_subcarriers(layout, subcarrier), conjugate)
        else:
            require(subcarrier in (0, "all"), "subcarrier", subcarrier, "unset, as the delays give the system's band")
            aligned = delays.aligned(source.variables, source.delays, layout)
            reader = Reader(source, layout, conjugate, aligned, np.array(offsets_hz))
            reader = _at_carrier(reader, passband, carrier_hz)
        self._contents = Contents.of(reader, reader.all_records(), leave_out=not layout.has("drop"))
        self._check_values(names)
        plausibility.warn_of_numbered_stations(reader, sizes or {})

        self.num_drops = layout.size("drop") if layout.has("drop") else None
        self.num_users = layout.size("user") if layout.has("drop") else len(self._contents.records)
        self.num_steps, _, _, self.num_tx = layout.record_shape
        self.num_rx = layout.num_rx
        self.num_stations = layout.size("station")
        self.num_subcarriers = reader.num_subcarriers
        parts = {"num_rows": "row", "num_polarizations": "pol"}
        self.panel = {x: layout.size(name) for x, name in parts.items() if layout.has(name) or layout.has("column")}
        amplitude = self._contents.amplitude
        if normalize == "user":
            self._divisor = np.where(amplitude > 0, amplitude, 1.0)
        else:
            self._divisor = np.full_like(amplitude, rms(amplitude) if normalize == "global" else 10 ** (-gain_db / 20))

    @property
    def fingerprint(self) -> str:
        return self._contents.fingerprint

    @property
    def level_db(self) -> float:
        return self._contents.level_db + self.gain_db

    @property
    def size(self) -> int:
        return self._contents.reader.source.size

    def read(
        self, index: Int[Tensor, " batch"] | Int[Tensor, "batch user"]
    ) -> Complex128[Tensor, "batch time user rx tx"]:
        """Scaled channels on the CPU, by drop number or, for a pool, by number among the usable users.

        With more than one subcarrier, their axis follows the time. With several stations, a user has the rows from
        the first, then those from the second, and so on.
        """
        numbers = index.cpu().numpy()
        pool = self.num_drops is None
        expected = "[batch, user] for a pool" if pool else "[batch]"
        require(numbers.ndim == 1 + pool, "index", numbers.shape, f"of shape {expected}")
        require(numbers.dtype.kind in "iu", "index", index.dtype, "of an integer type")
        if numbers.size == 0:
            users = numbers.shape[1] if pool else self.num_users
            rows = self.num_stations * self.num_rx
            shape = (len(numbers), self.num_steps, self.num_subcarriers, users, rows, self.num_tx)
            return torch.zeros(shape, dtype=torch.complex128).squeeze(2)
        unique, inverse = np.unique(numbers, return_inverse=True)
        reader, records = self._contents.reader, self._contents.records
        for number in (int(unique[0]), int(unique[-1])):
            require(0 <= number < len(records), "index", number, f"from 0 to {len(records) - 1}")
        values = np.concatenate([reader(part) for part in reader.slices(records[unique])])
        values /= self._divisor[unique][:, None, None, :, None, None]
        values = values[inverse.reshape(numbers.shape)]
        if pool:
            values = rearrange(values, "batch user time subcarrier 1 rx tx -> batch time subcarrier user rx tx")
        return torch.from_numpy(np.ascontiguousarray(values)).squeeze(2)

    def companion(
        self, path: str | Path, key: Key = None, imag_key: Key = None, phase_key: Key = None
    ) -> "ChannelFile":
        """An estimate of these channels, read with this file's axes, delays, conjugation, users and scale factors."""
        reader = self._contents.reader
        source = open_source(path, Keys("csi", key, imag_key, phase_key)).without_unused(self._unused)
        estimate = source.array
        if (
            padded_shape(estimate, len(reader.layout.shape)) != reader.layout.shape
            or estimate.form != reader.source.array.form
        ):
            raise source.variables.error(
                f"The estimate must be laid out like the channel ({reader.layout}), but {estimate} is "
                f"{estimate.shape}. Save it in the channel's shape, or choose another array."
            )
        check_padding(source.variables, estimate, reader.layout)
        self._check_parts(source, reader.layout)
        other = copy.copy(self)
        other._original = self._contents
        other._contents = Contents.of(replace(reader, source=source, dead=None), self._contents.records, False)
        reader = other._contents.reader
        plausibility.check_parts(reader, plausibility.sample_of(reader, self._contents.records))
        return other

    def describe(self) -> str:
        """The layout as understood, for the user to check."""
        scaling = f"scaled by {self.gain_db:+g} dB" if self.gain_db else SCALING[self.normalize]
        return describe(self._contents, scaling, self._axes_assumed, self._original)

    def stored_digest(self) -> str:
        """A hash of the array's name and the stored bytes. Unlike `fingerprint`, it ignores how the array is read."""
        source = self._contents.reader.source
        return stored_digest(source.paths, source.array.name)

    def user_sample(self, first: int, end: int) -> UserSample:
        """What recognises the users of the drops, or of the pool's users, from `first` to before `end`."""
        return UserSample.of(self._contents.marks[first:end])

    def antenna_overrides(self, parts: Mapping[str, int]) -> str | None:
        """The settings that split the antennas into these parts, slowest first; `None` if they are split already."""
        return antenna_overrides(self._contents.reader.layout, parts)

    def _check_parts(self, source: Source, layout: Layout) -> None:
        """There must be one source of imaginary parts, or with `allow_real` none."""
        array, section = source.array, source.variables.section
        sources = (array.kind == "complex") + bool(source.form) + bool(layout.form)
        if sources > 1:
            cause = "is complex already" if array.kind == "complex" else "has a second part in another array as well"
            raise source.variables.error(f"channel.axes includes {layout.form}, but {array} {cause}. Use only one.")
        if sources == 0 and not self._allow_real:
            raise source.variables.error(
                f"Cannot use {array}: it is real-valued. For real and imaginary parts, name their axis reim in "
                f"channel.axes (reim*tx or tx*reim within one), or set {section}.imag_key. For magnitudes and phases, "
                f"use polar or {section}.phase_key. If the channel is real, set channel.allow_real=true."
            )

    def _check_values(self, axes: object) -> None:
        reader = self._contents.reader
        records = plausibility.sample_of(reader, self._contents.records)
        plausibility.check_parts(reader, records)
        values = reader(records)
        if axes is None:
            plausibility.check_guess(reader, values)
        if axes == "sionna":
            plausibility.check_time_axis(reader, values)
        plausibility.warn_of_offset(reader, records, values)
        plausibility.warn_of_other_stations(reader)
        band = plausibility.whole_band(reader, records)
        plausibility.check_spectrum(reader, band, is_assumed=isinstance(axes, str))
        plausibility.warn_of_equal_links(reader, band)


def _at_carrier(reader: Reader, passband: bool | None, carrier_hz: float | None) -> Reader:
    """A reader that adds the carrier's phase, if the gains lack it."""
    if passband is None:
        records = reader.all_records()
        spread = records[:: max(1, len(records) // 64)]  # the first users of a pool may all be blocked
        passband = delays.are_passband(*reader.paths(plausibility.sample_of(reader, spread)), carrier_hz)
    if passband and not carrier_hz:
        raise InputError(
            f"{reader.source.array} has passband gains, whose directions follow only from the delays and the carrier. "
            "Set system.carrier_hz to the file's, or channel.passband=true if the default is right."
        )
    return replace(reader, carrier_hz=carrier_hz) if passband and carrier_hz else reader
