"""Greedy-Dual-Size-Frequency (Cherkasova, 1998).

An object's priority is the clock (L) plus its requests times what a hit is worth per byte held. The clock
rises to each victim's priority, so old popularity fades. A newcomer displaces nothing that ranks above it.
With the objective `bytes` a hit is worth the object's size, and size drops out.
"""

import itertools
from collections.abc import Iterator

from policies.classic.ranked import Ranked
from policies.policy import Host, Item, Objective, Removal


class Gdsf(Ranked):
    """Evicts the object with the fewest requests per byte, and lets old requests count for less."""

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
