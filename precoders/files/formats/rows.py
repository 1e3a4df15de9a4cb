"""The lines of a text table, and their cells."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from precoders.base.errors import InputError
from precoders.base.text import encoding_of
from precoders.files.formats.cells import is_number

Line = tuple[int, str]  # with its number
Row = tuple[int, list[str]]

HEAD_LINES = 100
_HEAD_CHARACTERS = 2**18
_LONGEST_LINE = 2**26
_DELIMITERS = ("\t", ";", ",", " ")
_REMARKS = ("#", "%", "```", "sep=")
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(N/A|[A-Z/0]+[!?])')


def lines_of(path: Path) -> Iterator[Line]:
    with path.open("rb") as stream:
        encoding = encoding_of(stream.read(4))
    with path.open(encoding=encoding, errors="replace") as stream:
        for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"Line {number} of {path} is over {_LONGEST_LINE:,} characters long. Save it as .npy.")
            yield number, line


def head_of(path: Path) -> list[Line]:
    """The first lines, and fewer if they are long."""
    head, characters = [], 0
    for number, line in itertools.islice(lines_of(path), HEAD_LINES):
        head.append((number, line))
        characters += len(line)
        if characters > _HEAD_CHARACTERS and number > 10:
            break
    return head


def rows_of(lines: Iterable[Line], delimiter: str) -> Iterator[Row]:
    """Without remarks and empty rows. A row is one line, so that an open quote cannot swallow others."""
    for number, line in lines:
        if line.strip(' \t\n;,"') and not is_remark(line):
            yield number, split(line, delimiter)


def delimiter_of(head: list[Line]) -> str:
    """The one that splits a line most cleanly into numbers."""
    starts = [(number, line[:2000]) for number, line in head]

    def share_of_numbers(delimiter: str) -> float:
        rows = [[cell for cell in row if cell.strip()] for _, row in rows_of(starts, delimiter)][-5:]
        return round(max((sum(map(is_number, row)) / len(row) for row in rows if len(row) > 1), default=0), 1)

    return max(_DELIMITERS, key=share_of_numbers)


def is_remark(line: str) -> bool:
    return line.lstrip(' "').startswith(_REMARKS) and not _SPREADSHEET_ERROR.match(line)


def split(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n")
    if delimiter == " ":
        return re.sub(r"\s([+-])\s+", r"\1", line.replace('"', "")).split()  # MATLAB prints 1 + 2i
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)
