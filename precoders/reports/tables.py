"""Tables for the terminal, the report and LaTeX."""

from collections import defaultdict
from dataclasses import dataclass

from precoders.reports import markup
from precoders.reports.figures import level_column, shown_columns, varying
from precoders.reports.labels import label, setting, stage_name, within_sentence
from precoders.reports.looks import Look
from precoders.results.intervals import FEWEST_FOR_INTERVAL, GEOMETRIC, OUTAGES
from precoders.results.rows import Row, is_of_a_cell
from precoders.results.settings import NAMED_STAGES, Settings

_DETAILS = (
    "throughput_mbps",
    "edge_mbps",
    "mbit_per_joule",
    "unserved_share",
    "scheduled_users",
    "block_error_rate",
    "settled_block_error_rate",
    "min_user_rate",
    "sinr_db",
    "median_sinr_db",
    "sinr_outage",
    "energy_efficiency",
    "feedback_bits",
    "nmse_db",
    "stated_nmse_db",
    "prediction_nmse_db",
    "joint_entropy",
    *(f"{name}_p{x}_db" for name in ("coupling_gain", "sir") for x in (5, 50, 95)),
    "time_ms",
    *(f"{part}{name}" for name in ("latency_ms", "flops") for part in ("", "estimate_", "design_")),
    "parameters",
)
_OF_A_STATION = ("sum_rate", "sum_rate_difference", "net_rate")
_BESIDE = {
    "sum_rate": ("geometric_mean_rate", "unserved_share"),
    "sum_rate_difference": ("geometric_mean_ratio", "unserved_share"),
}
_LOPSIDED = ("ber", "edge_rate", "edge_mbps", *GEOMETRIC, *OUTAGES)  # their intervals, like those of medians


@dataclass(frozen=True)
class Table:
    """Cells of text. The first line is the header."""

    name: str
    title: str
    lines: list[list[str]]

    def plain(self) -> "Table":
        """With any formula as its source."""
        return Table(self.name, markup.plain(self.title), [list(map(markup.plain, line)) for line in self.lines])

    def text(self) -> str:
        """In aligned columns."""
        table = self.plain()
        widths = [max(map(len, column)) for column in zip(*table.lines, strict=True)]
        aligned = ([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in table.lines)
        return "\n".join([table.title, *("  ".join(["", *cells]).rstrip() for cells in aligned)])


def metric_table(rows: list[Row], metric: str, look: Look, note: str = "") -> Table | None:
    """One metric: a column for each method, and a line for each SNR and swept value."""
    in_cell = is_of_a_cell(rows)
    rows = look.renamed(row for row in rows if row.metric == metric)
    if not rows:
        return None
    methods = list(dict.fromkeys(row.method for row in rows))
    columns = varying(rows) or [level_column(rows[0].columns)]
    cells: dict[str, dict[str, str]] = defaultdict(dict)
    for row in rows:
        point = ", ".join(setting(name, row.columns[name]) for name in columns if name in row.columns)
        cells[point][row.method] = _cell(row)
    header = ["", *map(look.name, methods)]
    lines = [[point, *(found.get(method, "") for method in methods)] for point, found in cells.items()]
    count = max(row.count for row in rows)
    sample = "drop" if in_cell else "realisation"
    if count >= FEWEST_FOR_INTERVAL:
        least = min(row.count for row in rows)
        basis = f"with 95% intervals over {count if least == count else f'{least} to {count}'} {sample}s"
    else:
        basis = f"from one {sample}" if count == 1 else f"from {count} {sample}s, too few for intervals"
    heading = label(metric).replace(" (", " of a station (") if in_cell and metric in _OF_A_STATION else label(metric)
    title = f"{heading}{note}, {basis}"
    return Table(metric, title, [header, *lines])


def with_fairness(table: Table | None, rows: list[Row], look: Look) -> Table | None:
    """A cell's sum rate can rise as weak users lose their rate, so its tables have what shows that on further lines."""
    if table is None or table.name not in _BESIDE or not is_of_a_cell(rows):
        return table
    header = table.lines[0]
    lines = [header]
    for metric in (table.name, *_BESIDE[table.name]):
        if part := metric_table(rows, metric, look):
            names, *body = part.lines
            for line in body:
                cells = dict(zip(names[1:], line[1:], strict=True))
                heading = f"{line[0]}: {within_sentence(label(metric).partition(' (')[0])}"
                heading += ", unpaired" if (table.name, metric) == ("sum_rate_difference", "unserved_share") else ""
                lines.append([heading, *(cells.get(name, "") for name in header[1:])])
    return Table(table.name, table.title, lines)


def detail_table(rows: list[Row], method_settings: dict[str, Settings], look: Look) -> Table | None:
    """The other metrics and the stages of each method, at the SNR nearest to 10 dB and the first point of any sweep."""
    rows = look.renamed(row for row in rows if row.metric in _DETAILS)
    if not rows:
        return None
    point = min((row.columns for row in rows), key=lambda columns: abs(columns["snr_db"] - 10))
    cells = {(row.metric, row.method): f"{row.mean:{_form(row)}}" for row in rows if row.columns == point}
    methods = list(dict.fromkeys(method for _, method in cells))
    lines = [[label(metric), *(cells.get((metric, method), "") for method in methods)] for metric in _DETAILS]
    for group in NAMED_STAGES:
        names = (stage_name(method_settings.get(method, {}), group) for method in methods)
        lines.append([group.capitalize(), *map(look.stage, names)])
    chosen = (setting(name, value) for name, value in shown_columns(point).items() if name != "experiment")
    where = ", ".join(map(within_sentence, chosen))
    header = ["", *map(look.name, methods)]
    return Table("details", f"Further metrics at {where}", [header, *(line for line in lines if any(line[1:]))])


def _form(row: Row) -> str:
    if row.metric.endswith("flops"):
        return ".2e"
    return {"ber": ".1e", "parameters": ",.0f"}.get(row.metric, "z.2f")


def _cell(row: Row) -> str:
    form = _form(row)
    if row.shown_interval is None:
        return f"{row.mean:{form}}"
    low, high = row.shown_interval
    if row.metric in _LOPSIDED or row.metric.startswith("median_"):
        return f"{row.mean:{form}} ({low:{form}} to {high:{form}})"
    return f"{row.mean:{form}} ± {high - row.mean:{form}}"
