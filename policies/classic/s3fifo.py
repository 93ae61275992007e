"""S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi, SOSP 2023), with queues measured in bytes.

A small queue tries newcomers out, a main queue keeps those that were requested again, and a ghost queue
remembers the keys that failed their trial. Departure: an object larger than the small queue is still
admitted, since on a web site such objects carry much of the traffic.
"""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Annotated

from msgspec import Meta

from policies.policy import Host, Item, Policy, Removal, Source

_MOST_HITS = 3
_HITS_TO_PROMOTE = 2


class S3Fifo(Policy):
    """Drops most newcomers quickly, and keeps those that are hit. `item.state` counts recent hits."""

    def __init__(self, host: Host, *, small_share: Annotated[float, Meta(gt=0, lt=1)] = 0.1) -> None:
        super().__init__(host)
        self._small_capacity = int(host.capacity * small_share)
        self._main_capacity = host.capacity - self._small_capacity
        self._small: OrderedDict[int, Item] = OrderedDict()
        self._main: OrderedDict[int, Item] = OrderedDict()
        self._ghosts: OrderedDict[int, int] = OrderedDict()
        self._main_bytes = self._ghost_bytes = 0
        self._returning: int | None = None

    def on_hit(self, item: Item, now: float) -> None:
        if item.state < _MOST_HITS:
            item.state += 1

    def admit(self, item: Item, now: float) -> bool:
        # Noted before any eviction, which could push this key out of the ghost queue.
        self._returning = item.key if item.key in self._ghosts else None
        return True

    def on_insert(self, item: Item, now: float) -> None:
        item.state = 0
        self._ghost_bytes -= self._ghosts.pop(item.key, 0)
        if item.key == self._returning or item.source is Source.RESTORED:
            self._enter_main(item)
        else:
            self._small[item.key] = item

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        self._unlink(item)
        if reason is Removal.REPLACED:
            self._remember(item)

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        while self._small or self._main:
            from_main = self._main_bytes > self._main_capacity or not self._small
            item = next(iter((self._main if from_main else self._small).values()))
            self._unlink(item)
            if item.state >= (1 if from_main else _HITS_TO_PROMOTE):
                item.state = item.state - 1 if from_main else 0
                self._enter_main(item)
                continue
            if not from_main:
                self._remember(item)
            yield item

    def explain(self, key: int, now: float) -> Mapping[str, str]:
        for name, queue in (("small", self._small), ("main", self._main), ("ghost", self._ghosts)):
            if key in queue:
                return {"queue": name}
        return {}

    def _enter_main(self, item: Item) -> None:
        self._main[item.key] = item
        self._main_bytes += item.size

    def _unlink(self, item: Item) -> None:
        self._small.pop(item.key, None)
        if self._main.pop(item.key, None) is not None:
            self._main_bytes -= item.size

    def _remember(self, item: Item) -> None:
        self._ghosts[item.key] = size = max(1, item.size)
        self._ghost_bytes += size
        while self._ghost_bytes > self._main_capacity:
            self._ghost_bytes -= self._ghosts.popitem(last=False)[1]
