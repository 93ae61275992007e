"""Formats that name their fields: W3C extended (IIS, CloudFront) and JSON lines."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from edged.lab.csv.dates import DateReader
from edged.lab.csv.rows import split_row
from edged.lab.csv.text import OpenLine
from edged.lab.logs.layout import SAMPLE_RECORDS, Layout
from edged.lab.logs.requests import Parser, Request, Skip, SkipReason

W3C_FIELDS = re.compile(r"\s*#\s*Fields:", re.IGNORECASE)
CLOUDFRONT_LINE = re.compile(r"\d{4}-\d\d-\d\d\t\d\d:\d\d:\d\d\t[\w-]+\t\d+\t\S+\t[A-Z]+\t")
_CLOUDFRONT_FIELDS = (
    "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) "
    "cs(User-Agent) cs-uri-query cs(Cookie)"
)

Path = tuple[str, ...]


class W3cParser:
    """Follows the `#Fields:` directives, which may change anywhere. Until the first, expects CloudFront's."""

    def __init__(self, dates: DateReader) -> None:
        self._dates = dates
        self._day = ""
        self._fields = ""
        self._layout: Layout | None = None
        self._described: dict[str, None] = {}
        self._use(_CLOUDFRONT_FIELDS)

    def __call__(self, line: str) -> Request:
        if line[:1] in "# " and line.lstrip().startswith("#"):
            if directive := W3C_FIELDS.match(line):
                self._use(line[directive.end() :])
            elif line.startswith("#Date:"):
                self._day = line[6:].strip().partition(" ")[0]
            raise Skip(None)
        cells = line.rstrip().split("\t") if "\t" in line else line.split()
        if len(cells) != self._width and '"' in line and "\t" not in line:
            cells = split_row(line.strip(), " ")
        if self._layout is None and len(cells) >= self._width:
            self._fit(cells)
        # Tabs keep the fields in place whatever follows; a space too many shifts them.
        if len(cells) < self._width or (len(cells) > self._width and "\t" not in line):
            if not isinstance(line, OpenLine) or not self._needed < len(cells) < self._width:
                raise Skip(SkipReason.FIELDS)
            cells += [""] * (self._width - len(cells))
        cells[self._width :] = [self._day]
        assert self._layout is not None
        return self._layout.read(cells)

    def _use(self, fields: str) -> None:
        if fields == self._fields:
            return
        self._fields, self._layout = fields, None
        self._needed = self._width = len(fields.split())

    def _fit(self, cells: list[str]) -> None:
        """With no date among the fields, the day is that of the last #Date directive."""
        names, width = [*self._fields.split(), "day"], self._width
        self._layout = layout = Layout(names, [[*cells[:width], self._day]], self._dates, standard=True)
        self._needed = max((place for place in layout.places.values() if place < width), default=0) + 1
        self._described[layout.describe([*names[:-1], "#Date"])] = None

    def describe(self) -> str:
        return f"a W3C log: {'; then '.join(list(self._described)[:3])}"


def w3c_parser(dates: DateReader) -> Parser:
    parser = W3cParser(dates)
    return Parser(parser, parser.describe)


def json_parser(lines: Sequence[str], dates: DateReader) -> Parser | None:
    """A parser for the shape that the requests among `lines` have, if there are any."""
    records: list[dict[Path, str]] = []
    for line in lines:
        try:
            records.append(dict(_flatten(_decode(line))))
        except Skip:
            continue
    paths = list(dict.fromkeys(path for record in records for path in record))[:2000]
    if any(path[0] == "resp_headers" for path in paths):  # Caddy logs it only with a 206.
        paths = list(dict.fromkeys([*paths, ("resp_headers", "Content-Range")]))

    def layout_of(paths: list[Path], records: list[dict[Path, str]]) -> Layout:
        sample = [[record.get(path, "") for path in paths] for record in records[:SAMPLE_RECORDS]]
        return Layout([".".join(path) for path in paths], sample, dates)

    # The server's own messages may stand between the requests. They must not lend their fields.
    places = layout_of(paths, []).places
    if "key" not in places:
        return None
    records = [record for record in records if paths[places["key"]] in record] or records
    layout = layout_of(paths, records)
    if not layout.has_key or "time" not in layout.places:
        return None
    # A JSON "version" is the logger's or the protocol's.
    used = [paths[place] for field, place in layout.places.items() if field != "version"]
    layout = layout_of(used, records)
    key_at = layout.places.get("request line", layout.places.get("key"))
    if key_at is None or not layout.places.keys() & {"status", "size", "method", "request line", "client"}:
        return None
    read = layout.read
    outermost = [path[0] for path in used]
    nested = [(place, path[1:]) for place, path in enumerate(used) if path[1:]]

    def parse(line: str) -> Request:
        record = _decode(line)
        cells: list[Any] = list(map(record.get, outermost))
        for place, names in nested:
            for name in names:
                cells[place] = cells[place].get(name) if type(cells[place]) is dict else None
        cells = [
            cell if type(cell) is str else str(cell) if type(cell) is int else _as_text(cell)
            for cell in cells
        ]
        if not cells[key_at]:
            raise Skip(SkipReason.NOT_A_REQUEST)
        return read(cells)

    return Parser(parse, lambda: f"JSON lines: {layout.describe()}")


def _decode(line: str) -> dict[str, Any]:
    """The object on a line, after any prefix that a container runtime or syslog put there."""
    text = line[line.find("{") : line.rfind("}") + 1]
    if "\\x" in text:  # nginx escapes bytes so, unless it is told escape=json.
        text = re.sub(r"\\(?:(\\)|x)", lambda escape: escape[0] if escape[1] else "\\u00", text)
    try:
        record: dict[str, Any] = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        raise Skip(SkipReason.NOT_A_REQUEST) from None
    # Caddy's error and proxy messages repeat the request that its access log has.
    logger = record.get("logger")
    if type(logger) is str and logger.startswith("http.") and not logger.startswith("http.log.access"):
        raise Skip(SkipReason.NOT_A_REQUEST)
    return record


def _flatten(record: dict[str, Any], above: Path = ()) -> Iterator[tuple[Path, str]]:
    for name, value in record.items():
        if not isinstance(value, dict):
            yield (*above, name), _as_text(value)
        elif len(above) < 3:
            yield from _flatten(value, (*above, name))


def _as_text(value: object) -> str:
    if type(value) is list:  # A header's values.
        value = value[0] if value else None
    return str(value) if type(value) in (str, int, float) else ""
