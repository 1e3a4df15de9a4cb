"""What a config may say about a figure."""

from dataclasses import dataclass
from typing import Literal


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
