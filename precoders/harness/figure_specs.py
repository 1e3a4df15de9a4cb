"""What a config may say about a figure."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from precoders.errors import InputError
from precoders.harness.build import build
from precoders.harness.configs import Settings


@dataclass(frozen=True)
class FigureSpec:
    """One curve for each method; one panel for each metric and each value of any other column that varies.

    Attributes:
        name: The name of its files.
        x: A column of results.csv, or `method` for one point a method. `None` takes the metric's own axis,
            else the SNR if it varies, else the first swept setting.
        x_metric: A metric to plot against in place of `x`, along which the points are joined.
        methods: The methods to show; `None` for all.
    """

    name: str
    metrics: list[str]
    title: str | None = None
    x: str | None = None
    x_metric: str | None = None
    methods: list[str] | None = None
    xscale: Literal["linear", "log", "symlog"] = "linear"
    yscale: Literal["linear", "log"] = "linear"
    ymin: float | None = None


def figure_specs(nodes: list[Any] | None) -> list[Settings]:
    """The config's `figures`, checked and completed."""
    if nodes is None:
        return [asdict(FigureSpec("sum_rate", ["sum_rate"], "Sum rate"))]
    if not all(isinstance(node, dict) for node in nodes):
        raise InputError("figures must be a list of entries such as {name: rate, metrics: [sum_rate]}")
    return [asdict(build(node, f"figures[{place}]", FigureSpec)) for place, node in enumerate(nodes)]
