"""The recent past of a node's counters, in fixed memory, for the status page."""

from collections import deque
from typing import Any, NamedTuple

from edged.http.outcomes import Outcome
from edged.stats import HIT_OUTCOMES, Counts, Stats

STEPS = {300: 2, 3600: 20, 86400: 600}
"""The spans that can be shown, and the time between the samples of each, in seconds."""


class Totals(NamedTuple):
    """Running totals, of requests or of bytes, as `Stats.ratios` counts them."""

    served: float
    hit: float
    lru_hit: float


class _Sample(NamedTuple):
    uptime: float
    totals: dict[str, Totals]
    breakdown: dict[str, dict[Any, float]]


def _totals(by_outcome: Counts, lru_hit: float) -> Totals:
    served = sum(by_outcome.values()) - by_outcome[Outcome.REJECTED]
    return Totals(served, sum(by_outcome[outcome] for outcome in HIT_OUTCOMES), lru_hit)


def _sample(stats: Stats, uptime: float) -> _Sample:
    stats.settle()
    shadow = stats.shadow
    totals = {
        "requests": _totals(stats.requests, shadow["requests"] - shadow["misses"]),
        "bytes": _totals(stats.bytes, shadow["bytes"] - shadow["miss_bytes"]),
    }
    parts = {"requests": stats.requests, "bytes": stats.bytes, "hits": stats.hit_sources}
    return _Sample(round(uptime, 3), totals, {name: dict(counts) for name, counts in parts.items()})


class History:
    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        start = _sample(Stats(), 0.0)
        self._samples = {span: deque([start], span // step + 1) for span, step in STEPS.items()}

    def record(self, uptime: float) -> None:
        """Call it once in each of the shortest steps."""
        sample = _sample(self._stats, uptime)
        for span, samples in self._samples.items():
            if uptime // STEPS[span] > samples[-1].uptime // STEPS[span]:
                samples.append(sample)

    def view(self, span: int, uptime: float) -> dict[str, Any]:
        """The totals at each step of the span and now, and what was added between the first and the last."""
        last = _sample(self._stats, uptime)
        samples = [each for each in self._samples[span] if each.uptime >= uptime - span] or [
            self._samples[span][-1]
        ]
        before = samples[0].breakdown
        samples.append(last)
        return {
            "span": span,
            "step": STEPS[span],
            "uptimes": [each.uptime for each in samples],
            "totals": {unit: [each.totals[unit] for each in samples] for unit in last.totals},
            "added": {
                name: {str(label): count - before[name].get(label, 0) for label, count in counts.items()}
                for name, counts in last.breakdown.items()
            },
        }
