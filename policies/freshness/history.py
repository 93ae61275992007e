"""A bounded table of records, from which cached objects can be drawn at random."""

from array import array
from collections.abc import Iterator
from random import Random

from policies.freshness.estimator import ObjectStats
from policies.shards import MASK, Sharded

_LEAST_UNCACHED = 32768


class ObjectHistory:
    """Every cached object has a record. So do as many other objects again, the busiest by preference."""

    def __init__(self, random: Random) -> None:
        self._random = random.random
        self._records: Sharded[ObjectStats] = Sharded()
        self._shards = self._records.shards
        # A record's `slot` is its key's place in one of these.
        self._cached = array("q")
        self._uncached = array("q")

    def __len__(self) -> int:
        return len(self._cached) + len(self._uncached)

    def get(self, key: int) -> ObjectStats | None:
        return self._shards[key & MASK].get(key)

    def items(self) -> Iterator[tuple[int, ObjectStats]]:
        return self._records.items()

    def add(self, key: int, record: ObjectStats) -> None:
        """Start the record of an object that is not cached."""
        self._shards[key & MASK][key] = record
        record.slot = len(self._uncached)
        self._uncached.append(key)

    def trim(self, now: float) -> None:
        """Forget up to two quiet objects, if there are too many."""
        keys = self._uncached
        for _ in range(min(2, len(keys) - max(_LEAST_UNCACHED, len(self._cached)))):
            key, rival = self._draw(keys), self._draw(keys)
            record, other = self._shards[key & MASK][key], self._shards[rival & MASK][rival]
            if other.requests * (now - record.since) < record.requests * (now - other.since):
                key, record = rival, other
            self._unlist(keys, record)
            del self._shards[key & MASK][key]

    def mark(self, key: int, record: ObjectStats, *, cached: bool) -> None:
        """The object entered or left the cache."""
        old, new = (self._uncached, self._cached) if cached else (self._cached, self._uncached)
        self._unlist(old, record)
        record.slot = len(new)
        new.append(key)

    def sample_cached(self, count: int) -> list[int]:
        """Keys of cached objects, perhaps repeated. A small cache gives them all."""
        keys = self._cached
        return keys.tolist() if len(keys) <= count else [self._draw(keys) for _ in range(count)]

    def _draw(self, keys: "array[int]") -> int:
        return keys[int(self._random() * len(keys))]

    def _unlist(self, keys: "array[int]", record: ObjectStats) -> None:
        last = keys.pop()
        if record.slot < len(keys):
            keys[record.slot] = last
            self._shards[last & MASK][last].slot = record.slot
