"""What plain LRU, with the same capacity, would have hit.

It counts misses, and not hits, which keeps the estimate steady when a very popular key falls in or out of the
sample. Where LRU and the node both go to the origin, LRU gets the node's response, when the node does. Where
LRU alone would go, it gets at once a response like the node's copy.
"""

import math
from collections.abc import Iterator

import msgspec

from edged.cache.entry import IndexEntry, item_of, url_of
from edged.cache.policy.sample import Ghost, SampledLru
from edged.cache.record import Record
from edged.http import cache_control, freshness
from edged.http.freshness import Reuse
from edged.http.purges import Purge
from edged_compiled import Int

_VALIDATE = Reuse.VALIDATE
_HITS = (Reuse.FRESH, Reuse.STALE)


class Visit(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """How a request was made, and what the node does about it."""

    began: float = math.inf
    cache_control: bytes = b""
    fetching: bool = True
    """The node asks the origin or a peer, or waits for a request that does."""
    served: bool = False
    """The node answers from its cache."""
    client: int = 0


class ShadowLru:
    """Follows the node's requests, fetches and purges, which all come from `Engine`."""

    def __init__(self, capacity: int) -> None:
        self.sample = SampledLru(capacity)

    def request(self, key: int, record: Record, size: Int, now: float, visit: Visit) -> Int:
        """The number of misses that this request stands for."""
        sample, terms = self.sample, record.freshness
        sample.tidy()
        ghost: Ghost | None = sample.touch(key)
        if ghost is None and not sample.may_follow(key, size):
            return 0
        verdict = _VALIDATE
        # What arrived while the request waited is no hit.
        if ghost is not None and -math.inf < ghost.stored_at <= visit.began:
            staleness = now - ghost.expires
            directives = cache_control.parse_cache_control(visit.cache_control)
            verdict = freshness.reuse(terms, directives, staleness + terms.lifetime, staleness, staleness < 0)
            if verdict in _HITS:
                return 0
        new: Ghost
        if visit.fetching:
            new = Ghost(record.url, record.tags, size)
            new.awaited = True
        else:
            new = _ghost(record, size, now + record.expires - record.fetched_at, now)
        if ghost is None:
            return sample.admit(key, new)
        misses = ghost.weight if verdict is _VALIDATE else 0
        if not visit.fetching:
            sample.put(key, new)
        elif ghost.stored_at <= visit.began:
            ghost.awaited = True
        return misses

    def hit(self, entry: IndexEntry, now: float) -> Int:
        """As `request`, for a request that the node has answered with a fresh response."""
        sample = self.sample
        if not sample.may_follow(entry.key, entry.size):
            return 0
        ghost: Ghost | None = sample.touch(entry.key)
        if ghost is not None and now < ghost.expires:
            return 0
        item = item_of(entry)
        new = _ghost_of(entry, now + item.expires - item.fetched_at, now)
        if ghost is None:
            return sample.admit(entry.key, new)
        misses = 0 if now < ghost.expires + ghost.grace else ghost.weight
        sample.put(entry.key, new)
        return misses

    def remove(self, key: int) -> None:
        self.sample.remove(key)

    def fetched(self, key: int, record: Record, size: Int, now: float) -> None:
        ghost: Ghost | None = self.sample.ghosts.get(key)
        if ghost is not None and ghost.awaited:
            born: float = record.born
            self.sample.put(key, _ghost(record, size, min(born, now) + record.freshness.lifetime, now))

    def restored(self, entry: IndexEntry, now: float) -> None:
        if self.sample.may_follow(entry.key, entry.size):
            self.sample.put(entry.key, _ghost_of(entry, entry.expires, now))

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


def _ghost(record: Record, size: Int, expires: float, now: float) -> Ghost:
    ghost: Ghost = Ghost(record.url, record.tags, size)
    ghost.expires, ghost.grace, ghost.stored_at = expires, record.freshness.stale_while_revalidate, now
    return ghost


def _ghost_of(entry: IndexEntry, expires: float, now: float) -> Ghost:
    ghost: Ghost = Ghost(url_of(entry), entry.traits.tags, entry.size)
    ghost.expires, ghost.grace, ghost.stored_at = expires, entry.traits.grace, now
    return ghost
