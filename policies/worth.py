"""What a hit is worth under each objective.

Under `balanced` it is 1 + weight × size / (the mean size requested). At a weight of 1, a point of the hit
ratio is as good as a point of the byte hit ratio.
"""

from typing import Final, Literal, get_args

from edged_compiled import Int
from policies.policy import Item

ObjectiveName = Literal["balanced", "requests", "bytes", "time"]
OBJECTIVES: tuple[str, ...] = get_args(ObjectiveName)
DEFAULT_OBJECTIVE: Final = "balanced"

_AVERAGED: Final = 65536.0
"""About how many of the latest requests a mean covers."""
_SHORTEST_FETCH: Final = 0.0001
USUAL_WEIGHT: Final = 0.7
_SLACK: Final = 0.002
MOST_REMEMBERED: Final = 4.0
"""Of a lead over LRU, and of the slack, in capacities."""


class Worth:
    """Prices a hit by the request, the bytes or the origin's time that it saves."""

    def __init__(self, objective: str, capacity: Int) -> None:
        if objective not in OBJECTIVES:
            raise ValueError(f"the objective {objective!r} is not one of {', '.join(OBJECTIVES)}")
        self.balanced: bool = objective == "balanced"
        self.by_time: bool = objective == "time"
        self.weight = USUAL_WEIGHT
        """`hazard` steers it by its race with LRU."""
        self.slack = 0.0
        """The bytes by which the cache may fall behind LRU: a small share of those requested."""
        self._most_slack: float = MOST_REMEMBERED * capacity
        self._by_bytes: bool = objective == "bytes"
        self._requests = self._bytes = 0.0
        self._fetches = self._seconds = 0.0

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

    def requested(self, item: Item) -> None:
        self._requests += self.requests_in(item)
        self._bytes += item.size
        self.slack = min(self._most_slack, self.slack + _SLACK * item.size)
        if self._requests > _AVERAGED:
            self._requests, self._bytes = self._requests / 2, self._bytes / 2

    def mean_size(self) -> float:
        return max(1.0, self._bytes / self._requests) if self._requests else 1.0

    def save(self) -> tuple[float, float]:
        """The sums behind the mean size."""
        return self._requests, self._bytes

    def restore(self, requests: float, size: float) -> None:
        self._requests, self._bytes = requests, size
