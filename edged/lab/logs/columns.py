"""Merge the requests of several files into one Trace in time order, with what they say of each object.

A request is held in 20 bytes while it is read, and 4 more with versions. The steps here work in place or a
slice at a time, so that none adds more than 12.
"""

from __future__ import annotations

import math
import mimetypes
import sys
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edged.lab.logs.requests import Response
from edged.lab.replay.trace import Trace

_SLICE = 1 << 14
_UNSEEN = 2**32 - 1
_UNKNOWN: Response = ("", None, 0.0)


@dataclass
class Columns:
    """Requests in the order of their lines."""

    times: array[float] = field(default_factory=lambda: array("d"))
    keys: array[int] = field(default_factory=lambda: array("I"))
    clients: array[int] = field(default_factory=lambda: array("q"))
    """Hashes, because a table of every client's address could outweigh the requests."""
    versions: array[int] = field(default_factory=lambda: array("I"))
    """Empty if the file has none."""

    def filled(self) -> list[array[Any]]:
        return [column for column in (self.times, self.keys, self.clients, self.versions) if column]


def view(column: array[Any]) -> NDArray[Any]:
    """The column's own memory. The column cannot change its length while the view lives."""
    return np.frombuffer(column, column.typecode)


def concatenate(files: list[Columns]) -> Columns:
    """Join and empty the files, oldest first, so that requests with equal times keep their true order."""
    for file in files:
        times = view(file.times)
        if times[0] > times[-1] and (times[:-1] >= times[1:]).all():  # An export with the newest on top.
            for column in file.filled():
                column.reverse()
        del times
    files.sort(key=lambda file: (view(file.times).min(), view(file.times).max()))
    if not all(file.versions for file in files):
        for file in files:
            del file.versions[:]
    whole = files.pop(0)
    for file in files:
        for target, column in zip(whole.filled(), file.filled(), strict=True):
            target.extend(column)
            del column[:]
    return whole


def drop_unsized(columns: Columns, sizes: array[int]) -> int:
    """Remove the requests for keys of size 0. Returns how many there were."""
    keep = np.empty(len(columns.keys), bool)
    for part in _slices(len(keep)):
        keep[part] = view(sizes)[view(columns.keys)[part]] > 0
    for column in columns.filled():
        _compact(column, keep)
    return len(keep) - len(columns.keys)


def to_trace(columns: Columns, sizes: array[int], names: list[str]) -> tuple[Trace, NDArray[Any]]:
    """Sort by time, and number keys and clients in order of first appearance. The columns are used up.

    The second result has the old number of each key.
    """
    columns.clients, client_count = _dense(columns.clients)
    times = view(columns.times)
    if (times[:-1] > times[1:]).any():
        order = times.argsort(kind="stable")
        times.sort()
        for column in columns.filled()[1:]:
            view(column)[:] = view(column)[order]
        del order
    _renumber(columns.clients, client_count)
    numbers = _renumber(columns.keys, len(names))
    old = numbers.argsort()[: np.count_nonzero(numbers != _UNSEEN)]
    return Trace(
        times=columns.times,
        keys=columns.keys,
        clients=columns.clients,
        versions=columns.versions or None,
        sizes=array("q", view(sizes)[old].tobytes()),
        names=[names[key] for key in old],
    ), old


def _slices(length: int) -> Iterator[slice]:
    return (slice(start, start + _SLICE) for start in range(0, length, _SLICE))


def _compact(column: array[Any], keep: NDArray[np.bool_]) -> None:
    length = 0
    for part in _slices(len(keep)):
        kept = view(column)[part][keep[part]]
        view(column)[length : length + len(kept)] = kept
        length += len(kept)
    del column[length:]


def _dense(hashes: array[int]) -> tuple[array[int], int]:
    """Each hash's rank among the distinct ones, and how many those are."""
    distinct = hashes[:]
    view(distinct).sort()
    differs = np.ones(len(distinct), bool)
    np.not_equal(view(distinct)[1:], view(distinct)[:-1], out=differs[1:])
    _compact(distinct, differs)
    del differs
    ranks = array("I", [0]) * len(hashes)
    for part in _slices(len(hashes)):
        view(ranks)[part] = view(distinct).searchsorted(view(hashes)[part])
    return ranks, len(distinct)


def _renumber(column: array[int], count: int) -> NDArray[np.uint32]:
    """Number the values in order of first appearance. Returns the new number of each old one."""
    numbers = np.full(count, _UNSEEN, np.uint32)
    seen = 0
    for part in _slices(len(column)):
        values = view(column)[part]
        new, first = np.unique(values[numbers[values] == _UNSEEN], return_index=True)
        numbers[new[first.argsort()]] = np.arange(seen, seen + len(new))
        seen += len(new)
        values[:] = numbers[values]
    return numbers


class Responses:
    """The last type and lifetime stand, and the origin's times are averaged, favouring the later ones."""

    def __init__(self) -> None:
        self._known: dict[int, Response] = {}

    def add(self, keys: Iterable[int], responses: Sequence[Response | None]) -> None:
        known = self._known
        for key, new in zip(keys, responses, strict=False) if any(responses) else ():
            if new and new != (old := known.get(key, _UNKNOWN)):
                seconds = (old[2] + new[2]) / 2 if old[2] and new[2] else old[2] or new[2]
                known[key] = _media_type(new[0]) or old[0], old[1] if new[1] is None else new[1], seconds

    def fill(self, trace: Trace, old_keys: Iterable[int]) -> bool:
        """Returns whether any type was taken from an extension."""
        rows = [self._known.get(key, _UNKNOWN) for key in old_keys]
        trace.content_types = [
            row[0] or _by_extension(name) for row, name in zip(rows, trace.names, strict=True)
        ]
        if any(row[1] is not None for row in rows):
            trace.lifetimes = array("d", [math.inf if row[1] is None else row[1] for row in rows])
        if any(row[2] for row in rows):
            trace.fetch_seconds = array("d", [row[2] for row in rows])
        return any(taken != row[0] for taken, row in zip(trace.content_types, rows, strict=True))


@lru_cache(maxsize=1024)
def _media_type(text: str) -> str:
    return sys.intern(text.partition(";")[0].strip().lower()[:100]) if "/" in text else ""


def _by_extension(url: str) -> str:
    path = url.partition("?")[0]
    return mimetypes.types_map.get(path[path.rfind(".") :].lower(), "") if "/" in path else ""
