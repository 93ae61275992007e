"""When to plan next."""

from collections import Counter

from policies.policy import Host

_SHORTEST, _LONGEST = 128, 2_000_000
_TURNOVERS = 0.4
"""An epoch's usual length. As many misses as there are cached objects is one turnover of an LRU cache."""
_MOST_TURNOVERS = 1.5
_PATIENCE = 16
_MOST_REFUSED = 1024


class Epochs:
    """A fixed length is kept to. Otherwise it follows the turnover, and ends early if the plan goes stale."""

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

        The plan may leave it out again, so each further one in an epoch takes more asking.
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
