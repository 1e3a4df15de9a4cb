"""Holding a sample of the values against what was said or guessed of them."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from einops import rearrange, reduce
from jaxtyping import Bool, Complex128, Float

from precoders.base.commands import override
from precoders.files import limits
from precoders.files.axes import axes_override, suggestions, with_subcarriers
from precoders.files.layout import Records
from precoders.files.reader import Channels, Reader
from precoders.files.stacking import grid_of

_SAMPLE_RECORDS = 64
_FEWEST_VALUES = 32
_FEWEST_PAIRS = 8
_FEWEST_USERS = 4  # fewer may fade deeply together
_EMPTY_DB = 20
_LOUD_DB = 6  # over the median subcarrier
_EQUAL_DB = 1.5  # the deviation of a user's links; shadowing alone gives 4 or more
_UNEVEN_DB = 5  # of the strongest subcarrier over the median one, in the users' mean power
_NO_STATION = re.compile(r"[dtuxyz]|u[et]s?|(rx|user|row|col|pos|drop|seed|run|time|part|batch|inst).*", re.IGNORECASE)
_DELAY_NAME = re.compile(r"(.*/)?(tau|delays?|toa)s?", re.IGNORECASE)


def sample_of(reader: Reader, records: Records) -> Records:
    """The first records, as many as are quick to read."""
    return next(reader.slices(records[:_SAMPLE_RECORDS]))


def whole_band(reader: Reader, records: Records) -> Channels:
    """A sample at the peak 1, on all stored subcarriers if they fit the memory, and otherwise on those chosen."""
    whole = replace(reader, layout=with_subcarriers(reader.layout, range(reader.layout.size("subcarrier"))))
    reader = whole if whole.record_bytes <= limits.MAX_LOADED_BYTES else reader
    return _at_unit_peak(reader(sample_of(reader, records)))


def check_parts(reader: Reader, records: Records) -> None:
    """Magnitudes and phases are not real and imaginary parts, nor the other way round."""
    if reader.form is None:
        return
    variables, array = reader.source.variables, reader.source.array
    first, second = (part[np.isfinite(part)] for part in reader.parts(records).real)
    widest = np.abs(second).max(initial=0)
    names = ("imag_key", "phase_key") if reader.source.form else ("reim", "polar")
    reim, polar = (f"{variables.section}.{name}" if reader.source.form else name for name in names)
    if reader.form == "polar":
        if (first < 0).any():
            raise variables.error(
                f"{array} has negative magnitudes. Use {reim} in place of {polar}, or convert from dB."
            )
        if widest > 2.01 * math.pi:
            _warn(f"the phases of {array} reach {widest:.0f}, and are read as radians; convert any degrees")
    elif np.count_nonzero(first) >= _FEWEST_VALUES and first.min() >= 0:
        turns = (widest / math.pi, widest / 180)
        if any(0.8 < turn < 2.01 for turn in turns) and (second.min() < 0 or abs(first.max() / widest - 1) > 0.2):
            raise variables.error(
                f"{array} is never negative, and its second part looks like a phase. Use {polar} in place of {reim}."
            )


def check_guess(reader: Reader, values: Channels) -> None:
    """Stop unless (drop, user, rx, tx) fits the values better than another order."""
    channel = _at_unit_peak(values[:, 0, 0])
    drops, _, _, tx = reader.layout.shape
    first, second, last = (_turning(channel, axis) for axis in (0, 1, 3))
    cause = None
    if max(first, second) > max(0.1, 2 * last):
        cause = f"axis {int(second > first)} looks more like an array of antennas than the last"
    elif _users_are_alike(channel):
        cause = "the entries of axis 1 are too alike to be users"
    elif _directions_differ(channel):
        cause = "the entries of axis 2 point in directions of their own, as users do and a user's antennas do not"
    elif reader.source.array.matlab and last < 0.05 and drops >= 8 and drops.bit_count() == 1 < tx.bit_count():
        cause = "its first axis is as likely the antennas as its last"
    if cause:
        array = reader.source.array
        raise reader.source.variables.error(f"The axes of {array} cannot be told: {cause}. {suggestions(array)}")


def check_time_axis(reader: Reader, values: Channels) -> None:
    """Sionna's path coefficients have the shape of its frequency responses, with the paths where the time is."""
    layout, variables, array = reader.layout, reader.source.variables, reader.source.array
    if layout.size("time") == 1:
        return
    snapshots = rearrange(_at_unit_peak(values[:, :, 0]), "record time user rx tx -> (record user) time (rx tx)")
    powers = (np.abs(snapshots) ** 2).sum(-1)
    snapshots = snapshots[powers.any(-1)]
    powers = powers[powers.any(-1)]
    if not len(powers):
        return
    overlap = np.abs((snapshots[:, 1:] * snapshots[:, :-1].conj()).sum(-1))
    correlation = np.median(overlap.sum(-1) / np.maximum((powers[:, 1:] + powers[:, :-1]).sum(-1) / 2, 1e-300))
    variation = np.median(powers.std(-1) / powers.mean(-1))
    delays = [x for x in variables.arrays if _DELAY_NAME.fullmatch(x.name) and x.shape[-1:] == (layout.size("time"),)]
    if (delays and correlation < 0.95) or (correlation < 0.5 and variation > max(0.5, 3 / snapshots.shape[-1] ** 0.5)):
        names = [factor.name for factor in layout.factors]
        delay_key = f" {override('channel.delay_key', delays[0].name)}" if delays else ""
        raise variables.error(
            f"{array} looks like path coefficients, of which channel.axes=sionna would score only the first. Use\n"
            f"  {axes_override([*names[:-2], 'path', 'time'])}{delay_key}\n"
            f"or, if it is a frequency response, {axes_override(names)}."
        )
    if correlation < 0.5:
        _warn(f"the time steps of {array} are unrelated; if they are paths, name that axis path in channel.axes")


def check_spectrum(reader: Reader, band: Channels, is_assumed: bool) -> None:
    """Warn of idle subcarriers among those chosen; and where a preset named the axis, of taps or paths on it."""
    layout, array = reader.layout, reader.source.array
    values = rearrange(band[:, 0], "record subcarrier user rx tx -> (record user) rx subcarrier tx")
    powers = (np.abs(values) ** 2).sum((1, 3))
    values, powers = values[powers.any(-1)], powers[powers.any(-1)]
    if not len(powers) or not 1 < powers.shape[-1] == layout.size("subcarrier"):
        return
    profile = (powers / powers.sum(-1, keepdims=True)).mean(0)
    is_loud = _loud_without_channel(values, profile)
    profile = np.where(is_loud, 0, profile)
    usual = (profile**2).sum() / profile.sum()  # the mean that weighs each entry by its power, however many are empty
    is_empty = profile < usual * 10 ** (-_EMPTY_DB / 10)
    # The subcarriers in use have the same mean power, and show a user in the same directions.
    used = profile[~is_empty]
    is_uneven = len(powers) >= _FEWEST_USERS and used.max() > np.median(used) * 10 ** (_UNEVEN_DB / 10)
    if is_assumed and (is_uneven or len(used) == 1 or _directions_differ(values[:, :, ~is_loud])):
        names = ["path" if factor.name == "subcarrier" else factor.name for factor in layout.factors]
        _warn(
            f"the last axis of {array} looks like taps or paths, but is read as subcarriers, of which one is not the "
            f"channel; sum them with {axes_override(names)}"
        )
        return
    faults = {
        "is far louder than the others and unlike them, like a guard band or DC tone that holds no channel": is_loud,
        f"is over {_EMPTY_DB} dB below the others, like a guard band or a gap between pilots": is_empty & ~is_loud,
    }
    typical = np.flatnonzero(~is_empty)[used.argsort()[len(used) // 2]]
    for fault, has_fault in faults.items():
        if idle := [number for number in layout.subcarriers if has_fault[number]]:
            numbers = ", ".join(map(str, idle[:8])) + ", …" * (len(idle) > 8)
            _warn(f"subcarrier {numbers} of {array} {fault}; choose another, such as channel.subcarrier={typical}")


def _loud_without_channel(
    values: Complex128[np.ndarray, "user rx subcarrier tx"], profile: Float[np.ndarray, " subcarrier"]
) -> Bool[np.ndarray, " subcarrier"]:
    """The loud subcarriers that do not continue the channel which most subcarriers show.

    The pilots of a comb are loud too, but the gaps between them hold noise, or a trace of the same channel.
    """
    median = np.median(profile)
    is_loud = profile > median * 10 ** (_LOUD_DB / 10)
    usual = np.flatnonzero(~is_loud & (profile > median * 10 ** (-_LOUD_DB / 10)))
    if not is_loud.any() or len(usual) < max(2, len(profile) / 2):
        return np.zeros_like(is_loud)
    vectors = rearrange(values, "user rx subcarrier tx -> user subcarrier (rx tx)")
    vectors = vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)

    def likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (np.abs((vectors[:, first] * vectors[:, second].conj()).sum(-1)) ** 2).mean(0)

    by_chance = 1 / vectors.shape[-1]
    of_neighbours = np.median(likeness(usual[:-1], usual[1:]))
    if of_neighbours < (1 + by_chance) / 2:
        return np.zeros_like(is_loud)
    loud = np.flatnonzero(is_loud)
    nearest = usual[np.abs(loud[:, None] - usual).argmin(-1)]
    is_unlike = np.median(likeness(loud, nearest)) < (of_neighbours + by_chance) / 2
    return is_loud & is_unlike


def warn_of_offset(reader: Reader, records: Records, values: Channels) -> None:
    """Data that was shifted into [0, 1] for a network, or paths that are the same at every antenna."""
    scaled, array = _at_unit_peak(values), reader.source.array
    power = np.mean(np.abs(scaled) ** 2) if scaled.size >= _FEWEST_VALUES else np.inf
    if abs(scaled.mean()) ** 2 > 0.8 * power > 0 and (offset := _offset_of_all_paths(reader, records)):
        _warn(f"{array} is nearly constant at {offset:.2g}, which a channel is not; subtract any offset")
    elif reader.layout.has("path") and np.mean(np.abs(scaled.mean(-1)) ** 2) > 0.99 * power > 0:
        _warn(f"{array} is alike at all antennas, as passband gains are; name each one's delays in channel.delay_key")


def _offset_of_all_paths(reader: Reader, records: Records) -> complex:
    """The mean of the stored numbers, or 0 if each path has a mean of its own, as one user's passband gains have."""
    gains = reader.paths(records)[0]
    means = rearrange(np.where(np.isfinite(gains), gains, 0), "... path -> (...) path").mean(0)
    scaled = _at_unit_peak(means)
    return complex(means.mean()) if abs(scaled.mean()) ** 2 > 0.8 * np.mean(np.abs(scaled) ** 2) else 0


def warn_of_other_stations(reader: Reader) -> None:
    """Sionna has its base stations between the two axes of antennas."""
    factors = reader.layout.factors
    for before, skipped, after in zip(factors, factors[1:], factors[2:], strict=False):
        if (before.meaning, skipped.name, after.meaning) == ("rx", "_", "tx") and skipped.size > 1:
            _warn(
                f"{reader.source.array} has {skipped.size} base stations on axis {skipped.axis}, and every user is "
                "served from the first, even where another is stronger; "
                "study=cell reads all, from an axis station"
            )


def warn_of_equal_links(reader: Reader, band: Channels) -> None:
    """A user's stations differ in their loss, unless each link was normalised, over all that is stored of it."""
    pattern = "record time subcarrier user (station rx) tx -> (record user) station"
    levels_db = 10 * np.ma.log10(reduce(np.abs(band) ** 2, pattern, "mean", station=reader.layout.size("station")))
    spreads_db = levels_db.std(-1, ddof=1).compressed()  # of the users who hear two or more
    if len(spreads_db) >= _FEWEST_USERS and np.median(spreads_db) < _EQUAL_DB:
        _warn(
            f"the users of {reader.source.array} hear all stations about equally, as if each link was normalised, so "
            "the interference is too strong; save the links with their path loss, and without normalising them"
        )


def warn_of_numbered_stations(reader: Reader, sizes: Mapping[str, int]) -> None:
    """Users whose names have a further number may be the links of several stations."""
    layout, array = reader.layout, reader.source.array
    names = ["*".join(factor.name for factor in factors) for factors in layout.axes]
    for axis, labels in enumerate([] if layout.has("station") or "user" in sizes else array.labels):
        grid = grid_of(labels) if names[axis] == "user" else []
        options = [(count, place) for place, (word, count) in enumerate(grid) if not _NO_STATION.fullmatch(word)]
        if options:
            stations, place = min(options)
            later = math.prod(count for _, count in grid[place + 1 :])
            split = "user*station" if later == 1 else "drop*station*user" if place else "station*user"
            lengths = {**sizes, "station": stations} | ({"user": later} if "drop" in split else {})
            _warn(
                f"the users {labels[0]} to {labels[-1]} of {array} look like the links of {stations} stations, but "
                f"are all served from one; use study=cell {axes_override([*names[:axis], split, *names[axis + 1 :]])} "
                f"{override('channel.sizes', lengths)}, or confirm one station with "
                f"{override('channel.sizes', {**sizes, 'user': len(labels)})}"
            )


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=1)


def _at_unit_peak(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        values = np.where(np.isfinite(np.abs(values)), values, 0)
    return values / max(np.abs(values).max(), 1e-300)


def _turning(channel: Complex128[np.ndarray, "..."], axis: int) -> float:
    """From 0 to 1, how much the vectors along an axis turn by steady steps, each by its own, as on an array."""
    length = channel.shape[axis]
    steps = _steps(np.moveaxis(channel, axis, -1))
    steps = steps[~np.isnan(steps)]
    if length < 4 or len(steps) < 4:
        return 0.0
    return float(steps.var() - (1 + 4 / len(steps) ** 0.5) / length)  # less what chance can give


def _steps(vectors: Complex128[np.ndarray, "... n"]) -> Complex128[np.ndarray, "..."]:
    """Each vector's mean turn from one entry to the next, which tells its direction; NaN for a zero vector."""
    with np.errstate(invalid="ignore"):
        return (vectors[..., 1:] * vectors[..., :-1].conj()).sum(-1) / (np.abs(vectors) ** 2).sum(-1)


def _directions_differ(vectors: Complex128[np.ndarray, "... member tx"]) -> bool:
    """Whether neighbouring members point as differently as any two. A user's antennas and subcarriers do not."""
    steps = _steps(vectors)
    changes = np.abs(np.diff(steps)) ** 2
    changes = changes[~np.isnan(changes)]
    if len(changes) < _FEWEST_PAIRS or _turning(vectors, -1) < 0.1:
        return False
    return bool(changes.mean() / 2 > 0.6 * steps[~np.isnan(steps)].var())


def _users_are_alike(channel: Complex128[np.ndarray, "drop user rx tx"]) -> bool:
    """Whether neighbours along axis 1 span the same directions of the last axis, as one user's antennas do."""
    rx, tx = channel.shape[-2:]

    def overlap(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (np.abs(left @ right.conj().swapaxes(-1, -2)) ** 2).sum((-2, -1))

    before, after = channel[:, :-1], channel[:, 1:]
    norms = np.sqrt(overlap(before, before) * overlap(after, after))
    counted = norms > 0
    if counted.sum() * tx < _FEWEST_VALUES:
        return False
    by_chance = rx / (rx + tx)
    return bool(np.median(overlap(before, after)[counted] / norms[counted]) > (1 + by_chance) / 2)
