"""The request clock, and the records of keys that are not cached."""

from math import exp
from typing import Final

from edged_compiled import Int
from policies.hazard.clients import Clients
from policies.hazard.record import FOREVER, LASTING_MEMORY, LAYOUT, RECENT_MEMORY, STEADY_MEMORY, UNKNOWN
from policies.shards import MASK, Sharded

_PER_OBJECT: Final = 32
FEWEST: Final = 1 << 15
MOST: Final = 3 << 17
_SHORTEST_TURNOVER: Final = 8.0
_LONGEST_TURNOVER: Final = 2.0**24
_GAPS_AVERAGED: Final = 8.0
_REPEAT_COUNTS: Final = 0.1


class EvictedHistory:
    """Forgets first the key that was seen longest ago."""

    def __init__(self) -> None:
        self.clock = 0.0
        self.records: Sharded[bytes] = Sharded()
        self._shards: list[dict[int, bytes]] = self.records.shards
        self.clients: Clients = Clients()
        self.rescale(0.0, 0.0)

    def rescale(self, objects: float, turnover: float) -> None:
        """Set the unit of time, and fit the number of records to a cache that holds so many objects."""
        self.turnover: float = min(_LONGEST_TURNOVER, max(_SHORTEST_TURNOVER, turnover))
        self._per_shard: Int = int(min(MOST, max(FEWEST, _PER_OBJECT * objects)) / (MASK + 1))

    def get(self, key: int) -> bytes:
        return self._shard(key).get(key, UNKNOWN)

    def take(self, key: int) -> bytes:
        return self._shard(key).pop(key, UNKNOWN)

    def put(self, key: int, record: bytes) -> None:
        shard = self._shard(key)
        shard[key] = record
        if len(shard) > self._per_shard:
            del shard[next(iter(shard))]
            if len(shard) > self._per_shard:  # The limit has fallen.
                del shard[next(iter(shard))]

    def requested(self, record: bytes, client: Int) -> bytes:
        """The record after one more request, which moves the clock."""
        self.clock += 1.0
        updated_at, idle, gap, mean_gap, recent, steady, lasting, heard, distinct, last, _a, _b = (
            LAYOUT.unpack(record)
        )
        clients: Clients = self.clients
        clients.requested(client, lasting == 0)
        elapsed: float = (self.clock - updated_at) / self.turnover
        gap = self.clock - updated_at + idle
        if lasting > 1.0:
            mean_gap += (gap - mean_gap) / min(lasting, _GAPS_AVERAGED)
        else:
            mean_gap = gap = gap if lasting else FOREVER
        faded: float = _fading(elapsed / STEADY_MEMORY)
        kept: float = _fading(elapsed / LASTING_MEMORY)
        return LAYOUT.pack(
            self.clock, 0.0, gap, mean_gap,
            recent * _fading(elapsed / RECENT_MEMORY) + 1.0, steady * faded + 1.0, lasting * kept + 1.0,
            heard * faded, distinct * kept + (_REPEAT_COUNTS if client and clients.tag == last else 1.0),
            clients.tag, clients.requests, clients.novelty,
        )  # fmt: skip

    def overheard(self, record: bytes) -> bytes:
        """The record after one more broadcast."""
        updated_at, idle, gap, mean_gap, recent, steady, lasting, heard, distinct, client, asked, novel = (
            LAYOUT.unpack(record)
        )
        passed: float = 0.0 if updated_at < 0 else self.clock - updated_at
        elapsed: float = passed / self.turnover
        faded: float = _fading(elapsed / STEADY_MEMORY)
        kept: float = _fading(elapsed / LASTING_MEMORY)
        return LAYOUT.pack(
            self.clock, idle + passed, gap, mean_gap,
            recent * _fading(elapsed / RECENT_MEMORY), steady * faded, lasting * kept,
            heard * faded + 1.0, distinct * kept, client, asked, novel,
        )  # fmt: skip

    def _shard(self, key: Int) -> dict[int, bytes]:
        return self._shards[key & MASK]


def _fading(spans: float) -> float:
    """A popular key's gaps are short, and there the series is as good as a record's floats."""
    return 1 - spans * (1 - 0.5 * spans) if spans < 0.005 else exp(-spans) if spans < 50 else 0.0
