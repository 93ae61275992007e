"""What policies that evict by a priority share."""

import itertools
from collections.abc import Iterator, Mapping
from typing import cast

from sortedcontainers import SortedList

from policies.policy import Host, Item, Policy, Removal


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
