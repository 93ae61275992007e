"""What a hit is worth, under each objective.

Under `balanced` it is 1 + weight × size / (the mean size requested). At a weight of 1, a point of the hit
ratio is as good as a point of the byte hit ratio. A sampled LRU steers the weight: it rises while the cache
has saved little more of the bytes than LRU would have, and falls once it has a lead to spare, or if it is
behind in requests.
"""

from collections import OrderedDict
from math import exp, sqrt
from typing import Final, Literal, get_args

from edged_compiled import Int
from policies.policy import Item

ObjectiveName = Literal["balanced", "requests", "bytes", "time"]
OBJECTIVES: tuple[str, ...] = get_args(ObjectiveName)
DEFAULT_OBJECTIVE: Final = "balanced"

_AVERAGED: Final = 65536.0
"""About how many of the latest requests a mean covers."""
_SHORTEST_FETCH: Final = 0.0001
_LRU_PARTS: Final = 1024
"""An object smaller than such a part of the capacity is sampled, and stands for a whole part."""
_EVEN_WEIGHT: Final = 3.5
"""The weight while the cache is level with LRU in bytes."""
_LEAST_WEIGHT: Final = 0.8
_LEAD_UNIT: Final = 0.4
"""In requests of the mean size, times the root of their number: chance alone makes a lead of that order.

Each unit of lead in bytes divides the weight by e, and so does each unit of lag in requests.
"""
_MOST_UNITS: Final = 2.8
"""How much of a lead or a lag is remembered."""
_FULL_LAG: Final = 3.5
_LARGEST_STEP: Final = 0.5
"""One request adds no more than so many units to `lag`, since one huge miss may be only bad luck."""


class Worth:
    """Prices a hit by the request, the bytes or the origin's time that it saves."""

    def __init__(self, objective: str, capacity: Int) -> None:
        if objective not in OBJECTIVES:
            raise ValueError(f"the objective {objective!r} is not one of {', '.join(OBJECTIVES)}")
        self.balanced: bool = objective == "balanced"
        self.by_time: bool = objective == "time"
        self.weight = _EVEN_WEIGHT
        self.lag = 0.0
        """How far the cache is behind LRU in bytes, from 0 to 1."""
        self._by_bytes: bool = objective == "bytes"
        self._requests = self._bytes = 0.0
        self._fetches = self._seconds = 0.0
        self._capacity = capacity
        self._part: Int = capacity // _LRU_PARTS
        self._lru: OrderedDict[int, int] = OrderedDict()
        self._lru_used: Int = 0
        self._byte_lead = self._steady_lead = self._request_lead = 0.0

    def of(self, item: Item) -> float:
        return self.of_object(item.size, item.fetch_seconds if self.by_time else 0.0)

    def of_object(self, size: float, seconds: float) -> float:
        if self.balanced:
            # Objects that are restored or overheard may be priced before there is a mean.
            return 1 + (self.weight * size / self.mean_size() if self._requests else self.weight)
        if self.by_time:
            usual: float = self._seconds / self._fetches if self._fetches else 1.0
            return max(_SHORTEST_FETCH, seconds if seconds > 0 else usual)
        return max(1.0, size) if self._by_bytes else 1.0

    def requests_in(self, item: Item) -> float:
        """How many requests one for this item stands for."""
        return 1.0

    def fetched(self, seconds: float) -> None:
        if seconds > 0:
            self._fetches += 1
            self._seconds += seconds
            if self._fetches > _AVERAGED:
                self._fetches, self._seconds = self._fetches / 2, self._seconds / 2

    def requested(self, item: Item, hit: bool) -> None:
        size: Int = item.size
        requests: float = self.requests_in(item)
        self._requests += requests
        self._bytes += size
        if self._requests > _AVERAGED:
            self._requests, self._bytes = self._requests / 2, self._bytes / 2
        if size >= self._part:
            self._race(item.key, size, requests, hit)
        elif _lot(item.key) * self._part < size:
            self._race(item.key, self._part, requests * self._part / size, hit)

    def mean_size(self) -> float:
        return max(1.0, self._bytes / self._requests) if self._requests else 1.0

    def save(self) -> tuple[float, float, float]:
        """The sums behind the mean size, and the weight. The race with LRU begins afresh."""
        return self._requests, self._bytes, self.weight

    def restore(self, requests: float, size: float, weight: float) -> None:
        self._requests, self._bytes, self.weight = requests, size, weight

    def _race(self, key: int, size: Int, requests: float, hit: bool) -> None:
        if size > self._capacity or not size:
            return
        lru = self._lru
        lru_hit: bool = key in lru
        if lru_hit:
            lru.move_to_end(key)
        else:
            lru[key] = size
            self._lru_used += size
            while self._lru_used > self._capacity:
                oldest: Int = lru.popitem(False)[1]
                self._lru_used -= oldest
        if hit != lru_hit:
            unit: float = _LEAD_UNIT * sqrt(self._requests)
            byte_unit: float = unit * self.mean_size()
            self._byte_lead = _bounded(self._byte_lead + (size if hit else -size), byte_unit)
            self._request_lead = _bounded(self._request_lead + (requests if hit else -requests), unit)
            step: float = min(1.0 * size, _LARGEST_STEP * byte_unit)
            self._steady_lead = _bounded(self._steady_lead + (step if hit else -step), byte_unit)
            self.lag = max(0.0, -self._steady_lead / byte_unit / _FULL_LAG)
            self.weight = max(_LEAST_WEIGHT, _EVEN_WEIGHT * exp(-self._byte_lead / byte_unit))
            self.weight *= exp(min(0.0, self._request_lead / unit))


def _bounded(lead: float, unit: float) -> float:
    return max(-_MOST_UNITS * unit, min(_MOST_UNITS * unit, lead))


def _lot(key: Int) -> float:
    """A number in [0, 1) that is even for keys that are small, or have bits in common."""
    mask: Int = 0x7FFFFFFF
    bits: Int = ((key ^ key >> 31) & mask) * 0x4F1BBCDD & mask
    return bits / 2147483648.0
