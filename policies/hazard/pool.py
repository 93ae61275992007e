"""The candidates for eviction: the least valuable objects that a sweep of the cache has lately found."""

from bisect import bisect_left
from collections.abc import Container, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from policies.policy import Host, Item

_FEW = 256
"""A cache of no more objects than this is ranked whole."""


class Pool:
    """An entry lapses when its object is requested or removed, either of which changes `item.state`."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._sweep: Iterator[Item] = iter(())
        self._entries: list[tuple[Item, bytes]] = []
        """Each object with the record that it was valued by, the least valuable last."""
        self._negated_values: list[float] = []
        self.complete = False
        """Whether the last ranking covered the whole cache."""

    def gather(self, kept: int, swept: int, taken: Container[int]) -> list[Item]:
        """The objects to value next: the lowest `kept` entries, and the sweep's next `swept` objects."""
        cached = len(self._host)
        self.complete = cached <= max(_FEW, kept + swept)
        entries = self._entries if self.complete else self._entries[-kept:]
        found = {item.key: item for item, _ in entries if item.state}
        if not self.complete:
            swept_items = list(islice(self._sweep, swept))
            if len(swept_items) < swept:
                self._sweep = iter(self._host)
                swept_items += islice(self._sweep, swept - len(swept_items))
            found.update({item.key: item for item in swept_items})
        elif len(found) < cached:
            found = {item.key: item for item in self._host}
        return [item for key, item in found.items() if key not in taken] if taken else list(found.values())

    def rank(self, items: list[Item], values: NDArray[np.float64]) -> None:
        """Replace the entries."""
        negated = -values
        order = negated.argsort()
        self._negated_values = negated[order].tolist()
        self._entries = [((item := items[index]), item.state) for index in order.tolist()]

    def add(self, item: Item, value: float) -> None:
        index = bisect_left(self._negated_values, -value)
        self._negated_values.insert(index, -value)
        self._entries.insert(index, (item, item.state))

    def withdraw(self, item: Item) -> None:
        """Let the object's entry lapse, by giving it an equal record that is not the same one."""
        item.state = bytes(memoryview(item.state))

    def lowest(self) -> Iterator[tuple[float, Item]]:
        """The entries that have not lapsed, least valuable first."""
        entries, negated = self._entries, self._negated_values
        while entries and not entries[-1][0].state:
            del entries[-1], negated[-1]
        for index in range(len(entries) - 1, -1, -1):
            item, record = entries[index]
            if item.state is record:
                yield -negated[index], item
