"""Several trainings of one model as one label. Each has series of its own, with its number in the column `training`."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

TRAINING = "training"
Item = TypeVar("Item", bound=Any)  # a row or a series


def without_training(columns: dict[str, Any]) -> dict[str, Any]:
    """The settings that all trainings of a label share."""
    return {name: value for name, value in columns.items() if name != TRAINING}


def by_label(items: Iterable[Item]) -> list[list[Item]]:
    """Those that differ in nothing but their training stand together, without that column."""
    groups = defaultdict(list)
    for item in items:
        columns = without_training(item.columns)
        groups[item.method, item.metric, json.dumps(columns, sort_keys=True)].append(replace(item, columns=columns))
    return list(groups.values())


def stacked(series: Iterable[Item]) -> list[Item]:
    """The realisations of all trainings together, for a distribution."""
    return [
        replace(
            group[0],
            numbers=np.concatenate([item.numbers for item in group]),
            values=np.concatenate([item.values for item in group]),
        )
        for group in by_label(series)
    ]


def averaged(series: Iterable[Item]) -> list[Item]:
    """Each realisation's mean over the trainings."""
    return [replace(group[0], values=np.mean([item.values for item in group], 0)) for group in by_label(series)]
