"""Read named columns of text and numbers from a table in which every row must be right."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from edged.errors import UserError
from edged.lab.csv.numbers import decimal_mark, has_two_readings, parse_number
from edged.lab.csv.rows import TOTALS, HeaderRow, find_header, join_rows, plain_name, split_row
from edged.lab.csv.text import TextFile, is_filler, printable


@dataclass
class Table:
    name: str
    text: dict[str, list[str]]
    numbers: dict[str, NDArray[np.float64]]
    lines: Sequence[int]
    """The line of the file on which each row starts."""
    guessed_encoding: bool

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"


def read_table(path: str, text: Sequence[str] = (), numbers: Sequence[str] = ()) -> Table:
    """The named columns of a CSV or TSV file, or of standard input for `-`.

    There is at least one row, no cell is empty and every number is finite, or UserError names the line.
    """
    file = TextFile(path)
    wanted = [*text, *numbers]
    with closing(file.blocks()) as blocks:
        top = list(chain.from_iterable(islice(blocks, 2)))
        header = _header_with(wanted, top, file.name)
        below = islice(enumerate(chain(top, chain.from_iterable(blocks)), 1), header.index + 1, None)
        lines, columns = _read_cells(join_rows(below, header.delimiter), header, wanted, file.name)
    if file.truncated:
        raise UserError(f"{file.name} is an archive that is cut short")
    if not lines:
        raise UserError(f"{file.name} has no rows below its header")

    table = Table(file.name, {name: columns[name] for name in text}, {}, lines, file.guessed_encoding)
    for name, cells in columns.items():
        if "" in cells:
            raise UserError(f"{table.where(cells.index(''))}: {name} is empty")
    shown = {name: decimal_mark(columns[name]) for name in numbers}
    elsewhere = next(filter(None, shown.values()), None)
    for name in numbers:
        table.numbers[name] = _as_numbers(columns[name], shown[name] or elsewhere, header, table, name)
    _drop_totals(table)
    return table


def _header_with(wanted: list[str], top: list[str], source: str) -> HeaderRow:
    plain = {plain_name(name) for name in wanted}
    header = find_header(top, lambda names: len(plain.intersection(map(plain_name, names))))
    expected = f"the header must name {', '.join(wanted)}"
    if not header:
        for number, line in enumerate(top, 1):
            if not is_filler(line):
                raise UserError(f"{source}, line {number}: {expected}, but it reads: {printable(line)}")
        raise UserError(f"{source} is empty; {expected}")
    found = [plain_name(name) for name in header.names]
    for name in wanted:
        if (count := found.count(plain_name(name))) != 1:
            problem = "more than one column is" if count else "no column is"
            raise UserError(f"{source}, line {header.index + 1}: {problem} named {name}; {expected}")
    return header


def _read_cells(
    rows: Iterable[tuple[int, str]], header: HeaderRow, wanted: list[str], source: str
) -> tuple[array[int], dict[str, list[str]]]:
    found = [plain_name(name) for name in header.names]
    columns: dict[str, list[str]] = {name: [] for name in wanted}
    places = [(found.index(plain_name(name)), cells) for name, cells in columns.items()]
    width, needed = len(found), max(place for place, _ in places) + 1
    lines = array("q")
    for number, row in rows:
        cells = split_row(row, header.delimiter)
        if len(cells) < needed or "".join(cells[width:]).strip():
            if is_filler(row):
                continue
            raise UserError(
                f"{source}, line {number}: the header has {width} fields, but this row has {len(cells)}: "
                f"{printable(row)}"
            )
        if cells == header.names or not (cells[0].strip() or "".join(cells).strip()):
            continue
        lines.append(number)
        for place, column in places:
            column.append(cells[place].strip())
    return lines, columns


def _as_numbers(
    cells: list[str], decimal: str | None, header: HeaderRow, table: Table, name: str
) -> NDArray[np.float64]:
    joined = "\0".join(cells)
    if "_" not in joined and not (decimal == "," and "." in joined):
        try:
            plain = joined.replace(",", ".").split("\0") if decimal == "," else cells
            column = np.fromiter(map(float, plain), np.float64, len(cells))
            if np.isfinite(column).all():
                return column
        except ValueError:
            pass

    column = np.empty(len(cells))
    for row, cell in enumerate(cells):
        # Semicolons separate the fields where the comma is taken by decimals.
        if not decimal and header.delimiter != ";" and "," in cell and has_two_readings(cell):
            raise UserError(
                f"{table.where(row)}: {name} is {cell}, which may mean {cell.replace(',', '')} "
                f"or {cell.replace(',', '.')}; write it as one of those"
            )
        try:
            column[row] = parse_number(cell, decimal)
        except ValueError:
            raise UserError(f"{table.where(row)}: {name} is '{printable(cell, 60)}', not a number") from None
    return column


def _drop_totals(table: Table) -> None:
    """A spreadsheet's last row is no item if it is labelled as a total and holds the columns' sums."""
    if len(table) < 2 or not any(cells[-1] in TOTALS for cells in table.text.values()):
        return
    columns = table.numbers.values()
    if all(math.isclose(sum(column[:-1].tolist()), column[-1], rel_tol=0.01) for column in columns):
        table.text = {name: cells[:-1] for name, cells in table.text.items()}
        table.numbers = {name: column[:-1] for name, column in table.numbers.items()}
        table.lines = table.lines[:-1]
