"""A process's counters. Prometheus reads them at scrape time, so counting costs a few additions."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from edged.http.observations import Observations
from edged.http.outcomes import Outcome
from edged_compiled import Int

LATENCY_BOUNDS = (0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
HIT_OUTCOMES = (Outcome.HIT, Outcome.STALE)

Counts = defaultdict[Any, float]

_BOUNDS: list[float] = list(LATENCY_BOUNDS)
_TABLES = [
    "requests",
    "bytes",
    "statuses",
    "latency",
    "latency_sum",
    "hit_sources",
    "origin",
    "origin_errors",
    "admissions",
    "evictions",
    "not_stored",
    "purges",
    "shadow",
    "events",
]


class _Tally:
    """What has been counted for one outcome, or for the origin, and is not in the tables yet."""

    def __init__(self) -> None:
        self.count: Int = 0
        self.size: Int = 0
        self.successes: Int = 0
        self.buckets: list[int] = [0] * (len(_BOUNDS) + 1)
        self.bucket: Int = 0
        self.in_bucket: Int = 0
        """The latest run of latencies that fell in one bucket."""
        self.seconds = 0.0


class Stats:
    """Each table maps a label, from a bounded set, to a running total.

    What every request adds to is kept in plain numbers, so call `settle` before reading a table.
    """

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
        self.observations: Observations = Observations()
        self._tallies: dict[str, _Tally] = {series: _Tally() for series in (*Outcome, "origin")}
        self._shadowed = _Tally()

    def observe(self, series: str, seconds: float) -> _Tally:
        tally: _Tally = self._tallies[series]
        tally.seconds += seconds
        bucket: Int = 0
        while bucket < len(_BOUNDS) and seconds > float(_BOUNDS[bucket]):
            bucket += 1
        if bucket != tally.bucket:
            tally.buckets[tally.bucket] += tally.in_bucket
            tally.bucket, tally.in_bucket = bucket, 0
        tally.in_bucket += 1
        return tally

    def served(self, outcome: Outcome, status: Int, size: Int, seconds: float) -> None:
        tally: _Tally = self.observe(outcome, seconds)
        tally.count += 1
        tally.size += size
        if 200 <= status < 300:
            tally.successes += 1
        else:
            self.statuses[status // 100] += 1

    def shadowed(self, size: Int, misses: Int) -> None:
        """A request for a storable response, which stands for so many misses of the shadow LRU."""
        self._shadowed.count += 1
        self._shadowed.size += size
        if misses:
            self.shadow["misses"] += misses
            self.shadow["miss_bytes"] += misses * size

    def settle(self) -> None:
        for series, each in self._tallies.items():
            tally: _Tally = each
            if tally.count:
                self.requests[series] += tally.count
                self.bytes[series] += tally.size
                self.statuses[2] += tally.successes
            if tally.in_bucket:
                tally.buckets[tally.bucket] += tally.in_bucket
                for bucket, count in enumerate(tally.buckets):
                    if count:
                        self.latency[series, bucket] += count
                self.latency_sum[series] += tally.seconds
                tally.buckets = [0] * len(tally.buckets)
            tally.count = tally.size = tally.successes = tally.in_bucket = 0
            tally.seconds = 0.0
        if self._shadowed.count:
            self.shadow["requests"] += self._shadowed.count
            self.shadow["bytes"] += self._shadowed.size
            self._shadowed = _Tally()

    def ratios(self) -> dict[str, float]:
        """Since the start, over every request that was not rejected."""
        self.settle()
        shadow = self.shadow
        return {
            "hit_ratio": _share(sum([self.requests[outcome] for outcome in HIT_OUTCOMES]), self.requests),
            "byte_hit_ratio": _share(sum([self.bytes[outcome] for outcome in HIT_OUTCOMES]), self.bytes),
            "shadow_lru_hit_ratio": _share(shadow["requests"] - shadow["misses"], self.requests),
            "shadow_lru_byte_hit_ratio": _share(shadow["bytes"] - shadow["miss_bytes"], self.bytes),
        }

    def take(self) -> dict[str, dict[Any, float]]:
        """The totals since the last call, for another process to `add`."""
        self.settle()
        taken = {name: dict(getattr(self, name)) for name in _TABLES if getattr(self, name)}
        for name in taken:
            getattr(self, name).clear()
        return taken

    def add(self, taken: dict[str, dict[Any, float]]) -> None:
        for name, counts in taken.items():
            totals = getattr(self, name)
            for label, count in counts.items():
                totals[label] += count


def _share(part: float, by_outcome: Counts) -> float:
    total = sum([count for outcome, count in by_outcome.items() if outcome != Outcome.REJECTED])
    return max(0.0, part / total) if total else 0.0
