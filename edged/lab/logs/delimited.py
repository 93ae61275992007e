"""CSV and TSV with a header."""

from collections.abc import Sequence
from itertools import repeat

from edged.lab.csv.dates import DateReader
from edged.lab.csv.rows import TOTALS, HeaderRow, plain_name, split_row
from edged.lab.csv.text import OpenLine
from edged.lab.logs.layout import Layout
from edged.lab.logs.requests import LARGEST_SIZE, NO_VERSION, Batch, Request, Response, Skip, SkipReason

_TRACE_FIELDS = {"time", "key", "size", "client", "version", "content type"}


class TableParser:
    """Makes requests of a table's rows, one at a time or in batches."""

    def __init__(self, header: HeaderRow, sample: Sequence[str], dates: DateReader) -> None:
        self._names, self.delimiter, self._width = header.names, header.delimiter, len(header.names)
        self._plain_names = [plain_name(name) for name in header.names]
        rows = [split_row(row, header.delimiter) for row in sample]
        rows = [cells for cells in rows if len(cells) >= self._width] or rows
        self._layout = Layout(header.names, rows, dates)
        fields = {place: field for field, place in self._layout.places.items()}
        self._needed = max(fields, default=0) + 1
        self._last_field = fields.get(self._width - 1)
        self._shortest_last_cell = min((len(cells[-1]) for cells in rows[:-1] if cells), default=0)

    def describe(self) -> str:
        return f"a table: {self._layout.describe()}"

    def parse(self, row: str) -> Request:
        cells = split_row(row, self.delimiter)
        # Files joined end to end repeat their header.
        if cells == self._names:
            raise Skip(None)
        if cells and cells[0] in TOTALS:
            raise Skip(SkipReason.TOTALS)
        try:
            if len(cells) != self._width or type(row) is OpenLine:
                self._fit(cells, may_be_cut=isinstance(row, OpenLine))
            return self._layout.read(cells)
        except Skip:
            pairs = zip(map(plain_name, cells), self._plain_names, strict=False)
            if len(cells) >= self._width and all(cell == name for cell, name in pairs):
                raise Skip(None) from None
            raise

    def _fit(self, cells: list[str], may_be_cut: bool) -> None:
        """Check that the fields in use are whole and in their places."""
        width = self._width
        if len(cells) < self._needed + (may_be_cut and self._needed < width):
            raise Skip(SkipReason.FIELDS)
        if may_be_cut and self._last_field == "time" and len(cells[width - 1]) < self._shortest_last_cell:
            raise Skip(SkipReason.CUT_SHORT)
        if self._last_field and "".join(cells[width:]).strip():
            if self._last_field not in ("key", "request line"):
                raise Skip(SkipReason.FIELDS)
            cells[width - 1 :] = [self.delimiter.join(cells[width - 1 :])]

    def parse_batch(self, rows: list[str]) -> Batch | None:
        """What `parse` would make of the rows, or None unless all of them are plain and count.

        Traces are long and regular, and a column at a time they read much faster.
        """
        places, delimiter = self._layout.places, self.delimiter
        if not {"time", "key"} <= places.keys() <= _TRACE_FIELDS or isinstance(rows[-1], OpenLine):
            return None
        text = delimiter.join(rows)
        if '"' in text or set(map(str.count, rows, repeat(delimiter))) != {self._width - 1}:
            return None
        cells = text.split(delimiter)
        columns = {field: cells[at :: self._width] for field, at in places.items()}
        if " " in text or not text.replace(delimiter, "").isprintable():
            columns = {field: list(map(str.strip, column)) for field, column in columns.items()}
        clients = "".join(columns.get("client", ()))
        if not TOTALS.isdisjoint(cells[:: self._width]):
            return None
        if "" in columns["key"] or ":" in clients or "," in clients:
            return None
        if "size" in places and self._layout.read_size("1") != 1:
            return None
        sizes, versions = [0] * len(rows), [NO_VERSION] * len(rows)
        try:
            times = self._read_times(columns["time"])
            if "size" in places:
                sizes = _whole_numbers(columns["size"], 1, LARGEST_SIZE)
            if "version" in places:
                versions = _whole_numbers(columns["version"], 0, 2**32 - 1)
        except ValueError:
            return None
        responses: list[Response | None] = [(each, None, 0.0) for each in columns.get("content type", ())]
        return times, columns["key"], sizes, columns.get("client", [""] * len(rows)), versions, responses

    def _read_times(self, cells: list[str]) -> list[float]:
        read = self._layout.read_time
        if "".join(cells).replace(".", "").isdecimal():
            # float is faster, and right if the reader agrees with it on the extremes and on 1.125.
            try:
                times = list(map(float, cells))
                probes = [f"{min(times):f}", f"{max(times):f}"] + ["1.125"] * ("." in "".join(cells))
                if all(read(probe) == float(probe) for probe in probes) and max(times) > 0:
                    return times
            except ValueError:
                pass
        return list(map(read, cells))


def _whole_numbers(cells: list[str], least: int, most: int) -> list[int]:
    numbers = list(map(int, cells))
    if not "".join(cells).isdecimal() or min(numbers) < least or max(numbers) > most:
        raise ValueError("not plain whole numbers")
    return numbers
