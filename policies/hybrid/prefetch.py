"""The pace of prefetching."""

from array import array
from collections import deque
from collections.abc import Sequence
from typing import Annotated

import msgspec

from policies.policy import Host

TICK = -1
"""The timer that releases the next prefetch."""
_HOUR, _DAY = 3600, 86_400
_SKIPS = 200
"""How many keys that are cached already one tick may pass over."""
_BURST = 0.05
"""Seconds' worth of prefetches that a late tick may release at once."""

Hours = Annotated[str, msgspec.Meta(pattern=r"^([01]?[0-9]|2[0-3])-([01]?[0-9]|2[0-4])\Z")]
"""From one hour of the day up to another, in UTC: `1-5`, or `22-6` across midnight."""


class PrefetchQueue:
    """Hands a plan's missing objects to the host as timers, best first, at most `rate` a second."""

    def __init__(self, host: Host, rate: float, off_peak: Hours | None) -> None:
        self._host = host
        self._rate = rate
        start, end = map(int, (off_peak or "0-24").split("-"))
        self._opens = start * _HOUR
        self._open_for = ((end - start) % 24 or 24) * _HOUR
        self._queue: deque[array[int]] = deque()
        self._next = -float("inf")

    def clear(self) -> None:
        self._queue.clear()

    def waiting(self) -> list[bytes]:
        """The keys still to be fetched, in parts that `extend` can take."""
        return [keys[::-1].tobytes() for keys in self._queue]

    def extend(self, keys: Sequence[int], now: float) -> None:
        missing = array("q", [key for key in reversed(keys) if self._host.get(key) is None])
        if missing and self._rate:
            self._queue.append(missing)
            self._host.set_timer(TICK, max(now, self._next))

    def tick(self, now: float) -> None:
        since_opening = (now - self._opens) % _DAY
        if since_opening >= self._open_for:
            self._host.set_timer(TICK, now + max(_DAY - since_opening, 0.001))
            return
        for _ in range(_SKIPS):
            if not self._queue or self._next > now:
                break
            key = self._queue[0].pop()
            if not self._queue[0]:
                self._queue.popleft()
            if self._host.get(key) is None:
                self._host.set_timer(key, now)
                self._next = max(self._next, now - _BURST) + 1 / self._rate
        if self._queue:
            self._host.set_timer(TICK, max(now, self._next))
