"""The tables of results-cell.md."""

from tests.docs.tables.stored import find, share, with_ends, with_margin

IN_A_CELL = {
    "robust_alone": "Uncoordinated",
    "robust_in_turn": "`round_robin`",
    "robust_sus": "`sus`",
    "dlp_best": "`dlp` at its best",
    "proposed_best": "`proposed` at its best",
    "altmin_best": "`altmin` at its best",
}


def label(method):
    return IN_A_CELL.get(method, f"`{method}`")


def rates(run, method):
    ratio = find(run, method, "geometric_mean_ratio")
    return [label(method), with_margin(find(run, method, "net_rate"), 1), with_ends(ratio, 3) if ratio else "1"]


def cell():
    yield ["Method", "Net rate", "Relative geometric mean", "Users without rate"]
    for method in ("digital", "robust", "altmin_best", "dlp_best", "proposed_best", "proposed", "dlp"):
        yield [*rates("cell", method), share(find("cell", method, "unserved_share"))]


def cell_parts():
    yield ["Variant", "Net rate", "Relative geometric mean"]
    for method in ("robust", "robust_alone", "robust_in_turn", "robust_sus"):
        yield rates("cell_parts", method)


def cell_bits():
    speeds = (0, 3, 30)
    yield ["Mbit/s of a station", *(f"{speed} km/h" for speed in speeds)]
    for method in ("robust", "altmin_best", "dlp_best"):
        rows = (find("cell_bits", method, "throughput_mbps", speed_kmh=speed) for speed in speeds)
        yield [label(method), *(with_margin(row, 0) for row in rows)]


TABLES = (cell, cell_parts, cell_bits)
