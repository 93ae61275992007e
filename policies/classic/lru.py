"""Least recently used."""

from collections import OrderedDict
from collections.abc import Iterable

from policies.policy import Host, Item, Policy, Removal


class Lru(Policy):
    """Admit everything; evict what was requested longest ago."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._order: OrderedDict[int, Item] = OrderedDict()

    def on_hit(self, item: Item, now: float) -> None:
        self._order.move_to_end(item.key)

    def on_insert(self, item: Item, now: float) -> None:
        self._order[item.key] = item

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        del self._order[item.key]

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        return self._order.values()
