"""Figures, drawn from the rows of results.csv alone."""

import io
import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from precoders.base.errors import InputError
from precoders.reports.figure_spec import FigureSpec
from precoders.reports.labels import Style, label, named, setting, setting_value
from precoders.results.rows import Row, show

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "pdf.fonttype": 42,
    "axes.axisbelow": True,
}
_DENSE = 20  # points on a curve from which intervals are a band and markers are thinned
_OWN_AXES = ("angle_deg", "threshold_db")


@dataclass(frozen=True)
class Drawing:
    """A finished figure."""

    name: str
    title: str
    png: bytes
    pdf: bytes


def varying(rows: list[Row]) -> list[str]:
    """The columns that take more than one value."""
    names = dict.fromkeys(name for row in rows for name in row.columns)
    return [name for name in names if len({show(row.columns.get(name)) for row in rows}) > 1]


def abscissa(rows: list[Row]) -> str:
    """The column to plot against where none is given."""
    return min(varying(rows), key=lambda name: (name not in _OWN_AXES, name != "snr_db"), default="method")


def draw(spec: FigureSpec, title: str, rows: list[Row], styles: dict[str, Style], notes: dict[str, str]) -> Drawing:
    """The figure that `spec` describes, from one experiment's rows."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure = plot(spec, title, rows, styles, notes)
        figure.savefig(png, format="png", dpi=150)
        figure.set_layout_engine("none")
        figure.savefig(pdf, format="pdf")
    return Drawing(spec.name, spec.title or title, png.getvalue(), pdf.getvalue())


def plot(spec: FigureSpec, title: str, rows: list[Row], styles: dict[str, Style], notes: dict[str, str]) -> Figure:
    """The same, before it is saved."""
    rows = [row for row in rows if spec.methods is None or row.method in spec.methods]
    shown = sorted((row for row in rows if row.metric in spec.metrics), key=lambda row: spec.metrics.index(row.metric))
    x = spec.x or abscissa(shown)
    if not shown or (x != "method" and any(x not in row.columns for row in shown)):
        raise InputError(f"figure {spec.name} is left out: no rows have {', '.join(spec.metrics)} against {x}")
    others, panels = [name for name in varying(shown) if name != x], defaultdict(list)
    for row in shown:
        panels[row.metric, ", ".join(setting(name, row.columns.get(name)) for name in others)].append(row)
    across = {(row.method, show(row.columns)): row for row in rows if row.metric == spec.x_metric}
    present = {row.method for row in shown}
    names = {method: _literal(named(method, notes)) for method in styles if method in present}

    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    lines = math.ceil(len(panels) / columns)
    figure = Figure((max(5.4, 3.5 * columns), 0.9 + (3.1 if lines == 1 else 2.5) * lines), layout="constrained")
    first: dict[str, Axes] = {}
    for place, ((metric, heading), members) in enumerate(panels.items(), 1):
        shared: Any = {"sharex" if x == "method" else "sharey": first.get(metric)}
        shared |= {"sharex": first.get(metric)} if spec.x_metric else {}
        axes = figure.add_subplot(lines, columns, place, **shared)
        first.setdefault(metric, axes)
        # Setting a scale resets the ticks, so it comes first.
        axes.set(title=_literal(heading), xscale=spec.xscale, yscale=spec.yscale)
        axes.grid(color="0.9")
        if x == "method":
            axes.set_xlabel(_literal(label(metric)))
            _dots(axes, members, styles, names)
        else:
            axes.set(xlabel=_literal(label(spec.x_metric or x)), ylabel=_literal(label(metric)))
            _curves(axes, members, x, across if spec.x_metric else None, styles, _error_floor(shown))
    for axes in first.values() if spec.ymin is not None else ():
        axes.set_ylim(bottom=spec.ymin)
    if x != "method":
        handles = [Line2D([], [], **_line(styles[method])) for method in names]
        fitting = int(13 * figure.get_figwidth() / (8 + max(map(len, names.values()))))
        layout: Any = {"loc": "outside lower center", "ncols": max(fitting, 1), "frameon": False, "handlelength": 3}
        figure.legend(handles, list(names.values()), **layout)
    figure.suptitle(f"{_literal(spec.title or title)}\n{_caption(shown)}", fontsize=9)
    return figure


def _caption(rows: list[Row]) -> str:
    least, most = min(row.count for row in rows), max(row.count for row in rows)
    snr = "" if "snr_db" in varying(rows) else f"{setting('snr_db', rows[0].columns['snr_db'])}, "
    arrows = "; an arrow marks no error seen" if any(map(_saw_no_error, rows)) else ""
    return f"{snr}{least if least == most else f'{least} to {most}'} realisations, 95% intervals{arrows}"


def _literal(text: str) -> str:
    """Matplotlib reads what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _line(style: Style, width: float = 1.2) -> dict[str, Any]:
    return {
        "color": style.color,
        "marker": style.marker,
        "linestyle": style.dashes,
        "markerfacecolor": "none",
        "markersize": 5,
        "linewidth": width,
    }


def _margins(rows: list[Row]) -> list[list[float]]:
    below = [0 if row.low is None else max(row.mean - row.low, 0) for row in rows]
    return [below, [0 if row.high is None else max(row.high - row.mean, 0) for row in rows]]


def _dots(axes: Axes, rows: list[Row], styles: dict[str, Style], names: dict[str, str]) -> None:
    places = {method: place for place, method in enumerate(names)}
    for row in rows:
        axes.errorbar([row.mean], [places[row.method]], xerr=_margins([row]), capsize=3, **_line(styles[row.method]))
    axes.set_yticks(list(places.values()), list(names.values()))
    axes.set_ylim(len(names) - 0.5, -0.5)


def _curves(
    axes: Axes,
    rows: list[Row],
    x: str,
    across: dict[tuple[str, str], Row] | None,
    styles: dict[str, Style],
    floor: float,
) -> None:
    values = {show(row.columns[x]): row.columns[x] for row in rows}
    numeric = all(type(value) in (int, float) for value in values.values())
    places = values if numeric else {text: place for place, text in enumerate(values)}
    steps = [b - a for a, b in pairwise(sorted(places.values()))]
    room = 14 * min(steps, default=1) >= sum(steps) or (axes.get_xscale() != "linear" and len(places) <= 8)
    if across is None and (not numeric or room):
        axes.set_xticks([], minor=True)
        axes.set_xticks(list(places.values()), [_literal(setting_value(x, value)) for value in values.values()])
    for method, style in styles.items():
        curve = sorted((row for row in rows if row.method == method), key=lambda row: places[show(row.columns[x])])
        xs, xerr = [places[show(row.columns[x])] for row in curve], None
        if across is not None:
            curve = [row for row in curve if (method, show(row.columns)) in across]
            partners = [across[method, show(row.columns)] for row in curve]
            xs, xerr = [row.mean for row in partners], _margins(partners)
        means = [floor if _saw_no_error(row) else row.mean for row in curve]
        if len(curve) > _DENSE:
            below, above = _margins(curve)
            band = (
                [mean - gap for mean, gap in zip(means, below, strict=True)],
                [mean + gap for mean, gap in zip(means, above, strict=True)],
            )
            axes.fill_between(xs, *band, color=style.color, alpha=0.2, linewidth=0)
            axes.plot(xs, means, markevery=len(curve) // 8, **_line(style, width=0.9))
        elif curve:
            axes.errorbar(xs, means, _margins(curve), xerr, capsize=2, elinewidth=0.7, **_line(style))
            clean = [place for place, row in zip(xs, curve, strict=True) if _saw_no_error(row)]
            if clean:
                axes.errorbar(clean, [floor] * len(clean), floor / 2, uplims=True, color=style.color, linestyle="")


def _saw_no_error(row: Row) -> bool:
    return row.metric == "ber" and not row.mean


def _error_floor(rows: list[Row]) -> float:
    """Where a BER of zero is drawn, with an arrow: below every other, so that the order of the methods is kept."""
    rates = [row.mean or row.high or 1 for row in rows if row.metric == "ber"]
    return min(rates, default=1) / 4
