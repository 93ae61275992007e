"""An LRU cache without content, which holds only a sample of its objects once they are many.

An object of weight w is followed if its key is a multiple of w, and stands for w objects, in space and in
misses (Waldspurger et al., SHARDS, FAST 2015). Here the weight also depends on the size: it is `mask + 1` for
a small object and falls to 1 for a large one, so that no object stands for much more space than it takes.

Each step does a bounded amount of work. A ghost keeps its weight until it is visited, so the space that the
sample stands for is right while the mask changes.
"""

from __future__ import annotations

import math
from typing import Final

from edged.cache.purge.candidates import PurgeIndex
from edged_compiled import Int, untracked

MOST_SLOTS: Final = 16384
"""A slot is about a kilobyte of memory. An object takes one, or more if its URL and tags are long."""
_FEWEST_SLOTS: Final = MOST_SLOTS // 8
_PARTS: Final = MOST_SLOTS // 4
"""A weight is lowered until a slot stands for one such part of the capacity. Those fill half the slots."""
_TOUCHED: Final = 8191
"""A prime, since the sample's keys share their low bits."""
_SLOT_BYTES: Final = 1024
_TAG_BYTES: Final = 100
_THINNED_IN_A_STEP: Final = 16
_EVICTED_IN_A_STEP: Final = 128


@untracked
class Ghost:
    """What is known of an object in the sample."""

    def __init__(self, url: bytes, tags: tuple[bytes, ...], size: Int) -> None:
        self.older: Ghost | None = None
        self.newer: Ghost | None = None
        self.expires: float = -math.inf
        self.weight: Int = 0
        """0 while it is outside the sample."""
        self.mask: Int = 0
        """The one under which it was weighed."""
        self.key: Int = 0
        self.url = url
        self.tags = tags
        self.size = size
        self.grace = 0.0
        """Its stale-while-revalidate."""
        self.stored_at: float = -math.inf
        self.awaited = False
        """The next response that the node gets for it is LRU's too."""
        self.slots: Int = 1


def _unlink(ghost: Ghost) -> None:
    older, newer = ghost.older, ghost.newer
    if older is not None and newer is not None:
        older.newer, newer.older = newer, older


def _same_object(one: Ghost, other: Ghost) -> bool:
    return one.size == other.size and one.url == other.url and one.tags == other.tags


class SampledLru:
    """The sample, in order of use."""

    def __init__(self, capacity: Int) -> None:
        self.capacity = capacity
        self.mask: Int = 0
        self.slots: Int = 0
        self.ghosts: dict[int, Ghost] = {}
        self._touched: list[Ghost | None] = [None] * _TOUCHED
        """Some of them, where they are quicker to find."""
        self._ends: Ghost = Ghost(b"", (), 0)
        """Closes the ring of ghosts: it is newer than the newest, and older than the oldest."""
        self._ends.older = self._ends.newer = self._ends
        self.index = PurgeIndex()
        self._whole_slots: Int = 0
        self._used: Int = 0
        """The bytes and slots of all the objects that the sample stands for."""
        self._thinning: list[int] = []
        self._unseen: Int = 0
        """How many misses to expect of objects that LRU held when they joined the sample."""

    def __del__(self) -> None:
        """The garbage collector does not see the ring."""
        ghost: Ghost | None = self._ends
        while ghost is not None:
            following = ghost.newer
            ghost.older = ghost.newer = None
            ghost = following

    def may_follow(self, key: Int, size: Int) -> bool:
        if self._thinning:
            self.tidy()
        return not key & self.mask or size > self.small()

    def small(self) -> Int:
        """An object up to this size is followed only if its key has no bit of the mask."""
        return self.capacity // (_PARTS * (self.mask + 1))

    def touch(self, key: Int) -> Ghost | None:
        ghost: Ghost | None = self._touched[key % _TOUCHED]
        if ghost is None or ghost.key != key:
            ghost = self.ghosts.get(key)
            if ghost is None:
                return None
            self._touched[key % _TOUCHED] = ghost
        return ghost if self.use(ghost) else None

    def use(self, ghost: Ghost) -> bool:
        """Make a ghost of the sample its newest. False if the present mask leaves it out."""
        self._make_newest(ghost)
        if ghost.mask != self.mask:
            before: Int = ghost.weight
            if not self._weigh(ghost):
                return False
            self._unseen += max(0, before - ghost.weight)
        return True

    def put(self, key: int, ghost: Ghost) -> Int:
        """Returns its weight."""
        old: Ghost | None = self.ghosts.get(key)
        if old is not None:
            if old.mask == self.mask and _same_object(old, ghost):
                old.expires, old.grace = ghost.expires, ghost.grace
                old.stored_at, old.awaited = ghost.stored_at, ghost.awaited
                self._make_newest(old)
                return old.weight
            self._drop(old)
        names: Int = len(ghost.url)
        for tag in ghost.tags:
            names += len(tag) + _TAG_BYTES
        ghost.key, ghost.slots = key, 1 + names // _SLOT_BYTES
        weight: Int = self._weight(ghost)
        if weight and ghost.size <= self.capacity:
            self.ghosts[key] = ghost
            self._make_newest(ghost)
            self.index.add(key, ghost.url, ghost.tags)
            self.slots += ghost.slots
            self._charge(ghost, weight)
            self.tidy()
        return weight

    def admit(self, key: int, ghost: Ghost) -> Int:
        """Put an object that `touch` did not find. Returns the number of misses that this stands for."""
        weight: Int = self.put(key, ghost)
        excused: Int = min(weight, self._unseen) if ghost.size <= self.small() else 0
        self._unseen -= excused
        return weight - excused

    def remove(self, key: int) -> None:
        ghost: Ghost | None = self.ghosts.get(key)
        if ghost is not None:
            self._drop(ghost)

    def tidy(self) -> None:
        """One step towards fitting the capacity and the slots."""
        ghost: Ghost | None
        work: Int = _THINNED_IN_A_STEP
        while self._thinning and work > 0:
            ghost = self.ghosts.get(self._thinning.pop())
            work -= 1
            if ghost is not None:
                self._weigh(ghost)
        work = _EVICTED_IN_A_STEP
        while self._used > self.capacity and work > 0:
            ghost = self._ends.newer
            assert ghost is not None
            work -= ghost.slots
            self._drop(ghost)
        if self._thinning:
            return
        if self.slots > MOST_SLOTS and self._used <= self.capacity:
            self.mask, self._unseen = 2 * self.mask + 1, 0
            self._thinning = list(self.ghosts)
        while self.mask and self._whole_slots < _FEWEST_SLOTS * (self.mask + 1):
            self.mask >>= 1

    def _make_newest(self, ghost: Ghost) -> None:
        _unlink(ghost)
        ends = self._ends
        newest = ends.older
        assert newest is not None
        ghost.older, ghost.newer = newest, ends
        newest.newer = ends.older = ghost

    def _drop(self, ghost: Ghost) -> None:
        del self.ghosts[ghost.key]
        if self._touched[ghost.key % _TOUCHED] is ghost:
            self._touched[ghost.key % _TOUCHED] = None
        _unlink(ghost)
        ghost.older = ghost.newer = None
        self.index.remove(ghost.key, ghost.url, ghost.tags)
        self.slots -= ghost.slots
        self._charge(ghost, 0)

    def _weight(self, ghost: Ghost) -> Int:
        key: Int = ghost.key
        most: Int = self.capacity * ghost.slots // _PARTS // max(ghost.size, 1)
        weight: Int = self.mask + 1
        while weight > most and weight > 1:
            weight >>= 1
        return 0 if key & (weight - 1) else weight

    def _weigh(self, ghost: Ghost) -> Int:
        weight: Int = self._weight(ghost)
        if weight:
            self._charge(ghost, weight)
        else:
            self._drop(ghost)
        return weight

    def _charge(self, ghost: Ghost, weight: Int) -> None:
        change: Int = weight - ghost.weight
        ghost.weight, ghost.mask = weight, self.mask
        self._used += change * ghost.size
        self._whole_slots += change * ghost.slots
