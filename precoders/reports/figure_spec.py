"""What a config may say about a figure."""

from dataclasses import dataclass
from typing import Any, Literal

from precoders.base.errors import require
from precoders.results.rows import Row
from precoders.studies.series import Series


@dataclass(frozen=True)
class FigureSpec:
    """One curve for each method; one panel for each metric and each value of any other column that varies.

    Attributes:
        name: The name of its files.
        x: A column of results.csv, or `method` for one point a method. `None` takes the metric's own axis,
            else the SNR if it varies, else the first swept setting.
        x_metric: A metric to plot against in place of `x`, along which the points are joined. A method that lacks it
            is a horizontal line.
        methods: The methods to show; `None` for all.
        cdf: Draw each metric's distribution over the realisations. Of more than three SNRs it takes the one
            nearest to 10 dB.
        where: Show only these values of some columns, as in `{snr_db: 20}`.
        curves: A swept setting whose values get a curve each, in place of a panel.
        join: With `x_metric`, the methods whose points form one curve, under that curve's name.
        map: Draw the users of a cell at their positions, coloured by rate.
        published: Values to mark: on a CDF as in `{metric: sir_db, percentiles: {5: -3.7}, name: ...}`, and beside
            curves as in `{metric: sum_rate, points: {10: 12.6}, name: ...}`.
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
    cdf: bool = False
    where: dict[str, Any] | None = None
    curves: str | None = None
    map: bool = False
    published: list[dict[str, Any]] | None = None
    join: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        are_lists = all(isinstance(methods, list) for methods in (self.join or {}).values())
        expected = "lists of methods by name, beside an x_metric"
        require(self.join is None or (are_lists and self.x_metric is not None), "join", self.join, expected)
        values = "percentiles" if self.cdf else "points"
        for entry in self.published or ():
            is_whole = isinstance(entry, dict) and entry.keys() - {"name"} == {"metric", values}
            expected = f"of entries with a metric, {values} and a name"
            require(is_whole and isinstance(entry[values], dict), "published", entry, expected)

    def published_of(self, metric: str) -> list[tuple[str, dict[float, float]]]:
        """The name and the values of each entry for this metric."""
        entries = (entry for entry in self.published or () if entry["metric"] == metric)
        values = "percentiles" if self.cdf else "points"
        return [(str(x.get("name", "Published")), {float(key): y for key, y in x[values].items()}) for x in entries]

    @property
    def needs_values(self) -> bool:
        """Whether it is drawn from each realisation's values, and not from their means."""
        return self.cdf or self.map

    @classmethod
    def cdf_of(cls, metric: str) -> "FigureSpec":
        """The figure that `cdf=metric` adds."""
        return cls(f"cdf_{metric}", [metric], cdf=True)

    def selects(self, item: Row | Series) -> bool:
        """Whether it shows this method and this point."""
        return (self.methods is None or item.method in self.methods) and (
            self.where or {}
        ).items() <= item.columns.items()
