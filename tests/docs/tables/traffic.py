"""The tables of results-traffic.md and choosing-a-radio.md."""

from functools import partial

from tests.docs.tables.stored import find, mean, share, with_ends, with_margin

# Those of the simulator HelloSYQ/NR_DL_SLS, by the files a second for each user.
OTHER_SIMULATOR = {
    "0.37": ("19%", "74.6", "25.3", "3.09"),
    "0.78": ("54%", "37.9", "7.4", "2.79"),
    "1.08": ("78%", "21.3", "3.8", "2.71"),
}


def two_large_radios():
    yield ["Radio", "Perceived Mbit/s", "5th percentile", "Utilisation", "Watts"]
    for method, words in {"subarrays": "64 sub-arrays", "ports": "256 digital ports"}.items():
        perceived, edge, utilization, watts = (
            find("two_large_radios", method, metric)
            for metric in ("perceived_mbps", "edge_perceived_mbps", "utilization", "power_w")
        )
        yield [words, with_margin(perceived, 0), with_ends(edge, 0), share(utilization), mean(watts, 0)]


def single_user():
    def cells(run, load, period):
        utilization, perceived, edge, rank = (
            find(run, "single_user32", metric, files_per_second=load, report_period=period)
            for metric in ("utilization", "perceived_mbps", "edge_perceived_mbps", "mean_rank")
        )
        return share(utilization), mean(perceived, 1), mean(edge, 1), mean(rank)

    yield ["Files a second", "Simulator", "Utilisation", "Perceived Mbit/s", "5th percentile", "Mean rank"]
    for load, theirs in OTHER_SIMULATOR.items():
        yield [load, "NR_DL_SLS", *theirs]
        yield ["", "Ours, a report every 20 ms", *cells("load_single_user", load, 10)]
        if load == "0.78":
            yield ["", "The same on 13 subcarriers", *cells("load_single_user_band", load, 10)]
        yield ["", "Ours, a report in every slot", *cells("load_single_user", load, "null")]


def load():
    radios = {
        "digital64": "`digital`, 64 ports",
        "hybrid16": "`robust`, 16 chains",
        "digital32": "`digital`, 32 ports",
        "proposed16": "`proposed` at its best, 16 chains",
        "single_user32": "One user at a time, 32 ports",
    }
    columns = ["Perceived Mbit/s", "Lead over `robust`", "5th percentile", "Utilisation", "Unfinished files", "Mbit/J"]
    yield ["Files a second", "Radio", *columns]
    for files in ("0.37", "1.08", "2"):
        for number, (method, words) in enumerate(radios.items()):
            row = partial(find, "load", method, files_per_second=files)
            rates = [with_margin(row(metric), 1) for metric in ("perceived_mbps", "perceived_mbps_difference")]
            rates += [mean(row("edge_perceived_mbps"), 1)]
            shares = [share(row("utilization")), share(row("unfinished_share"))]
            yield ["" if number else files, words, *rates, *shares, mean(row("mbit_per_joule"))]


TABLES = (two_large_radios, load, single_user)
