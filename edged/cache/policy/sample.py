"""An LRU cache without content, which holds only a sample of its objects once they are many.

An object of weight w is followed if its key is a multiple of w, and stands for w objects, in space and in
misses (Waldspurger et al., SHARDS, FAST 2015). Here the weight also depends on the size: it is `mask + 1` for
a small object and falls to 1 for a large one, so that no object stands for much more space than it takes.

Each step does a bounded amount of work. A ghost keeps its weight until it is visited, so the space that the
sample stands for is right while the mask changes.
"""

import math
from collections import OrderedDict
from typing import Final

import msgspec

from edged.cache.purge.candidates import PurgeIndex
from edged.compiled import Int

MOST_SLOTS: Final = 16384
"""A slot is about a kilobyte of memory. An object takes one, or more if its URL and tags are long."""
_FEWEST_SLOTS: Final = MOST_SLOTS // 8
_PARTS: Final = MOST_SLOTS // 4
"""A weight is lowered until a slot stands for one such part of the capacity. Those fill half the slots."""
_SLOT_BYTES, _TAG_BYTES = 1024, 100
_THINNED_IN_A_STEP, _EVICTED_IN_A_STEP = 16, 128


class Ghost(msgspec.Struct, gc=False, eq=False):
    """What is known of an object in the sample."""

    url: bytes
    tags: tuple[bytes, ...]
    size: int
    expires: float = -math.inf
    grace: int = 0
    """Its stale-while-revalidate."""
    stored_at: float = -math.inf
    awaited: bool = False
    """The next response that the node gets for it is LRU's too."""
    slots: int = 1
    weight: int = 0
    """0 while it is outside the sample."""
    mask: int = 0
    """The one under which it was weighed."""


def _same_object(one: Ghost, other: Ghost) -> bool:
    return one.size == other.size and one.url == other.url and one.tags == other.tags


class SampledLru:
    """The sample, in order of use."""

    def __init__(self, capacity: Int) -> None:
        self.capacity = capacity
        self.mask: Int = 0
        self.slots: Int = 0
        self.ghosts: OrderedDict[int, Ghost] = OrderedDict()
        """Least recently used first."""
        self.index = PurgeIndex()
        self._whole_slots: Int = 0
        self._used: Int = 0
        """The bytes and slots of all the objects that the sample stands for."""
        self._thinning: list[int] = []
        self._unseen = 0
        """How many misses to expect of objects that LRU held when they joined the sample."""

    def may_follow(self, key: Int, size: Int) -> bool:
        if self._thinning:
            self.tidy()
        return not key & self.mask or size > self.small()

    def small(self) -> Int:
        """An object up to this size is followed only if its key has no bit of the mask."""
        return self.capacity // (_PARTS * (self.mask + 1))

    def touch(self, key: int) -> Ghost | None:
        ghost = self.ghosts.get(key)
        if ghost is None:
            return None
        self.ghosts.move_to_end(key)
        if ghost.mask != self.mask:
            before = ghost.weight
            if not self._weigh(key, ghost):
                return None
            self._unseen += max(0, before - ghost.weight)
        return ghost

    def put(self, key: int, ghost: Ghost) -> int:
        """Returns its weight."""
        old = self.ghosts.get(key)
        if old is not None and old.mask == self.mask and _same_object(old, ghost):
            ghost.slots, ghost.weight, ghost.mask = old.slots, old.weight, old.mask
            self.ghosts[key] = ghost
            self.ghosts.move_to_end(key)
            return ghost.weight
        self.remove(key)
        names = len(ghost.url) + sum(map(len, ghost.tags)) + _TAG_BYTES * len(ghost.tags)
        ghost.slots = 1 + names // _SLOT_BYTES
        weight = self._weight(key, ghost)
        if weight and ghost.size <= self.capacity:
            self.ghosts[key] = ghost
            self.index.add(key, ghost.url, ghost.tags)
            self.slots += ghost.slots
            self._charge(ghost, weight)
            self.tidy()
        return weight

    def admit(self, key: int, ghost: Ghost) -> int:
        """Put an object that `touch` did not find. Returns the number of misses that this stands for."""
        weight = self.put(key, ghost)
        excused = min(weight, self._unseen) if ghost.size <= self.small() else 0
        self._unseen -= excused
        return weight - excused

    def remove(self, key: int) -> None:
        if (ghost := self.ghosts.pop(key, None)) is not None:
            self.index.remove(key, ghost.url, ghost.tags)
            self.slots -= ghost.slots
            self._charge(ghost, 0)

    def tidy(self) -> None:
        """One step towards fitting the capacity and the slots."""
        work = _THINNED_IN_A_STEP
        while self._thinning and work > 0:
            key = self._thinning.pop()
            work -= 1
            if (ghost := self.ghosts.get(key)) is not None:
                self._weigh(key, ghost)
        work = _EVICTED_IN_A_STEP
        while self._used > self.capacity and work > 0:
            key, ghost = next(iter(self.ghosts.items()))
            work -= ghost.slots
            self.remove(key)
        if self._thinning:
            return
        if self.slots > MOST_SLOTS and self._used <= self.capacity:
            self.mask, self._unseen = 2 * self.mask + 1, 0
            self._thinning = list(dict.keys(self.ghosts))  # Many times faster than in their order.
        while self.mask and self._whole_slots < _FEWEST_SLOTS * (self.mask + 1):
            self.mask >>= 1

    def _weight(self, key: int, ghost: Ghost) -> int:
        most = self.capacity * ghost.slots // (_PARTS * max(ghost.size, 1))
        weight = min(self.mask + 1, 1 << max(0, most.bit_length() - 1))
        return 0 if key & (weight - 1) else weight

    def _weigh(self, key: int, ghost: Ghost) -> int:
        if weight := self._weight(key, ghost):
            self._charge(ghost, weight)
        else:
            self.remove(key)
        return weight

    def _charge(self, ghost: Ghost, weight: int) -> None:
        change, ghost.weight, ghost.mask = weight - ghost.weight, weight, self.mask
        self._used += change * ghost.size
        self._whole_slots += change * ghost.slots
