"""Least recently used."""

from collections.abc import Iterable

from policies.classic.queue import Queue
from policies.policy import Host, Item, Policy, Removal


class Lru(Policy):
    """Admit everything; evict what was requested longest ago."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._order = Queue()

    def on_hit(self, item: Item, now: float) -> None:
        order: Queue = self._order  # Typed, so that the call is made in C.
        order.move_to_end(item)

    def on_insert(self, item: Item, now: float) -> None:
        order: Queue = self._order
        order.push(item)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        order: Queue = self._order
        order.remove(item)

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        return self._order
