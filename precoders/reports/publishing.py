"""Everything that a run leaves for people: results.csv, figures, tables, the report and TensorBoard."""

import base64
import re
import shlex
import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import jinja2
import yaml

from precoders.base.atomic import atomic, write_text
from precoders.base.errors import InputError
from precoders.reports import board, labels, verdicts
from precoders.reports.claims import CLAIMS
from precoders.reports.figure_spec import FigureSpec
from precoders.reports.figures import Drawing, draw
from precoders.reports.tables import Table, detail_table, metric_table
from precoders.results import store
from precoders.results.merging import merged
from precoders.results.rows import (
    Row,
    differences,
    joined,
    read_results,
    read_table,
    show,
    summarize,
    write_results,
    write_table,
)
from precoders.results.settings import CONTROL, Settings
from precoders.studies.series import Series

_CURVES = ("pattern_db", "median_pattern_db", "error_cdf")  # too many points for a table
_NO_DEPARTURE = (
    *CONTROL,
    "experiment",
    "sweep",
    "compare",
    "num_realizations",
    "chunk_size",
    "max_memory_gb",
    "shard",
    "num_shards",
    "save_tensors",
    "save_mat",
    "device",
)


@dataclass(frozen=True)
class _Section:
    experiment: Settings
    rows: list[Row]
    drawings: list[Drawing]
    tables: list[Table]


def publish(folder: Path, manifest: Settings, parts: list[Series]) -> None:
    """Summarise the chunks, and present the result."""
    series, experiments = joined(parts), manifest["experiments"]
    references = {item["name"] if len(experiments) > 1 else None: _reference(item) for item in experiments}
    rows = summarize([*series, *differences(series, references)])
    write_results(folder / "results.csv", rows)
    named = [replace(item, columns={"experiment": experiments[0]["name"]} | item.columns) for item in series]
    if table := verdicts.judge(CLAIMS, named, _departures(manifest)):
        write_table(folder / "claims.csv", table)
    _warn_of_idle_sweeps(manifest, rows)
    _present(folder, manifest, rows)


def merge(roots: list[Path], folder: Path) -> None:
    """Publish all runs under `roots` as one, in `folder`."""
    manifest, series = merged(roots)
    store.claim(folder, manifest)
    publish(folder, manifest, series)


def redraw(folder: Path) -> None:
    """Present a run again from its results.csv."""
    _present(folder, store.read_manifest(folder), read_results(folder / "results.csv"))


def _departures(manifest: Settings) -> list[str]:
    """The words of the command line that may take a run away from a claim's setting."""
    words = manifest.get("overrides", [])
    return [word for word in words if re.split("[.=]", word.lstrip("+~"))[0] not in _NO_DEPARTURE]


def _warn_of_idle_sweeps(manifest: Settings, rows: list[Row]) -> None:
    """A setting that nothing reads would give equal rows under different labels."""
    for experiment in manifest["experiments"]:
        own = [row for row in rows if row.columns.get("experiment", experiment["name"]) == experiment["name"]]
        for key in experiment["points"][0]["swept"]:
            outcomes = defaultdict(list)
            for row in own:
                if row.metric != "time_ms":
                    outcomes[show(row.columns.get(key))].append(row.mean)
            if len(outcomes) > 1 and len(set(map(tuple, outcomes.values()))) == 1:
                warnings.warn(f"the sweep of {key} changed no result; check that this run uses it", stacklevel=1)


def _reference(experiment: Settings) -> str:
    return next(iter(experiment["points"][0]["settings"]["methods"]))


def _present(folder: Path, manifest: Settings, rows: list[Row]) -> None:
    experiments, styles = manifest["experiments"], labels.styles(row.method for row in rows)
    sections = []
    for experiment in experiments:
        own = [row for row in rows if len(experiments) == 1 or row.columns.get("experiment") == experiment["name"]]
        if own:
            sections.append(_section(experiment, own, styles, prefixed=len(experiments) > 1))
    drawings, tables = [d for s in sections for d in s.drawings], [t for s in sections for t in s.tables]
    claims = None
    if (folder / "claims.csv").exists():
        lines = read_table(folder / "claims.csv")
        claims = Table("claims", verdicts.TITLE, [list(lines[0]), *(list(line.values()) for line in lines)])
        tables.append(claims)
    for drawing in drawings:
        for suffix, content in (("png", drawing.png), ("pdf", drawing.pdf)):
            with atomic(folder / "figures" / f"{store.file_name(drawing.name)}.{suffix}") as file:
                file.write(content)
    for table in tables:
        write_text(folder / "tables" / f"{store.file_name(table.name)}.tex", table.latex())
    board.write_events(folder / "tensorboard", [(section.experiment, section.rows) for section in sections], drawings)
    pages = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    pages.filters["base64"] = lambda content: base64.b64encode(content).decode()
    pages.filters["yaml"] = lambda value: yaml.safe_dump(value, sort_keys=False, allow_unicode=True)
    write_text(
        folder / "report.html",
        pages.get_template("report.html").render(manifest=manifest, sections=sections, claims=claims),
    )

    for table in sections[0].tables if len(experiments) == 1 else []:
        print(table.text(), end="\n\n")
    for claim, setting, _, measured, verdict in claims.lines[1:] if claims else []:
        print(f"{verdict}: {claim}\n    setting:  {setting}\n    measured: {measured}")
    print(f"Results, figures and report.html: {folder}\nCurves: tensorboard --logdir {shlex.quote(str(folder))}")


def _section(experiment: Settings, rows: list[Row], styles: dict[str, labels.Style], prefixed: bool) -> _Section:
    specs, notes, drawings = [FigureSpec(**spec) for spec in experiment["figures"]], experiment["notes"], []
    prefix = f"{experiment['name']}_" if prefixed else ""
    for spec in specs:
        try:
            drawings.append(draw(replace(spec, name=prefix + spec.name), experiment["title"], rows, styles, notes))
        except InputError as error:
            warnings.warn(str(error), stacklevel=1)
    metrics = dict.fromkeys(
        ["sum_rate", *(metric for spec in specs for metric in spec.metrics if metric not in _CURVES)]
    )
    tables = [metric_table(rows, metric, notes) for metric in metrics]
    tables += [
        metric_table(rows, "sum_rate_difference", notes, f" from {_reference(experiment)}, paired"),
        detail_table(rows, experiment.get("stages") or experiment["points"][0]["settings"]["methods"]),
    ]
    return _Section(experiment, rows, drawings, [replace(table, name=prefix + table.name) for table in tables if table])
