"""Find a table's header and delimiter, and split its rows into cells."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from edged.lab.csv.text import OpenLine

TOTALS = frozenset({"Total", "TOTAL", "Totals", "Grand Total", "Grand total"})
"""What a spreadsheet puts beside its sums."""

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 50
_MOST_LINES_IN_A_ROW = 50
_UNIT = re.compile(r"\s[(\[][^()\[\]]*[)\]]\s*$")
_PUNCTUATION = re.compile(r"[\W_]+")


@dataclass(frozen=True)
class HeaderRow:
    index: int
    """How many lines stand above it."""
    delimiter: str
    names: list[str]


def plain_name(name: str) -> str:
    """`Request Rate (1/s)`, `request_rate` and `requestRate` are all `requestrate`."""
    return _PUNCTUATION.sub("", _UNIT.sub("", name)).casefold()


def find_header(lines: Sequence[str], score: Callable[[list[str]], int]) -> HeaderRow | None:
    """The first of the top lines whose cells score highest as column names, if any scores above zero."""
    best, best_score = None, 0
    for index, line in enumerate(lines[:_MOST_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            names = [name.strip() for name in split_row(line, delimiter)]
            while names and not names[-1]:
                names.pop()
            if (points := score(names)) > best_score:
                best, best_score = HeaderRow(index, delimiter, names), points
    return best


def split_row(row: str, delimiter: str) -> list[str]:
    """The row's cells. One whose quote is never closed is left out."""
    if '"' not in row:
        return row.split(delimiter)
    try:
        # The added delimiter makes an empty last cell, unless an open quote swallows it.
        return next(csv.reader([row + delimiter], delimiter=delimiter, skipinitialspace=True))[:-1]
    except csv.Error:
        return []


def join_rows(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, str]]:
    """Numbered lines as numbered rows: a quoted cell may span lines, but a stray quote swallows none."""
    held: list[tuple[int, str]] = []
    for numbered in lines:
        line = numbered[1]
        unpaired = '"' in line and line.count('"') % 2
        if not held and not unpaired:
            yield numbered
            continue
        held.append(numbered)
        if len(held) > 1 and unpaired:
            row = "\n".join(text for _, text in held)
            if _is_one_row(row, delimiter):
                yield held[0][0], OpenLine(row) if isinstance(line, OpenLine) else row
                held.clear()
            else:
                yield from held[:-1]
                del held[:-1]
        elif len(held) == _MOST_LINES_IN_A_ROW:
            yield from held
            held.clear()
    yield from held


def finish_row(lines: list[str], following: Iterator[str]) -> None:
    """If `lines` end inside a quoted cell, add the rest of it from `following`."""
    quotes = "".join(lines).count('"')
    for line in islice(following, _MOST_LINES_IN_A_ROW if quotes % 2 else 0):
        lines.append(line)
        if line.count('"') % 2:
            return


def _is_one_row(text: str, delimiter: str) -> bool:
    try:
        next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True
