"""The request clock, and the records of keys that are not cached."""

from math import exp
from typing import Final

from edged_compiled import Int
from policies.hazard.record import FOREVER, LAYOUT, MEMORIES, UNKNOWN
from policies.shards import MASK, Sharded

_PER_OBJECT: Final = 32
FEWEST: Final = 1 << 15
MOST: Final = 3 << 17
_SHORTEST_TURNOVER: Final = 8.0
_LONGEST_TURNOVER: Final = 2.0**24
_GAPS_AVERAGED: Final = 8.0


class EvictedHistory:
    """Forgets first the key that was seen longest ago."""

    def __init__(self) -> None:
        self.clock = 0.0
        self.records: Sharded[bytes] = Sharded()
        self._shards: list[dict[int, bytes]] = self.records.shards
        self.rescale(0)

    def rescale(self, objects: float, stretch: float = 1.0) -> None:
        """Fit the unit of time and the number of records to a cache that holds so many objects."""
        self.turnover: float = min(_LONGEST_TURNOVER, max(_SHORTEST_TURNOVER, stretch * objects))
        self._recent_fading: float = -1 / (MEMORIES[0] * self.turnover)
        self._steady_fading: float = -1 / (MEMORIES[1] * self.turnover)
        self._lasting_fading: float = -1 / (MEMORIES[2] * self.turnover)
        self._per_shard: float = min(MOST, max(FEWEST, _PER_OBJECT * objects)) // (MASK + 1)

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

    def requested(self, record: bytes) -> bytes:
        """The record after one more request, which moves the clock."""
        clock = self.clock = self.clock + 1.0
        updated_at, idle, gap, mean_gap, recent, steady, lasting, heard, size = LAYOUT.unpack(record)
        elapsed = clock - updated_at
        gap = elapsed + idle
        if lasting > _GAPS_AVERAGED:
            mean_gap += (gap - mean_gap) / _GAPS_AVERAGED
        elif lasting > 1.0:
            mean_gap += (gap - mean_gap) / lasting
        else:
            mean_gap = gap = gap if lasting else FOREVER
        faded = exp(elapsed * self._steady_fading)
        recent = recent * exp(elapsed * self._recent_fading) + 1.0
        lasting = lasting * exp(elapsed * self._lasting_fading) + 1.0
        return LAYOUT.pack(
            clock, 0.0, gap, mean_gap, recent, steady * faded + 1.0, lasting, heard * faded, size
        )

    def overheard(self, record: bytes) -> bytes:
        """The record after one more broadcast."""
        updated_at, idle, gap, mean_gap, recent, steady, lasting, heard, size = LAYOUT.unpack(record)
        elapsed = 0.0 if record == UNKNOWN else self.clock - updated_at
        faded = exp(elapsed * self._steady_fading)
        recent *= exp(elapsed * self._recent_fading)
        lasting *= exp(elapsed * self._lasting_fading)
        return LAYOUT.pack(
            self.clock,
            idle + elapsed,
            gap,
            mean_gap,
            recent,
            steady * faded,
            lasting,
            heard * faded + 1.0,
            size,
        )

    def _shard(self, key: int) -> dict[int, bytes]:
        index: Int = key & MASK
        return self._shards[index]
