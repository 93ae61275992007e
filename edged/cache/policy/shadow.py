"""What plain LRU, with the same capacity, would have hit.

It counts misses, and not hits, which keeps the estimate steady when a very popular key falls in or out of the
sample. Where LRU and the node both go to the origin, LRU gets the node's response, when the node does. Where
LRU alone would go, it gets at once a response like the node's copy.
"""

import math
from collections.abc import Iterator

import msgspec

from edged.cache.index import IndexEntry, grace_of
from edged.cache.policy.sample import Ghost, SampledLru
from edged.cache.record import Record
from edged.http import cache_control, freshness
from edged.http.cache_control import Directives
from edged.http.freshness import Reuse
from edged.http.purges import Purge
from policies import Item


class Visit(msgspec.Struct, frozen=True, gc=False):
    """How a request was made, and what the node does about it."""

    began: float = math.inf
    directives: Directives = cache_control.NONE
    fetching: bool = True
    """The node asks the origin or a peer, or waits for a request that does."""


class ShadowLru:
    def __init__(self, capacity: int) -> None:
        self.sample = SampledLru(capacity)

    def request(self, key: int, record: Record, size: int, now: float, visit: Visit) -> int:
        """The number of misses that this request stands for."""
        sample, terms = self.sample, record.freshness
        sample.tidy()
        ghost, verdict = sample.touch(key), Reuse.VALIDATE
        if ghost is None and key & sample.mask and size <= sample.small:
            return 0
        # What arrived while the request waited is no hit.
        if ghost is not None and -math.inf < ghost.stored_at <= visit.began:
            staleness = now - ghost.expires
            verdict = freshness.reuse(
                terms, visit.directives, staleness + terms.lifetime, staleness, staleness < 0
            )
        if verdict in (Reuse.FRESH, Reuse.STALE):
            return 0
        if visit.fetching:
            new = Ghost(record.url, record.tags, size, awaited=True)
        else:
            new = _ghost(record, size, now + record.expires - record.fetched_at, now)
        if ghost is None:
            return sample.admit(key, new)
        misses = ghost.weight if verdict is Reuse.VALIDATE else 0
        if not visit.fetching:
            sample.put(key, new)
        elif ghost.stored_at <= visit.began:
            ghost.awaited = True
        return misses

    def hit(self, item: Item, now: float) -> int:
        """As `request`, for a plain request that the node has answered with a fresh copy."""
        ghost = self.sample.touch(item.key)
        if ghost is not None and now < ghost.expires:
            return 0
        new = _ghost_of(item, now + item.expires - item.fetched_at, now)
        if ghost is None:
            return self.sample.admit(item.key, new)
        misses = 0 if now < ghost.expires + ghost.grace else ghost.weight
        self.sample.put(item.key, new)
        return misses

    def fetched(self, key: int, record: Record, size: int, now: float) -> None:
        ghost = self.sample.ghosts.get(key)
        if ghost is not None and ghost.awaited:
            self.sample.put(key, _ghost(record, size, min(record.born, now) + record.freshness.lifetime, now))

    def restored(self, item: Item, now: float) -> None:
        if not item.key & self.sample.mask or item.size > self.sample.small:
            self.sample.put(item.key, _ghost_of(item, item.expires, now))

    def has_copy(self, key: int) -> bool:
        ghost = self.sample.ghosts.get(key)
        return ghost is not None and ghost.stored_at > -math.inf

    def expire(self, key: int, when: float) -> None:
        if (ghost := self.sample.ghosts.get(key)) is not None:
            ghost.expires = min(ghost.expires, when)

    def purge(self, purge: Purge, now: float) -> Iterator[None]:
        """Yields after each object. What is stored meanwhile is newer than the purge."""
        sample = self.sample
        for key in sample.index.candidates(purge, [sample.ghosts]):
            ghost = sample.ghosts.get(key)
            if ghost is not None and ghost.stored_at <= now and purge.matches(ghost.url, ghost.tags):
                if purge.soft:
                    self.expire(key, now)
                else:
                    sample.remove(key)
            yield
        sample.tidy()


def _ghost(record: Record, size: int, expires: float, now: float) -> Ghost:
    return Ghost(record.url, record.tags, size, expires, grace_of(record), now)


def _ghost_of(item: Item, expires: float, now: float) -> Ghost:
    entry: IndexEntry = item.value
    return Ghost(entry.url, entry.tags, item.size, expires, entry.grace, now)
