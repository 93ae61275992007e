"""Tell a file's format from its first lines."""

from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from edged.errors import UserError
from edged.lab.csv.dates import DateReader
from edged.lab.csv.rows import find_header, join_rows
from edged.lab.csv.text import TextFile, is_filler, printable
from edged.lab.logs import fixed, named
from edged.lab.logs.delimited import TableParser
from edged.lab.logs.layout import SAMPLE_RECORDS, header_score
from edged.lab.logs.requests import Parser, Skip

_FIRST_LOOK = 500
_MOST_BLOCKS = 32
"""How far to look for the first request. A server may log much else before it."""

_LINE_FORMATS: list[Callable[[list[str], DateReader], Parser | None]] = [
    lambda lines, dates: fixed.common_parser(dates),
    lambda lines, dates: fixed.load_balancer_parser(dates),
    lambda lines, dates: fixed.parse_squid,
    named.json_parser,
    lambda lines, dates: named.W3cParser(dates) if any(map(named.CLOUDFRONT_LINE.match, lines)) else None,
]


class Format(NamedTuple):
    lines: Iterator[str]
    parse: Parser
    table: TableParser | None = None
    first_line: int = 1


def detect(file: TextFile, blocks: Iterator[list[str]], dates: DateReader) -> Format | None:
    """How to read the file, or None if it is empty. Raises UserError for an unknown format."""
    # Two blocks, because a last line with no line end is a block of its own.
    top = list(chain.from_iterable(islice(blocks, 2)))
    lines = chain(top, chain.from_iterable(blocks))
    if any(map(named.W3C_FIELDS.match, top)):
        return Format(lines, named.W3cParser(dates))

    parser, share = _best_line_format(top[:_FIRST_LOOK], dates)
    if share < 0.5 and (header := find_header(top, header_score)):
        below = enumerate(top[header.index + 1 : header.index + 1 + SAMPLE_RECORDS])
        sample = [row for _, row in join_rows(below, header.delimiter) if not is_filler(row)]
        table = TableParser(header, sample, dates)
        return Format(islice(lines, header.index + 1, None), table.parse, table, header.index + 2)

    parser = parser or _best_line_format(top[_FIRST_LOOK:], dates)[0]
    for block in islice(blocks, 0 if parser else _MOST_BLOCKS):
        top += block  # `lines` has not started, so it will still yield these.
        if parser := _best_line_format(block, dates)[0]:
            break
    if parser:
        return Format(lines, parser)
    for number, line in enumerate(lines, 1):
        if not is_filler(line):
            raise UserError(
                f"{file.name}, line {number}: unknown log format ({_advice(line)}): {printable(line)}"
            )
    return None


def _best_line_format(lines: list[str], dates: DateReader) -> tuple[Parser | None, float]:
    """The parser that understands most of the lines, and what share of them it does."""
    lines = [line for line in lines if not is_filler(line)]
    best, most = None, 0
    for make in _LINE_FORMATS:
        # A reader of its own, so that a wrong guess teaches `dates` nothing.
        parser = make(lines, DateReader(dates.order))
        count = sum(_understands(parser, line) for line in lines) if parser else 0
        if count > most:
            best, most = make, count
        if 2 * most > len(lines):
            break
    return (best(lines, dates), most / len(lines)) if best else (None, 0)


def _understands(parser: Parser, line: str) -> bool:
    try:
        parser(line)
    except Skip as skip:
        return skip.well_formed
    return True


def _advice(line: str) -> str:
    if line.lstrip().startswith(("{", "[{")):
        return "JSON needs one object a line, with a time, a URL and a status or size; try jq -c"
    return (
        "edged reads Common, Combined, JSON lines, W3C, CloudFront, ALB, Squid, "
        "and CSV or TSV with a header such as time,url,size,client"
    )
