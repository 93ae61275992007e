"""A parser for any format, from a way to split its lines into named fields."""

import re
from collections.abc import Callable, Sequence

from edged.lab.csv.dates import DateReader
from edged.lab.csv.text import OpenLine
from edged.lab.logs.layout import SAMPLE_RECORDS, Layout
from edged.lab.logs.requests import Parser, Request, Skip, SkipReason

Splitter = Callable[[str], Sequence[str] | None]


def split_parser(
    name: str,
    names: Sequence[str],
    split: Splitter,
    lines: Sequence[str],
    dates: DateReader,
    labels: Sequence[str] = (),
) -> Parser | None:
    """None unless some of `lines` split, and have a time and a URL. `labels` are the names to show."""
    fitting = [(line, cells) for line in lines if (cells := split(line))][:SAMPLE_RECORDS]
    if not fitting:
        return None
    layout = Layout(names, [cells for _, cells in fitting], dates)
    if not layout.has_key or "time" not in layout.places:
        return None
    read = layout.read
    fewest_words = min((len(line.split()) for line, _ in fitting if type(line) is not OpenLine), default=0)

    def parse(line: str) -> Request:
        cells = split(line)
        if cells is None:
            raise Skip(SkipReason.NOT_A_REQUEST)
        if type(line) is OpenLine and len(line.split()) < fewest_words:
            raise Skip(SkipReason.CUT_SHORT)
        return read(cells)

    return Parser(parse, lambda: f"{name}: {layout.describe(labels)}")


def groups_of(pattern: re.Pattern[str]) -> Splitter:
    return lambda line: match.groups("") if (match := pattern.match(line)) else None
