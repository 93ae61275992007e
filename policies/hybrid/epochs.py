"""The time between two plans: what happened in it, and when it ends."""

from array import array
from collections import Counter, deque

from policies.policy import Host

_SHORTEST, _LONGEST = 128, 2_000_000
_TURNOVERS = 0.4
"""An epoch's usual length. As many misses as there are cached objects is one turnover of an LRU cache."""
_MOST_TURNOVERS = 1.5
_PATIENCE = 16
_MOST_REFUSED = 1024
_PAGES = 256


class EventLog:
    """Buffers requests or sizes in pages, until a plan has used them or too many pages are waiting."""

    def __init__(self, width: int) -> None:
        self._width = width
        """Integers per entry."""
        self.page = array("q")
        """Callers append to this themselves, and call `turn` often enough to keep it short."""
        self._closed: deque[bytes] = deque(maxlen=_PAGES)
        self._turned = 0
        self._offered = 0

    def turn(self) -> None:
        if self.page:
            self._closed.append(self.page.tobytes())
            self._turned += 1
            del self.page[:]

    def pages(self) -> list[bytes]:
        return [*self._closed, self.page.tobytes()]

    def offer(self) -> list[bytes]:
        """The pages for a snapshot."""
        self.turn()
        self._offered = self._turned
        return list(self._closed)

    def settle(self) -> None:
        """Drop the pages last offered."""
        while len(self._closed) > self._turned - self._offered:
            self._closed.popleft()

    def restore(self, page: bytes) -> None:
        if len(page) % (self._width * self.page.itemsize):
            raise ValueError("a saved page of the journal is cut short")
        if page:
            self._closed.append(page)
            self._turned += 1


class Epochs:
    """Decides when to plan next: at a fixed length, by the cache's turnover, or early for a stale plan."""

    def __init__(self, host: Host, fixed: int | None) -> None:
        self._host = host
        self._fixed = fixed is not None
        self.length = fixed or _SHORTEST
        """In requests."""
        self._seen = self._misses = 0
        self._refused: Counter[int] = Counter()
        self._patience = _PATIENCE

    @property
    def left(self) -> int:
        return self.length - self._seen

    def begin(self) -> None:
        self._seen = self._misses = 0

    def resize(self, length: int) -> None:
        if not self._fixed:
            self.length = min(max(length, _SHORTEST), _LONGEST)

    def missed(self) -> bool:
        """Count a miss. True if there have been so many that the epoch should end now."""
        self._misses += 1
        return (
            self._misses > _SHORTEST and not self._fixed and self._misses > _MOST_TURNOVERS * len(self._host)
        )

    def refused(self, key: int) -> bool:
        """Count an object too large for the LRU part. True if it keeps coming, and so deserves a new plan.

        The plan may leave it out again, so each early plan in an epoch needs twice as many refusals.
        """
        if len(self._refused) >= _MOST_REFUSED:
            self._refused.clear()
        self._refused[key] += 1
        if self._fixed or self._refused[key] < self._patience:
            return False
        self._patience *= 2
        return True

    def passed(self, requests: int, *, early: bool) -> bool:
        """Count requests. True if that ends the epoch."""
        self._seen += requests
        if self._seen >= self.length:
            self._refused.clear()
            self._patience = _PATIENCE
        elif not early:
            return False
        usual = _TURNOVERS * max(len(self._host), 32) * self._seen / max(self._misses, 1)
        self.resize(self.length + round((min(usual, 4 * self.length) - self.length) / 4))
        self.begin()
        return True
