"""Reads the items to plan for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edged.errors import UserError
from edged.lab.csv import Table, read_table
from policies.freshness.model import Floats

_RATES = ("request_rate", "update_rate")
_LARGEST_RATE = 1e100


class Items(NamedTuple):
    keys: list[str]
    request_rates: Floats
    update_rates: Floats
    notes: list[str]
    """What was assumed in reading them."""


def read_items(paths: Sequence[str]) -> Items:
    """Rows with the same key, in one file or several, are user groups: their request rates add up."""
    tables = [_checked(read_table(path, text=["key"], numbers=_RATES)) for path in paths]
    request_rates, update_rates = (np.concatenate([each.numbers[name] for each in tables]) for name in _RATES)
    numbers: dict[str, int] = {}
    items = np.array([numbers.setdefault(key, len(numbers)) for each in tables for key in each.text["key"]])
    keys = list(numbers)
    firsts = np.unique(items, return_index=True)[1]
    differing = np.flatnonzero(~np.isclose(update_rates, update_rates[firsts][items], rtol=1e-9, atol=0))
    if len(differing):
        row = int(differing[0])
        first = int(firsts[items[row]])
        raise UserError(
            f"{_where(tables, row)}: update_rate of {keys[items[row]]!r} is {update_rates[row]:.10g}, "
            f"but {update_rates[first]:.10g} at {_where(tables, first)}; an item has one update rate"
        )
    summed = np.bincount(items, request_rates).astype(np.float64)
    notes = [
        f"{table.name} is not UTF-8, and was read as Windows-1252; if keys look wrong, save it as UTF-8"
        for table in tables
        if table.guessed_encoding
    ]
    if len(items) > len(keys):
        notes.append(f"{len(items):,} rows name {len(keys):,} items; the request rates of each were added up")
    return Items(keys, summed, update_rates[firsts], notes)


def _checked(table: Table) -> Table:
    rates = np.column_stack([table.numbers[name] for name in _RATES])
    for row, column in np.argwhere((rates < 0) | (rates > _LARGEST_RATE))[:1].tolist():
        rate = rates[row, column]
        fault = "negative" if rate < 0 else "too large"
        raise UserError(f"{table.where(row)}: {_RATES[column]} is {fault} ({rate:g})")
    return table


def _where(tables: Sequence[Table], row: int) -> str:
    for table in tables:
        if row < len(table):
            break
        row -= len(table)
    return table.where(row)
