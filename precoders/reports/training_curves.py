"""A training's logs as a table and a figure."""

from collections import defaultdict
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import SessionLog

from precoders.reports.figures import saved
from precoders.reports.labels import label
from precoders.reports.looks import Look
from precoders.results.rows import table_csv

FILES = ("curves.csv", "curves.png")
_PARTS = {"train": ("Training batch", "0.65", ""), "val": ("Validation", "#0072B2", "o")}  # name, colour and marker
Curves = dict[tuple[str, str], dict[int, float]]  # by network and tag, the value at each step


def curve_files(folder: Path) -> dict[str, bytes]:
    """The contents of `FILES`, for the training in `folder`. One that logged nothing has none."""
    curves = _logged(folder)
    if not curves:
        return {}
    lines = [(*key, step, value) for key, curve in curves.items() for step, value in curve.items()]
    table = table_csv([("network", "metric", "step", "value"), *lines])
    with matplotlib.rc_context(Look().settings):
        return dict(zip(FILES, (table, saved(_plot(curves), "png")), strict=True))


def _logged(folder: Path) -> Curves:
    """The curves of each network that has a checkpoint. Logs without one are of an abandoned attempt."""
    curves: Curves = defaultdict(dict)
    for network in sorted(path.parent for path in folder.glob("*/last.ckpt")):
        for (tag, step), value in _scalars(network).items():
            if tag.partition("/")[0] in _PARTS:
                curves[network.name, tag][step + 1] = float(f"{value:.7g}")
    return {key: dict(sorted(curve.items())) for key, curve in curves.items()}


def _scalars(network: Path) -> dict[tuple[str, int], float]:
    """The value for each tag and step. An attempt that starts at some step replaces all that was logged from there."""
    files = network.glob("events.out.tfevents.*")
    events = [event for path in files for event in LegacyEventFileLoader(str(path)).Load()]
    scalars: dict[tuple[str, int], float] = {}
    for event in sorted(events, key=lambda event: event.wall_time):
        if event.session_log.status == SessionLog.START:
            scalars = {(tag, step): value for (tag, step), value in scalars.items() if step < event.step}
        for entry in event.summary.value:
            if entry.HasField("simple_value"):
                scalars[entry.tag, event.step] = entry.simple_value
    return scalars


def _plot(curves: Curves) -> Figure:
    panels = defaultdict(list)
    for (network, tag), curve in curves.items():
        part, _, metric = tag.partition("/")
        panels[network, metric].append((_PARTS[part], curve))
    lines, columns, size = Look().grid(len(panels))
    figure = Figure(size, layout="constrained")
    has_several = len({network for network, _ in curves}) > 1
    for place, ((network, metric), members) in enumerate(panels.items(), 1):
        title = network if has_several else ""
        axes = figure.add_subplot(lines, columns, place, title=title, xlabel="Step", ylabel=label(metric))
        for (name, color, marker), curve in members:
            axes.plot(list(curve), list(curve.values()), color=color, marker=marker, label=name)
        axes.grid(color="0.9")
    named = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=list(named.values()), loc="outside lower center", ncols=len(named), frameon=False)
    return figure
