"""The policies that evict by a priority: LFU and GDSF."""

import itertools
from collections.abc import Iterator, Mapping
from typing import cast

from sortedcontainers import SortedList

from policies.policy import Host, Item, Objective, Policy, Removal


class Ranked(Policy):
    """Evicts the lowest priority first, and among equals the one that got it first.

    `item.state` is the item's entry in the ranking: (priority, turn, key, requests while cached).
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._ranking: SortedList[tuple[float, int, int, int]] = SortedList()
        self._turns = itertools.count()

    def priority(self, item: Item, requests: int) -> float:
        """Asked when the item enters the cache and on each hit."""
        raise NotImplementedError

    def on_insert(self, item: Item, now: float) -> None:
        self._rank(item, 1)

    def on_hit(self, item: Item, now: float) -> None:
        self._ranking.remove(item.state)
        self._rank(item, item.state[3] + 1)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        self._ranking.remove(item.state)

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        return (cast(Item, self.host.get(entry[2])) for entry in self._ranking)

    def explain(self, key: int, now: float) -> Mapping[str, float]:
        item = self.host.get(key)
        return {} if item is None else {"priority": item.state[0], "requests": item.state[3]}

    def _rank(self, item: Item, requests: int) -> None:
        item.state = (self.priority(item, requests), next(self._turns), item.key, requests)
        self._ranking.add(item.state)


class Lfu(Ranked):
    """Admit everything; evict what had the fewest requests since it was stored. Counts never decay."""

    def priority(self, item: Item, requests: int) -> float:
        return requests


class Gdsf(Ranked):
    """Greedy-Dual-Size-Frequency (Cherkasova, 1998): evicts the object with the fewest requests per byte.

    An object's priority is the clock (L) plus its requests times what a hit is worth per byte held. The clock
    rises to each victim's priority, so old popularity fades. A newcomer displaces nothing ranked above it.
    With the objective `bytes` a hit is worth the object's size, and size drops out.
    """

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._clock = 0.0
        self._by_size = host.objective is Objective.REQUESTS

    def priority(self, item: Item, requests: int) -> float:
        return self._clock + (requests / max(1, item.size) if self._by_size else requests)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        super().on_remove(item, reason, now)
        if reason is Removal.CAPACITY:
            self._clock = item.state[0]

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        offered = self.priority(newcomer, 1)
        return itertools.takewhile(lambda item: item.state[0] <= offered, super().victims(newcomer, now))
