"""What a study yields."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class Series:
    """One metric of one method, for each realisation.

    Attributes:
        metric: A name that ends in `_db` holds linear values, which are averaged before the logarithm.
        columns: The settings that it was measured at, such as `snr_db`.
        numbers: Which realisations.
        values: NaN where the metric is undefined for a realisation.
        axis: For a curve, the name and values of its own column.
    """

    method: str
    metric: str
    columns: dict[str, Any]
    numbers: Int[np.ndarray, " realizations"]
    values: Float[np.ndarray, "realizations points"]
    axis: tuple[str, list[float]] | None = None
