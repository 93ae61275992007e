"""What a comparison means for its reader: the gain over LRU, and the memory worth having."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from edged.lab.replay import belady
from edged.lab.replay.comparison import Comparison, Run
from edged.lab.replay.simulator import ReplayResult
from edged.units import format_size
from policies.policy import Objective

BASELINE = "lru"
_ENOUGH = 0.95
_LEAST_GAIN = 0.0005


class Recommendation(NamedTuple):
    question: str
    headline: str
    text: str


class Advice:
    """Turns the results of a comparison into answers: which policy, and how much memory."""

    def __init__(self, comparison: Comparison, runs: Sequence[Run]) -> None:
        self.comparison = comparison
        self.results = {(run.policy, run.capacity): run.result for run in runs}
        self.capacities = sorted(comparison.capacities)
        self.unique_bytes = comparison.trace.unique_bytes
        self._by_bytes = comparison.objective is Objective.BYTES
        self._measure = "byte hit ratio" if self._by_bytes else "hit ratio"
        self._unit_sizes = comparison.equal_sizes and comparison.trace.sizes[0] == 1
        self._usable = [policy for policy in comparison.policies if policy != belady.NAME]

    def score(self, policy: str, capacity: int) -> float:
        """The ratio that the objective names."""
        result = self.results[policy, capacity]
        return result.byte_hit_ratio if self._by_bytes else result.hit_ratio

    def gain(self, policy: str, capacity: int) -> float:
        return self.score(policy, capacity) - self.score(BASELINE, capacity)

    def amount(self, capacity: float) -> str:
        return f"{capacity:,.0f} objects" if self._unit_sizes else format_size(capacity)

    def leaders(self, capacity: int) -> list[str]:
        """The policies with the best score, unless all are level."""
        best = max((self.score(policy, capacity) for policy in self._usable), default=0.0)
        leaders = [policy for policy in self._usable if self.score(policy, capacity) == best]
        return leaders if len(leaders) < len(self._usable) else []

    @cached_property
    def best(self) -> str:
        """The policy with the best mean score. Belady's only if there is no other, since it cannot serve."""
        policies = self._usable or self.comparison.policies
        return max(policies, key=lambda policy: sum(self.score(policy, size) for size in self.capacities))

    @cached_property
    def unlimited(self) -> ReplayResult:
        """The hits of caches that never evict: all but the first request for each object at each node."""
        trace, fleet = self.comparison.trace, self.comparison.fleet
        nodes = 1 if fleet.overhear and fleet.loss < 1 else fleet.nodes
        if nodes == 1:
            misses, missed_bytes = len(set(trace.keys)), self.unique_bytes
        else:
            firsts = {
                key * nodes + client % nodes for key, client in zip(trace.keys, trace.clients, strict=True)
            }
            misses, missed_bytes = len(firsts), sum(trace.sizes[first // nodes] for first in firsts)
        total = next(iter(self.results.values())).bytes
        return ReplayResult(len(trace), len(trace) - misses, total, total - missed_bytes)

    @property
    def ceiling(self) -> float:
        return self.unlimited.byte_hit_ratio if self._by_bytes else self.unlimited.hit_ratio

    @cached_property
    def enough(self) -> int | None:
        """The smallest capacity tried at which the best policy is near the ceiling."""
        near = (size for size in self.capacities if self.score(self.best, size) >= _ENOUGH * self.ceiling)
        return next(near, None)

    @property
    def focus(self) -> int:
        """The capacity to look at most closely."""
        return self.enough or self.capacities[-1]

    def answers(self) -> list[Recommendation]:
        if not self.ceiling:
            text = "No node sees an object twice, so there is nothing to keep. Try a longer log."
            return [Recommendation("Gain", "none", text)]
        return [answer for answer in (self._freshness(), self._gain(), self._memory()) if answer]

    def _gain(self) -> Recommendation | None:
        if BASELINE not in self._usable or len(self._usable) < 2:
            return None
        best = self.best
        widest = max(self.capacities, key=lambda size: self.gain(best, size))
        if self.gain(best, widest) < _LEAST_GAIN:
            if self.comparison.trace.versions:
                # LRU's hits there come from never refreshing, so cost is the measure that matters.
                return None
            return Recommendation(
                "Gain", "none over lru", f"No policy tried has a better mean {self._measure}."
            )
        text = f"{best} does best overall. {self._against_lru(widest)}"
        if widest != self.focus:
            text += f" {self._against_lru(self.focus)}"
        bound = "up to " if len(self.capacities) > 1 else ""
        return Recommendation("Gain", f"{bound}{100 * self.gain(best, widest):+.1f} points with {best}", text)

    def _against_lru(self, capacity: int) -> str:
        ours, theirs = self.results[self.best, capacity], self.results[BASELINE, capacity]
        requests = _change(ours.origin_requests, theirs.origin_requests)
        volume = "" if self._unit_sizes else f" and {_change(ours.origin_bytes, theirs.origin_bytes)} bytes"
        return (
            f"At {self.amount(capacity)} its {self._measure} is {self.score(self.best, capacity):.1%} "
            f"against lru's {self.score(BASELINE, capacity):.1%}, "
            f"and the origin serves {requests} requests{volume}."
        )

    def _memory(self) -> Recommendation:
        size, score = self.amount(self.focus), self.score(self.best, self.focus)
        each = " per node" if self.comparison.fleet.nodes > 1 else ""
        text = (
            f"With {size}{each}, {self.best} has a {self._measure} of {score:.1%}. "
            f"Holding all {self.amount(self.unique_bytes)} would give {self.ceiling:.1%}"
        )
        if self.comparison.fleet.loss:
            text += " at most"
        if self.enough is None:
            return Recommendation("Memory", f"more than {size}{each} still helps", f"{text}.")
        text += ", so more memory adds little."
        if needed := self._lru_needs(score):
            text += f" lru needs about {self.amount(needed)} to match it."
        by_bytes, most = self.results[self.best, self.focus].byte_hit_ratio, self.unlimited.byte_hit_ratio
        if by_bytes < _ENOUGH * most:
            text += f" The byte hit ratio would still rise, from {by_bytes:.1%} to {most:.1%}."
        verdict = " is enough" if self.enough == self.capacities[0] else ""
        return Recommendation("Memory", f"{size}{each}{verdict}", text)

    def _lru_needs(self, score: float) -> float | None:
        """Read off LRU's curve, straight between its points on a logarithmic axis of capacity."""
        if BASELINE not in self._usable or self.gain(self.best, self.focus) < _LEAST_GAIN:
            return None
        points = [(size, self.score(BASELINE, size)) for size in self.capacities if size >= self.focus]
        for (small, low), (large, high) in itertools.pairwise(points):
            if low < score <= high:
                return small * math.pow(large / small, (score - low) / (high - low))
        return None

    def _freshness(self) -> Recommendation | None:
        comparison = self.comparison
        costs = {
            run: comparison.cost(result) for run, result in self.results.items() if run[0] in self._usable
        }
        known = {run: cost for run, cost in costs.items() if cost is not None}
        if not (comparison.trace.versions and known):
            return None
        policy, capacity = cheapest = min(known, key=known.__getitem__)
        text = (
            f"At {self.amount(capacity)}, {policy} serves copies that are "
            f"{comparison.mean_age(self.results[cheapest]):.3g} versions behind on average. A fetch costs "
            f"{comparison.fetch_cost:g} (fetch_cost), "
            f"and a version behind costs {comparison.age_cost:g} (age_cost)."
        )
        if policy != BASELINE and (BASELINE, capacity) in known:
            text += f" lru costs {known[BASELINE, capacity]:.4g} a second."
        return Recommendation("Lowest cost", f"{known[cheapest]:.4g} a second with {policy}", text)


def _change(new: int, old: int) -> str:
    percent = round(100 * (new - old) / old) if old else 0
    return f"{abs(percent)}% {'more' if percent > 0 else 'fewer'}" if percent else "as many"
