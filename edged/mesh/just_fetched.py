"""Keeps this node's latest fetches for a moment, for peers that waited for them. The policy may keep none."""

from collections import OrderedDict
from typing import NamedTuple

from edged import clock
from edged.cache.record import Record
from edged.mesh.claims import AFTERMATH

MAX_BYTES = 32 << 20
_BOOKKEEPING = 1024


class Fetched(NamedTuple):
    record: Record
    body: bytes
    stamp: int
    when: float

    @property
    def weight(self) -> int:
        return len(self.body) + len(self.record.head) + len(self.record.url) + _BOOKKEEPING


class JustFetched:
    def __init__(self) -> None:
        self._by_key: OrderedDict[int, Fetched] = OrderedDict()
        self._bytes = 0

    def add(self, key: int, fetched: Fetched) -> None:
        if (older := self._by_key.pop(key, None)) is not None:
            self._bytes -= older.weight
        self._by_key[key] = fetched
        self._bytes += fetched.weight
        self.trim()

    def get(self, key: int) -> Fetched | None:
        self.trim()
        return self._by_key.get(key)

    def trim(self) -> None:
        oldest = clock.now() - 2 * AFTERMATH
        while self._by_key and (self._bytes > MAX_BYTES or next(iter(self._by_key.values())).when < oldest):
            self._bytes -= self._by_key.popitem(last=False)[1].weight
