"""The candidates for eviction: the least valuable objects that a sweep of the cache has lately found."""

from bisect import bisect_left
from collections.abc import Container, Iterator
from itertools import islice
from typing import Final

import numpy as np
from numpy.typing import NDArray

from edged_compiled import Int
from policies.policy import Host, Item

_FEW: Final = 256
"""A cache of no more objects than this is ranked whole."""


class Pool:
    """An entry lapses when its object is requested or removed, either of which changes `item.state`."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._sweep: Iterator[Item] = iter(())
        self._items: list[Item] = []
        """The least valuable is last."""
        self._records: list[bytes] = []
        """The record that each was valued by."""
        self._negated_values: list[float] = []
        self.complete = False
        """Whether the last ranking covered the whole cache."""

    def gather(self, kept: int, swept: int, taken: Container[int]) -> list[Item]:
        """The objects to value next: the lowest `kept` entries, and the sweep's next `swept` objects."""
        cached = len(self._host)
        self.complete = cached <= max(_FEW, kept + swept)
        found = [item for item in (self._items if self.complete else self._items[-kept:]) if item.state]
        if not self.complete:
            wanted = len(found) + swept
            found += islice(self._sweep, swept)
            if len(found) < wanted:
                self._sweep = iter(self._host)
                found += islice(self._sweep, wanted - len(found))
            found = list(dict.fromkeys(found))
        elif len(found) < cached:
            found = list(self._host)
        return [item for item in found if item.key not in taken] if taken else found

    def rank(self, items: list[Item], values: NDArray[np.float64]) -> None:
        """Replace the entries."""
        negated = -values
        order = negated.argsort()
        self._negated_values = negated[order].tolist()
        index: Int
        self._items = []
        for index in order.tolist():
            self._items.append(items[index])
        self._records = [item.state for item in self._items]

    def add(self, item: Item, value: float) -> None:
        index: Int = bisect_left(self._negated_values, -value)
        self._negated_values.insert(index, -value)
        self._items.insert(index, item)
        self._records.insert(index, item.state)

    def withdraw(self, item: Item) -> None:
        """Let the object's entry lapse, by giving it an equal record that is not the same one."""
        item.state = bytes(memoryview(item.state))

    def only_victim(self, needed: int, bar: float) -> Item | None:
        """The lowest entry, if it frees `needed` bytes and is worth at most `bar`. This is the usual case."""
        items, records, negated = self._items, self._records, self._negated_values
        while items and not items[-1].state:
            del items[-1], records[-1], negated[-1]
        if items and (item := items[-1]).state is records[-1] and item.size >= needed and -negated[-1] <= bar:
            return item
        return None

    def lowest(self) -> Iterator[tuple[float, Item]]:
        """The entries that have not lapsed, least valuable first."""
        items, records, negated = self._items, self._records, self._negated_values
        for index in range(len(items) - 1, -1, -1):
            if items[index].state is records[index]:
                yield -negated[index], items[index]
