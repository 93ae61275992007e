"""What a hit is worth, under each objective."""

from typing import Final, Literal, get_args

from edged_compiled import Int
from policies.policy import Item

ObjectiveName = Literal["balanced", "requests", "bytes", "time"]
OBJECTIVES: tuple[str, ...] = get_args(ObjectiveName)
DEFAULT_OBJECTIVE: Final = "requests"

_AVERAGED: Final = 65536.0
"""About how many of the latest requests a mean covers."""
_SHORTEST_FETCH: Final = 0.0001


class Worth:
    """Prices a hit as a sum of the request, the bytes and the origin's time that it saves."""

    def __init__(self, objective: str) -> None:
        if objective not in OBJECTIVES:
            raise ValueError(f"the objective {objective!r} is not one of {', '.join(OBJECTIVES)}")
        self.balanced: bool = objective == "balanced"
        self.by_time: bool = objective == "time"
        self._by_bytes: bool = objective == "bytes"
        self._requests = self._bytes = 0.0
        self._fetches = self._seconds = 0.0

    def requested(self, size: float, times: float) -> None:
        self._requests += times
        self._bytes += times * size
        if self._requests > _AVERAGED:
            self._requests, self._bytes = self._requests / 2, self._bytes / 2

    def fetched(self, seconds: float) -> None:
        if seconds > 0:
            self._fetches += 1
            self._seconds += seconds
            if self._fetches > _AVERAGED:
                self._fetches, self._seconds = self._fetches / 2, self._seconds / 2

    def of(self, item: Item) -> float:
        return self.of_object(item.size, item.fetch_seconds if self.by_time else 0.0)

    def of_object(self, size: Int, seconds: float) -> float:
        if self.balanced:
            return 1 + size * self._requests / self._bytes if self._bytes else 2.0
        if self.by_time:
            usual: float = self._seconds / self._fetches if self._fetches else 1.0
            return max(_SHORTEST_FETCH, seconds if seconds > 0 else usual)
        return max(1, size) if self._by_bytes else 1.0
