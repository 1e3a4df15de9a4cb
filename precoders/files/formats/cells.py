"""The numbers in the cells of a table."""

import re
from collections.abc import Sequence

import numpy as np

_REAL = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf(?:inity)?)"
_COMPLEX = rf"(?:[+-]?{_REAL}[+-]|[+-])?{_REAL}[ij]"
_NUMBER = re.compile(rf"[+-]?{_REAL}|{_COMPLEX}|\({_COMPLEX}\)", re.IGNORECASE)
_AROUND_SIGN = re.compile(r"\s*([+-])\s*")


def number(cell: str, decimal_comma: bool = False) -> complex | float | None:
    """The value of `1.5`, `1+2i` or `(1+2j)`; NaN for an empty cell, and `None` for any other text."""
    text = cell.strip().replace("−", "-")
    if not text:
        return np.nan
    if decimal_comma:
        text = text.replace(",", ".")
    if " " in text:
        text = _AROUND_SIGN.sub(r"\1", text)
    text = text.replace("+-", "-")  # as older versions of NumPy write it
    if not _NUMBER.fullmatch(text):
        return None
    text = text.strip("()")
    return complex(text[:-1] + "j") if text[-1] in "ijIJ" else float(text)


def is_number(cell: str) -> bool:
    """Whether a cell has a number, with either decimal mark."""
    return bool(cell.strip()) and number(cell, decimal_comma=True) is not None


def numbers(cells: Sequence[str], decimal_comma: bool) -> np.ndarray | None:
    """Many cells at once, or `None` if one has no number. Python's own parsers take the usual forms much faster."""
    text = "\n".join(cells)
    if decimal_comma:
        text = text.replace(",", ".")
    if "_" not in text and text.count("\n") == len(cells) - 1 and text.count("(") == text.count("j)"):
        imaginary = re.search(r"\d[ij]", text) is not None
        spelled = text.replace("i", "j").split("\n")
        try:
            if not imaginary:
                return np.fromiter(map(float, spelled), float)
            if not re.search(r"(?<![\d.])[jJ]", "\n".join(spelled)):
                return np.fromiter(map(complex, spelled), complex)
        except ValueError:
            pass
    values = [number(cell, decimal_comma) for cell in cells]
    return None if None in values else np.array(values)
