"""Every stored object, whichever policy it is with.

A reload can replace the policy. The objects then wait in the former cache, and are served from there, until
each has been handed over. A key is in at most one of the caches.
"""

from collections.abc import Iterator

from edged import clock
from edged.cache.entry import IndexEntry, entry_of
from edged_compiled import Int
from policies import Item, Removal
from policies.cache import Cache
from policies.shards import MASK


class Objects:
    """The stored objects by key, as the policy's items and as the index's entries."""

    def __init__(self, cache: Cache, disk: Cache | None = None) -> None:
        self._disk = disk
        self.former: list[Cache] = []
        """Empty except during a handover."""
        self._cache = cache
        self._waiting: Iterator[Item] = iter(())

    def __len__(self) -> int:
        return sum(map(len, self._caches()))

    def __iter__(self) -> Iterator[IndexEntry]:
        """Anything may change between steps, the policy too. A key that is stored throughout is yielded."""
        item: Item
        for shard in range(MASK + 1):
            for item in [each for cache in self._caches() for each in cache.items.in_shard(shard)]:
                if (entry := self.entry(item.key)) is not None:
                    yield entry

    def get(self, key: Int) -> Item | None:
        item: Item | None = self._cache.get(key)
        if item is None and self._disk is not None:
            item = self._disk.get(key)
        if item is None and self.former:
            return next(filter(None, [former.get(key) for former in self.former]), None)
        return item

    def entry(self, key: Int) -> IndexEntry | None:
        item: Item | None = self.get(key)
        return None if item is None else entry_of(item)

    @property
    def used(self) -> int:
        """Of the capacity, and so not on the disk."""
        return sum(cache.used for cache in [self._cache, *self.former])

    def replace_cache(self, cache: Cache) -> None:
        """`cache` is empty, and all the objects begin to wait for it."""
        self.former.append(self._cache)
        self._cache = cache
        self._waiting = (item for former in self.former for item in former)

    def is_waiting(self, key: int) -> bool:
        return any(former.get(key) is not None for former in self.former)

    def take(self, key: int) -> Item | None:
        """Remove the object from the former cache, if it waits there."""
        for former in self.former:
            if (item := former.remove(key, Removal.REPLACED, clock.now())) is not None:
                item.state = None
                return item
        return None

    def take_next(self) -> Item | None:
        """None once the handover is over."""
        if (item := next(self._waiting, None)) is not None:
            return self.take(item.key)
        for former in self.former:
            del former.policy  # It refers to its cache, and the garbage collector may never look at either.
        self.former = []
        return None

    def _caches(self) -> list[Cache]:
        return [self._cache, *self.former] + ([] if self._disk is None else [self._disk])
