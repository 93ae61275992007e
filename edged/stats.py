"""Plain counters. Prometheus reads them at scrape time, so counting costs one dict update."""

from bisect import bisect_left
from collections import defaultdict
from typing import Any

from edged.http.outcomes import Outcome

LATENCY_BOUNDS = (0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
HIT_OUTCOMES = (Outcome.HIT, Outcome.STALE)

Counts = defaultdict[Any, float]


class Stats:
    """Each attribute maps a label, from a bounded set, to a running total."""

    def __init__(self) -> None:
        self.requests: Counts = defaultdict(int)
        self.bytes: Counts = defaultdict(int)
        self.statuses: Counts = defaultdict(int)
        self.latency: Counts = defaultdict(int)
        """By (outcome or "origin", index into LATENCY_BOUNDS)."""
        self.latency_sum: Counts = defaultdict(int)
        self.hit_sources: Counts = defaultdict(int)
        self.origin: Counts = defaultdict(int)
        """By "requests" and "bytes" received."""
        self.origin_errors: Counts = defaultdict(int)
        self.admissions: Counts = defaultdict(int)
        self.evictions: Counts = defaultdict(int)
        self.not_stored: Counts = defaultdict(int)
        self.purges: Counts = defaultdict(int)
        self.shadow: Counts = defaultdict(int)
        """The "requests" and "bytes" that were storable, and LRU's "misses" and "miss_bytes" of them."""
        self.events: Counts = defaultdict(int)
        """Unlabelled counters, by name."""

    def observe(self, series: str, seconds: float, count: int = 1) -> None:
        self.latency[series, bisect_left(LATENCY_BOUNDS, seconds)] += count
        self.latency_sum[series] += seconds * count

    def served(self, outcome: Outcome, status: int, size: int, seconds: float, count: int = 1) -> None:
        self.requests[outcome] += count
        self.bytes[outcome] += size
        self.statuses[status // 100] += count
        self.observe(outcome, seconds, count)

    def shadowed(self, requests: int, size: int, misses: int, miss_bytes: int) -> None:
        shadow = self.shadow
        shadow["requests"] += requests
        shadow["bytes"] += size
        shadow["misses"] += misses
        shadow["miss_bytes"] += miss_bytes

    def ratios(self) -> dict[str, float]:
        """Since the start, over every request that was not rejected."""
        shadow = self.shadow
        return {
            "hit_ratio": _share(sum(self.requests[outcome] for outcome in HIT_OUTCOMES), self.requests),
            "byte_hit_ratio": _share(sum(self.bytes[outcome] for outcome in HIT_OUTCOMES), self.bytes),
            "shadow_lru_hit_ratio": _share(shadow["requests"] - shadow["misses"], self.requests),
            "shadow_lru_byte_hit_ratio": _share(shadow["bytes"] - shadow["miss_bytes"], self.bytes),
        }

    def take(self) -> dict[str, dict[Any, float]]:
        """The totals since the last call, for another process to `add`."""
        taken = {name: dict(counts) for name, counts in vars(self).items() if counts}
        for name in taken:
            getattr(self, name).clear()
        return taken

    def add(self, taken: dict[str, dict[Any, float]]) -> None:
        for name, counts in taken.items():
            totals = getattr(self, name)
            for label, count in counts.items():
                totals[label] += count


def _share(part: float, by_outcome: Counts) -> float:
    total = sum(count for outcome, count in by_outcome.items() if outcome != Outcome.REJECTED)
    return max(0.0, part / total) if total else 0.0
