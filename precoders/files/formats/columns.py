"""What a table's header says of its columns: which belong together, and in what order."""

import re
from dataclasses import dataclass
from itertools import pairwise

from precoders.files.arrays import Form
from precoders.files.stacking import families, natural_key

_PAIRS: list[tuple[Form, set[str], set[str]]] = [
    ("reim", {"re", "real"}, {"im", "imag", "imaginary"}),
    ("polar", {"abs", "mag", "magnitude", "amp", "amplitude", "gain"}, {"rad", "deg", "phase", "angle", "ang", "arg"}),
    ("reim", {"i"}, {"q"}),
    ("reim", {"r"}, {"i"}),
]
_UNITS = {"db"}


@dataclass(frozen=True)
class Arrangement:
    """The places of the columns in the order to use.

    Attributes:
        form: Set where the names pair the columns. Each first part is then followed by its second.
    """

    order: list[int]
    form: Form | None = None


def words(name: str) -> list[str]:
    """The runs of letters and of digits in a name, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[^\W\d_]+|\d+", name.replace("dB", " db"))]


def arranged(names: dict[int, str]) -> Arrangement:
    """For the chosen columns, by their places."""
    spelled = {place: words(name) for place, name in names.items()}
    for form, *parts in _PAIRS:
        ignored = _UNITS.union(*parts)
        stems = [
            {
                " ".join(word for word in own if word not in ignored): place
                for place, own in spelled.items()
                if part & set(own)
            }
            for part in parts
        ]
        first, second = stems
        if first.keys() == second.keys() and len({*first.values(), *second.values()}) == len(names) == 2 * len(first):
            order = [place for stem in _in_order(list(first)) for place in (first[stem], second[stem])]
            return Arrangement(order, form)
    places = {name.lower(): place for place, name in names.items()}
    return Arrangement([places[name] for name in _in_order(list(places))] if len(places) == len(names) else list(names))


def belong_together(names: list[str]) -> bool:
    """Whether all can be entries of one channel, and none is an index or a position beside them."""
    lengths = {len(members) for members in families(name.lower() for name in names).values()}
    if lengths == {1}:
        known = set().union(*(first | second for _, first, second in _PAIRS[:2]))
        return not any(known & set(words(name)) for name in names) or len(names) == 2
    return len(lengths) == 1


def _in_order(names: list[str]) -> list[str]:
    """By their number, where one counts them evenly. Otherwise, as for h11, h21, h12, the file has the order."""
    numbers = [[int(digits[:18]) for digits in re.findall(r"\d+", name)] for name in names]
    if len(families(names)) == 1:
        varying = [sorted(values) for values in zip(*numbers, strict=True) if len(set(values)) > 1]
        if len(varying) == 1 and len({after - before for before, after in pairwise(varying[0])}) == 1:
            return sorted(names, key=natural_key)
    return names[::-1] if numbers[0] > numbers[-1] else names
