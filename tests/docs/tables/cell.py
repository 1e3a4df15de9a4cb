"""The tables of results-cell.md."""

import itertools

from tests.docs.tables.stored import find, mean, methods, share, with_ends, with_margin

IN_A_CELL = {
    "digital": "`digital` (the limit)",
    "robust": "`robust`",
    "robust_alone": "`robust`, uncoordinated",
    "robust_pf": "`robust`, `greedy` with a fairness of 1",
    "robust_sus": "`robust`, `sus`",
    "robust_in_turn": "`robust`, `round_robin`",
    "wmmse": "`wmmse` (digital)",
    "wmmse_alone": "`wmmse`, uncoordinated",
    "rthp": "`rthp`",
    "proposed": "`proposed`",
    "proposed_best": "`proposed` at its best",
    "dlp": "`dlp`",
    "dlp_best": "`dlp` at its best",
    "dbp": "`dbp` (for efficiency)",
    "dbp_rate": "`dbp_rate` (for sum rate)",
    "dbp_best": "`dbp_rate` at its best",
    "altmin_best": "`altmin` at its best",
    "unfolded_best": "`unfolded` at its best",
}


OF_TWO_SEEDS = ["Net rate", "Geometric mean", "Over that of `robust`", "The same, seed 1"]


def cell_rows(run):
    for method in (x for x in IN_A_CELL if x in methods(run)):
        ratios = (find(name, method, "geometric_mean_ratio") for name in (run, f"{run}_seed1"))
        rates = [with_margin(find(run, method, "net_rate"), 1), mean(find(run, method, "geometric_mean_rate"))]
        yield method, [IN_A_CELL[method], *rates, *(with_ends(ratio, 3) if ratio else "" for ratio in ratios)]


def cell(run="cell", title="Random pilots"):
    yield [title, *OF_TWO_SEEDS, "Users without rate"]
    for method, line in cell_rows(run):
        yield [*line, share(find(run, method, "unserved_share"))]


def cell_adaptive():
    yield from cell("cell_adaptive", "Adaptive pilots")


def cell_parts():
    yield ["Perfect CSI", *OF_TWO_SEEDS, "5th percentile"]
    for method, line in cell_rows("cell_parts"):
        yield [*line, with_ends(find("cell_parts", method, "edge_rate"), 2)]


def cell_bits():
    measures = ["Mbit/s of a station", "Geometric mean over that of `robust`", "Block error rate, second half"]
    yield ["Table 2", "km/h", *measures, "Users without rate"]
    for method, speed in itertools.product(methods("cell_bits"), (0, 3, 30)):
        bits, ratio, errors, unserved = (
            find("cell_bits", method, metric, speed_kmh=speed)
            for metric in ("throughput_mbps", "geometric_mean_ratio", "settled_block_error_rate", "unserved_share")
        )
        cells = [with_margin(bits, 0), with_ends(ratio, 2) if ratio else "", with_margin(errors, 2), share(unserved)]
        yield [IN_A_CELL[method], str(speed), *cells]


TABLES = (cell, cell_adaptive, cell_parts, cell_bits)
