"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023), with queues measured in bytes.

A small queue tries newcomers out, a main queue keeps those that were requested again, and a ghost queue
remembers the keys that failed their trial. Departure: an object larger than the small queue is still
admitted, since on a web site such objects carry much of the traffic.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated

from msgspec import Meta

from policies.classic.queue import Queue
from policies.policy import Host, Item, Policy, Removal, Source
from policies.table import ItemTable

_MOST_HITS = 3
_HITS_TO_PROMOTE = 2
_IN_MAIN = 4
"""Added to the hits of an item in the main queue."""


class S3Fifo(Policy):
    """Drops most newcomers quickly, and keeps those that are hit. `item.row` counts recent hits."""

    def __init__(self, host: Host, *, small_share: Annotated[float, Meta(gt=0, lt=1)] = 0.1) -> None:
        super().__init__(host)
        self._small_capacity = int(host.capacity * small_share)
        self._main_capacity = host.capacity - self._small_capacity
        self._small, self._main, self._ghost_order = Queue(), Queue(), Queue()
        self._ghosts = ItemTable()
        self._returning: int | None = None

    def on_hit(self, item: Item, now: float) -> None:
        if item.row % _IN_MAIN < _MOST_HITS:
            item.row += 1

    def admit(self, item: Item, now: float) -> bool:
        # Noted before any eviction, which could push this key out of the ghost queue.
        self._returning = None if self._ghosts.get(item.key) is None else item.key
        return True

    def on_insert(self, item: Item, now: float) -> None:
        self._forget(item.key)
        if item.key == self._returning or item.source is Source.RESTORED:
            self._enter_main(item, 0)
        else:
            item.row = 0
            self._small.push(item)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        if item.state is not None:
            (self._main if item.row >= _IN_MAIN else self._small).remove(item)
        if reason is Removal.REPLACED:
            self._remember(item)

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        while True:
            from_main = self._main.used > self._main_capacity or self._small.oldest() is None
            queue = self._main if from_main else self._small
            if (item := queue.oldest()) is None:
                return
            queue.remove(item)
            hits = item.row % _IN_MAIN
            if hits >= (1 if from_main else _HITS_TO_PROMOTE):
                self._enter_main(item, hits - 1 if from_main else 0)
                continue
            if not from_main:
                self._remember(item)
            yield item

    def explain(self, key: int, now: float) -> Mapping[str, str]:
        if (item := self.host.get(key)) is not None:
            return {"queue": "main" if item.row >= _IN_MAIN else "small"}
        return {} if self._ghosts.get(key) is None else {"queue": "ghost"}

    def _enter_main(self, item: Item, hits: int) -> None:
        item.row = _IN_MAIN + hits
        self._main.push(item)

    def _remember(self, item: Item) -> None:
        self._forget(item.key)
        ghost = Item(item.key, max(1, item.size))
        self._ghosts.put(ghost)
        self._ghost_order.push(ghost)
        while self._ghost_order.used > self._main_capacity and (oldest := self._ghost_order.oldest()):
            self._forget(oldest.key)

    def _forget(self, key: int) -> None:
        if (ghost := self._ghosts.pop(key)) is not None:
            self._ghost_order.remove(ghost)
