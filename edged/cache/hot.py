"""The hot tier: a bounded copy, in the process, of what is being requested now."""

from __future__ import annotations

import contextlib
from typing import Final

from edged.cache.entry import item_of
from edged.cache.record import CHUNK_SIZE, WHOLE
from edged.cache.stored import MemoryFile, StoredResponse
from edged.http import vary
from edged.http.messages import Request
from edged_compiled import COMPILED, Int
from policies.recency import Recency

_OVERHEAD: Final = 1024
# A stalled client keeps a body alive after the tier has dropped it, so this also bounds memory per client.
_LARGEST: Final = 2 * 1024 * 1024
_MOST_SECOND_CHANCES: Final = 64


def largest_hot(capacity: Int) -> Int:
    return min(capacity // 8, _LARGEST)


class HotTier:
    """Holds whole responses by URL and by key. Evicts by CLOCK, so that a hit only counts itself."""

    def __init__(self, capacity: Int) -> None:
        self.capacity = capacity
        self.used: Int = 0
        self._by_url: dict[bytes, StoredResponse] = {}
        self._by_key: dict[int, StoredResponse] = {}
        self._order = Recency()

    def __len__(self) -> int:
        return len(self._by_key)

    def largest(self) -> Int:
        return largest_hot(self.capacity)

    def responses(self) -> list[StoredResponse]:
        return list(self._by_key.values())

    def get(self, key: int) -> StoredResponse | None:
        return self._by_key.get(key)

    def find(self, url: bytes, origin: bytes, request: Request) -> StoredResponse | None:
        """The response that the request selects. No newer one that it selects is stored anywhere."""
        response: StoredResponse | None = self._by_url.get(url)
        while response is not None:
            if COMPILED:
                response.preload()
            variant = response.variant
            if response.origin == origin and (
                variant is None or vary.matches(variant, request.selecting(variant.names))
            ):
                return response
            response = response.other_variant
        return None

    def touch(self, response: StoredResponse) -> None:
        """Count a hit. A large body that proves popular moves to where sendfile can reach it."""
        response.hits += 1
        if response.hits == 2 and response.length > CHUNK_SIZE and isinstance(response.body, bytes):
            with contextlib.suppress(OSError):
                response.body = MemoryFile(response.body)

    def put(self, response: StoredResponse) -> None:
        """Does nothing with a response that is too large, or that a newer variant may outrank."""
        entry, record = response.entry, response.record
        assert entry is not None
        key: int = entry.key
        self.drop(key)
        response.item = item_of(entry)
        cost: Int = record.size
        cost += 2 * len(record.head) + len(record.url) + _OVERHEAD
        if response.length > self.largest() or cost > self.capacity or entry.outranked or entry.removed:
            return
        self.make_room(cost)
        self.used += cost
        self._by_key[key], response.cost = response, cost
        response.slot = self._order.push(entry.key)
        if record.part == WHOLE:
            response.other_variant = self._by_url.get(record.url)
            self._by_url[record.url] = response

    def make_room(self, size: Int) -> None:
        spared: Int = 0
        while self.used + size > self.capacity:
            key = self._order.oldest()
            oldest: StoredResponse = self._by_key[key]
            if oldest.hits > oldest.hits_when_spared and spared < _MOST_SECOND_CHANCES:
                oldest.hits_when_spared = oldest.hits
                self._order.touch(oldest.slot)
                spared += 1
            else:
                self.drop(key)

    def drop(self, key: int) -> None:
        response: StoredResponse | None = self._by_key.pop(key, None)
        if response is None:
            return
        self.used -= response.cost
        self._order.remove(response.slot)
        if response.record.part == WHOLE:
            self._unlink(response)

    def _unlink(self, response: StoredResponse) -> None:
        url = response.record.url
        before: StoredResponse = self._by_url[url]
        if before is not response:
            while before.other_variant is not None and before.other_variant is not response:
                before = before.other_variant
            before.other_variant = response.other_variant
        elif response.other_variant is None:
            del self._by_url[url]
        else:
            self._by_url[url] = response.other_variant
        response.other_variant = None
