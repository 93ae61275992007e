"""Tables of text and numbers."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edged.errors import UserError


@dataclass
class Table:
    name: str
    text: dict[str, list[str]]
    numbers: dict[str, NDArray[np.float64]]
    lines: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"


def read_table(path: str, text: Sequence[str] = (), numbers: Sequence[str] = ()) -> Table:
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            rows = list(csv.DictReader(file))
        return Table(
            path,
            {name: [row[name] for row in rows] for name in text},
            {name: np.array([float(row[name]) for row in rows]) for name in numbers},
            np.arange(2, len(rows) + 2),
        )
    except (OSError, KeyError, ValueError) as error:
        raise UserError(f"cannot read {path}: {error}") from error
