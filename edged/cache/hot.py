"""The hot tier: a bounded copy, in the process, of what is being requested now."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import msgspec

from edged.cache.record import WHOLE, Record
from edged.http.vary import Variant
from policies import Item
from policies.recency import Recency

_OVERHEAD = 1024
# A stalled client keeps a body alive after the tier has dropped it, so this also bounds memory per client.
_LARGEST = 2 * 1024 * 1024
_MOST_SECOND_CHANCES = 64


class HotEntry(msgspec.Struct, gc=False, eq=False):
    """A response that is ready to write."""

    item: Item
    record: Record
    body: bytes
    head: bytes = b""
    """The whole head of a hit. Age is in it, so it holds only until `head_until`."""
    head_until: float = 0.0
    hits: int = 0
    hits_when_spared: int = 0
    shared_until: float = 0.0
    """The `fresh_until` that workers were given with their copies, if any have one."""
    slot: int = 0
    """Its place in the order of eviction."""
    next: HotEntry | None = None
    """Another variant of the same URL."""

    def stamp(self, now: float) -> None:
        record = self.record
        age = max(0, int(now - record.born))
        length = b"" if record.status == 204 else b"Content-Length: %d\r\n" % record.size
        self.head = b"%bVia: 1.1 edged\r\nAge: %d\r\nCache-Status: edged; hit; ttl=%d\r\n%b\r\n" % (
            record.head,
            age,
            round(record.freshness.lifetime) - age,
            length,
        )
        self.head_until = record.born + age + 1


def _cost(record: Record) -> int:
    return record.size + 2 * len(record.head) + len(record.url) + _OVERHEAD


class HotTier:
    """Evicts by CLOCK, so that a hit only counts itself."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.used = 0
        self.by_url: dict[bytes, HotEntry] = {}
        self.on_drop: Callable[[HotEntry], None] = lambda hot: None
        self._by_key: dict[int, HotEntry] = {}
        self._order = Recency()

    @property
    def largest(self) -> int:
        return min(self.capacity // 8, _LARGEST)

    def __len__(self) -> int:
        return len(self._by_key)

    def __iter__(self) -> Iterator[HotEntry]:
        return iter(self._by_key.values())

    def get(self, key: int) -> HotEntry | None:
        return self._by_key.get(key)

    def select(self, url: bytes, selects: Callable[[Variant], bool]) -> HotEntry | None:
        hot = self.by_url.get(url)
        while hot is not None and hot.record.variant is not None and not selects(hot.record.variant):
            hot = hot.next
        return hot

    def put(self, hot: HotEntry) -> None:
        """Does nothing with a response that is too large."""
        self.drop(hot.item.key)
        record, cost = hot.record, _cost(hot.record)
        if record.size > self.largest or cost > self.capacity:
            return
        spared = 0
        while self.used + cost > self.capacity:
            oldest = self._by_key[next(iter(self._order))]
            if oldest.hits > oldest.hits_when_spared and spared < _MOST_SECOND_CHANCES:
                oldest.hits_when_spared = oldest.hits
                self._order.touch(oldest.slot)
                spared += 1
            else:
                self.drop(oldest.item.key)
        self.used += cost
        self._by_key[hot.item.key] = hot
        hot.slot = self._order.push(hot.item.key)
        if record.part == WHOLE:
            hot.next = self.by_url.get(record.url)
            self.by_url[record.url] = hot

    def drop(self, key: int) -> None:
        hot = self._by_key.pop(key, None)
        if hot is None:
            return
        self.used -= _cost(hot.record)
        self._order.remove(hot.slot)
        if hot.record.part == WHOLE:
            self._unlink(hot)
        self.on_drop(hot)

    def clear(self) -> None:
        for key in list(self._by_key):
            self.drop(key)

    def _unlink(self, hot: HotEntry) -> None:
        url = hot.record.url
        before = self.by_url[url]
        if before is not hot:
            while before.next is not None and before.next is not hot:
                before = before.next
            before.next = hot.next
        elif hot.next is None:
            del self.by_url[url]
        else:
            self.by_url[url] = hot.next
        hot.next = None
