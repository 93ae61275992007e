"""What plain LRU, with the same capacity, would have hit.

It follows only the keys whose low bits are zero, in a cache scaled down alike, and counts each miss as the
requests that it stands for (Waldspurger et al., SHARDS, FAST 2015). Counting misses, and not hits, keeps the
estimate steady when a very popular key falls in or out of the sample. A small cache is followed in full.
"""

from collections import OrderedDict

_MOST_KEYS = 16384


class Shadow:
    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.mask = 0
        self.expiries: OrderedDict[int, float] = OrderedDict()
        """Least recently used first."""
        self._sizes: dict[int, int] = {}
        self._used = 0

    def request(self, key: int, size: int, lifetime: float, now: float) -> int:
        """The number of misses that this request stands for."""
        if key & self.mask:
            return 0
        if self.expiries.get(key, 0.0) > now:
            self.expiries.move_to_end(key)
            return 0
        weight = self.mask + 1
        self.remove(key)
        if size <= self.capacity:
            self.expiries[key] = now + lifetime
            self._sizes[key] = size
            self._used += size
            self._shrink()
        return weight

    def remove(self, key: int) -> None:
        if self.expiries.pop(key, None) is not None:
            self._used -= self._sizes.pop(key)

    def _shrink(self) -> None:
        if len(self._sizes) > _MOST_KEYS:
            self.mask = 2 * self.mask + 1
            for key in [key for key in self._sizes if key & self.mask]:
                self.remove(key)
        while self._used * (self.mask + 1) > self.capacity:
            self.remove(next(iter(self.expiries)))
