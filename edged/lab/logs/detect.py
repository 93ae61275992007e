"""Tell a file's format from its first lines."""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from edged.errors import UserError
from edged.lab.csv.dates import DateReader
from edged.lab.csv.rows import find_header, join_rows
from edged.lab.csv.text import TextFile, is_filler, printable
from edged.lab.logs import fixed, guessed, named
from edged.lab.logs.declared import pattern_of
from edged.lab.logs.delimited import TableParser
from edged.lab.logs.layout import SAMPLE_RECORDS, groups_of, split_parser
from edged.lab.logs.names import candidates, header_score
from edged.lab.logs.requests import Parser, Skip
from edged.lab.logs.wrappers import unwrapped

_FIRST_LOOK = 500
_MOST_BLOCKS = 32
"""How far to look for the first request. A server may log much else before it."""

_Maker = Callable[[Sequence[str], DateReader], Parser | None]
_KNOWN: list[_Maker] = [
    fixed.common_parser,
    *(functools.partial(fixed.pattern_parser, name) for name in fixed.PATTERNS),
    named.json_parser,
    lambda lines, dates: named.w3c_parser(dates) if any(map(named.CLOUDFRONT_LINE.match, lines)) else None,
]
_GUESSED: list[_Maker] = [guessed.pairs_parser, guessed.guessing_parser]


class Format(NamedTuple):
    lines: Iterator[str]
    parser: Parser
    table: TableParser | None = None
    first_line: int = 1


class _Fit(NamedTuple):
    share: float
    """Of the lines that the parser understands."""
    wrapped: bool
    make: Callable[[DateReader], Parser | None]


def detect(
    file: TextFile, blocks: Iterator[list[str]], dates: DateReader, declared: str | None = None
) -> Format | None:
    """How to read the file, or None if it is empty. Raises UserError for an unknown format."""
    # Two blocks, because a last line with no line end is a block of its own.
    top = list(chain.from_iterable(islice(blocks, 2)))
    lines = chain(top, chain.from_iterable(blocks))
    if declared is None and any(map(named.W3C_FIELDS.match, top)):
        return Format(lines, named.w3c_parser(dates))

    makers = _KNOWN if declared is None else [_declared(declared)]
    fit = _best_fit(makers, top[:_FIRST_LOOK], dates)
    if declared is None and (fit is None or fit.share < 0.5):
        if header := find_header(top, header_score):
            below = enumerate(top[header.index + 1 : header.index + 1 + SAMPLE_RECORDS])
            sample = [row for _, row in join_rows(below, header.delimiter) if not is_filler(row)]
            table = TableParser(header, sample, dates)
            parser = Parser(table.parse, table.describe)
            return Format(islice(lines, header.index + 1, None), parser, table, header.index + 2)
        fit = fit or _best_fit(_GUESSED, top[:_FIRST_LOOK], dates)

    fit = fit or _best_fit(makers, top[_FIRST_LOOK:], dates)
    for block in islice(blocks, 0 if fit else _MOST_BLOCKS):
        top += block  # `lines` has not started, so it will still yield these.
        if fit := _best_fit(makers, block, dates):
            break
    if fit and (found := fit.make(dates)):
        return Format(unwrapped(lines) if fit.wrapped else lines, found)
    for number, line in enumerate(lines, 1):
        if not is_filler(line):
            fault = "does not match --log-format" if declared else f"unknown log format ({_advice(line)})"
            raise UserError(f"{file.name}, line {number}: {fault}: {printable(line)}")
    return None


def _declared(text: str) -> _Maker:
    pattern, names, labels = pattern_of(text)
    found = candidates(names)
    if not (found.keys() & {"key", "request line"} and "time" in found):
        raise UserError("--log-format needs a time and a URL, such as $time_local and $request, or %t and %r")
    split = groups_of(pattern)
    return lambda lines, dates: split_parser("--log-format", names, split, lines, dates, labels)


def _best_fit(makers: list[_Maker], lines: list[str], dates: DateReader) -> _Fit | None:
    """The format that most of the lines have, with or without their wrappers."""
    bare, best = list(unwrapped(lines)), None
    for sample in (lines,) if bare == lines else (bare, lines):
        wrapped, sample = sample is bare, [line for line in sample if not is_filler(line)]
        for make in makers:
            # A reader of its own, so that a wrong guess teaches `dates` nothing.
            parser = make(sample, DateReader(dates.order))
            count = sum(_understands(parser, line) for line in sample) if parser else 0
            if count and (best is None or count / len(sample) > best.share):
                best = _Fit(count / len(sample), wrapped, functools.partial(make, sample))
            if best and best.share > 0.5:
                return best
    return best


def _understands(parser: Parser, line: str) -> bool:
    try:
        parser.parse(line)
    except Skip as skip:
        return skip.well_formed
    return True


def _advice(line: str) -> str:
    if line.lstrip().startswith(("{", "[{")):
        return "JSON needs one object a line, with a time, a URL and a status or size; try jq -c"
    return "give its --log-format, or save it as CSV or TSV with a header such as time,url,size,client"
