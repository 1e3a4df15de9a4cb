"""Whether a file's antennas are in the order of the system's panel, and if not, the overrides that would read them."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping

from jaxtyping import Complex
from torch import Tensor

from precoders.base.linalg import power
from precoders.channels.antenna_grids import Grid, PerUser, gain_of_turning_db, prediction_errors_db
from precoders.radio.panel import Panel

Parts = Mapping[str, int]  # the lengths of pol, column and row, slowest first
Overrides = Callable[[Parts], str | None]  # those that split a file's antennas into these parts, if there are any

_OWN_ORDER = ("pol", "column", "row")
_ORDERS = {"QuaDRiGa's": ("column", "row", "pol"), "ns-3's": ("pol", "row", "column"), "Sionna's": _OWN_ORDER}
_NO_ADVICE = "check the panel of system, channel.axes, and whether each antenna works and is calibrated"
_MOST_ENTRIES = 2**15
_FEWEST_USERS = 16  # that a large array keeps
_MISFIT_DB = 1.0
_MISFIT_WITH_SILENT_ANTENNAS_DB = 3.0
_MISFIT_STANDARD_ERRORS = 4
_TIE_DB = 0.3
_TIE_STANDARD_ERRORS = 2
_SILENT_DB = -6
_MOST_TURNED_ANTENNAS = 128
_MISCALIBRATED_DB = 0.1


def system_overrides(parts: Parts) -> str | None:
    """The keys of the system for these parts, if they are in the order of a `Panel` already."""
    names = [name for name, length in parts.items() if length > 1]
    if names != sorted(names, key=_OWN_ORDER.index):
        return None
    return f"system.num_rows={parts['row']} system.num_polarizations={parts['pol']}"


def other_order(panel: Panel, channels: Complex[Tensor, "users rx tx"], overrides: Overrides) -> str | None:
    """What to do, if another grid predicts the channels clearly better than the panel's; otherwise `None`."""
    channels = channels[:, :2]
    channels = channels[power(channels).sum((-2, -1)) > 0]
    if len(channels) < 2:
        return None
    errors = prediction_errors_db(channels[: max(_FEWEST_USERS, _MOST_ENTRIES // channels[0].numel())])
    lengths = {"pol": panel.polarizations, "column": panel.columns, "row": panel.rows}
    own = errors[_grid(lengths)]
    best, second, *_ = sorted(errors, key=lambda grid: float(errors[grid].mean())) * 2

    # A faulty antenna breaks the lines through it as a seam does, so the best grid may then be a wrong one.
    has_silent_antennas = _has_silent_antennas(channels)
    least_db = _MISFIT_WITH_SILENT_ANTENNAS_DB if has_silent_antennas else _MISFIT_DB
    if not _is_worse(own, errors[best], least_db, _MISFIT_STANDARD_ERRORS):
        return None
    reordered = ({name: lengths[name] for name in order} for order in (*_ORDERS.values(), ("row", "column", "pol")))
    fitting = next((parts for parts in reordered if (errors[_grid(parts)] - errors[best]).mean() < _TIE_DB), None)
    if fitting is None and _seams(best) <= _seams(_grid(lengths)):  # a wave on a line is one on each piece of it too
        return None

    if panel.num_tx <= _MOST_TURNED_ANTENNAS and gain_of_turning_db(channels, best) > _MISCALIBRATED_DB:
        return _NO_ADVICE
    if fitting is not None and (words := overrides(fitting)):
        return f"they look like its antennas in another order, so set {words}"
    if has_silent_antennas or not _is_worse(errors[second], errors[best], 0, _TIE_STANDARD_ERRORS):
        return _NO_ADVICE
    return _advice(best, panel, overrides) or _NO_ADVICE


def _advice(grid: Grid, panel: Panel, overrides: Overrides) -> str:
    """Each common order that gives this grid. The values cannot tell rows from columns, or two rows from a pair."""
    readings = {source: parts for source, order in _ORDERS.items() for parts in _readings(grid, order)}
    dual = {source: parts for source, parts in readings.items() if parts["pol"] == 2}
    choices: dict[str, str] = {}
    for source, parts in (dual if dual and panel.polarizations == 2 else readings).items():
        if words := overrides(parts):
            choices.pop(words, None)
            choices[words] = source
    return "; ".join(f"in {source} order they look like {words}" for words, source in choices.items())


def _readings(grid: Grid, order: tuple[str, ...]) -> Iterator[Parts]:
    """The panel whose antennas give this grid in this order, if there is one. It is dual-polarised if it can be."""
    place = 0 if order[0] == "pol" else -1
    sides = list(grid)
    polarizations = sides.pop(place) if grid[place] == 2 else 1
    if len(sides) > 2:
        return
    names = [name for name in order if name != "pol"] if len(sides) == 2 else ["column"]
    lengths = {"pol": polarizations, "row": 1} | dict(zip(names, sides, strict=True))
    is_narrow = lengths["column"] == 2 < lengths["row"] and polarizations == 1  # far rarer than a pair or two rows
    if not is_narrow:
        yield {name: lengths[name] for name in order}


def _grid(parts: Parts) -> Grid:
    return tuple(length for length in parts.values() if length > 1)


def _seams(grid: Grid) -> set[int]:
    """The numbers of antennas after which an axis starts anew."""
    return set(itertools.accumulate(reversed(grid), operator.mul))


def _is_worse(error: PerUser, other: PerUser, least_db: float, standard_errors: float) -> bool:
    excess = error - other
    return float(excess.mean()) > max(least_db, standard_errors * float(excess.std()) / math.sqrt(len(excess)))


def _has_silent_antennas(channels: Complex[Tensor, "users rx tx"]) -> bool:
    """The reference is the lower quartile, since one polarisation may be weaker as a whole."""
    powers = power(channels).mean((0, 1))
    return bool(powers.min() <= powers.quantile(0.25) * 10 ** (_SILENT_DB / 10))
