"""Estimates an item's off period (s) and request rate (β) from the gaps between its requests."""

import math

import msgspec

MEMORY = 64
"""Estimates rest on about this many of the latest gaps."""
_BLOCK = MEMORY // 2
_RETRY = 0.1
"""A gap under this share of the mean is a reload or a retry."""
_MOST_RETRIES = 0.4
_LEAST_SHARE = 0.2
"""Poisson traffic without its retries seems to have an off period, of less than this share of the mean."""
_MOST_SHARE = 0.9
"""Even a clockwork poller is expected a little early."""
_POOL_WEIGHT = 25


class Gaps(msgspec.Struct, gc=False, array_like=True):
    """One item's recent gaps, in constant space. The minimum is over this block of gaps and the last."""

    count: int = 0
    mean: float = 0.0
    shortest: float = math.inf
    shortest_before: float = math.inf
    retries: float = 0.0
    """How many came with the last `MEMORY` gaps."""
    listened: float = 0.0
    """Recent gaps spent under the rule "overhear after s"."""
    caught: float = 0.0
    """Those of them that had a broadcast between waking and the request."""

    def add(self, gap: float) -> bool:
        """Returns false for a retry, which says nothing of the off period."""
        if gap <= _RETRY * self.mean + 1e-9:
            self.retries += 1
            if self.retries > MEMORY:
                self._restart()
            return False
        if self.count < 3 and self.mean < _RETRY * gap:
            self.retries += self.count
            self.count, self.shortest = 0, math.inf
        if self.count % _BLOCK == 0:
            self.shortest_before, self.shortest = self.shortest, gap
        elif gap < self.shortest:
            self.shortest = gap
        self.count += 1
        if self.count > MEMORY:
            self.mean += (gap - self.mean) / MEMORY
            self.retries -= self.retries / MEMORY
        else:
            self.mean += (gap - self.mean) / self.count
        return True

    def _restart(self) -> None:
        """So many short gaps are no retries: the item has become busier."""
        self.count, self.mean, self.retries = 0, 0.0, 0.0
        self.shortest = self.shortest_before = math.inf

    def off_share(self, pooled: float | None = None) -> float:
        """s/E[X], or 0 without good evidence of an off period.

        From n gaps, 1/β ≈ n(mean − min)/(n − 1) and s ≈ min − 1/(nβ). The error falls as 1/n, so the
        estimate has the weight n² against `pooled`, the share that is typical of similar items.
        """
        count, mean = self.count, self.mean
        shortest = self.shortest if self.shortest < self.shortest_before else self.shortest_before
        if count < 2 or shortest < _LEAST_SHARE * mean or self.retries > _MOST_RETRIES * min(count, MEMORY):
            return 0.0
        if count > MEMORY:
            count = _BLOCK + 1 + (count - 1) % _BLOCK
        share = (shortest - (mean - shortest) / (count - 1)) / mean
        if pooled is not None:
            share += (pooled - share) * _POOL_WEIGHT / (_POOL_WEIGHT + count * count)
        share = min(share, shortest / mean, _MOST_SHARE)
        return share if share >= _LEAST_SHARE else 0.0
