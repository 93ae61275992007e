"""What a comparison means for its reader: the gain over LRU, and the memory worth having."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from edged.lab.replay import belady
from edged.lab.replay.comparison import Comparison, Run
from edged.lab.replay.simulator import Fleet, ReplayResult, Simulation
from edged.units import format_size
from policies.classic.lru import Lru

BASELINE = "lru"
_ENOUGH = 0.95
_LEAST_GAIN = 0.0005
_MOST_LOSS = 0.005
"""A policy that is further behind LRU than this, in requests or in bytes, costs its operator."""
_MEASURES: dict[str, tuple[str, Callable[[ReplayResult], float]]] = {
    "balanced": (
        "mean request and byte hit ratio",
        lambda result: (result.hit_ratio + result.byte_hit_ratio) / 2,
    ),
    "requests": ("hit ratio", lambda result: result.hit_ratio),
    "bytes": ("byte hit ratio", lambda result: result.byte_hit_ratio),
    "time": ("share of the origin's time saved", lambda result: result.time_hit_ratio),
}


class Recommendation(NamedTuple):
    question: str
    headline: str
    text: str


class ReplayAdvice:
    """Turns the results of a comparison into answers: which policy, and how much memory."""

    def __init__(self, comparison: Comparison, runs: Sequence[Run]) -> None:
        self.comparison = comparison
        self.results = {(run.policy, run.capacity): run.result for run in runs}
        self.capacities = sorted(comparison.capacities)
        self.unique_bytes = comparison.trace.unique_bytes
        same = comparison.objective == "balanced" and comparison.equal_sizes
        self._measure, self._score = _MEASURES["requests" if same else comparison.objective]
        self._unit_sizes = comparison.equal_sizes and comparison.trace.sizes[0] == 1
        self._usable = [policy for policy in comparison.policies if policy != belady.NAME]

    def score(self, policy: str, capacity: int) -> float:
        """The ratio that the objective names."""
        return self._score(self.results[policy, capacity])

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
        """The policy with the best mean score. Belady's only if there is no other, since it cannot serve.

        Where both ratios count, a gain in one does not make up for a loss to LRU in the other.
        """
        policies = self._usable or self.comparison.policies
        if self.comparison.objective == "balanced" and BASELINE in policies:
            policies = [policy for policy in policies if not self._costs_more(policy)]
        return max(policies, key=lambda policy: sum(self.score(policy, size) for size in self.capacities))

    def _losses(self, policy: str, capacity: int) -> tuple[float, float]:
        ours, theirs = self.results[policy, capacity], self.results[BASELINE, capacity]
        return theirs.hit_ratio - ours.hit_ratio, theirs.byte_hit_ratio - ours.byte_hit_ratio

    def _costs_more(self, policy: str) -> bool:
        losses = [self._losses(policy, size) for size in self.capacities]
        return any(sum(each) > _MOST_LOSS * len(losses) for each in zip(*losses, strict=True))

    @cached_property
    def unlimited(self) -> ReplayResult:
        """The hits of caches that never evict."""
        trace, fleet = self.comparison.trace, self.comparison.fleet
        nodes = 1 if fleet.overhear and fleet.loss < 1 else fleet.nodes
        return Simulation(trace, Lru, self.unique_bytes, fleet=Fleet(nodes)).run()

    @property
    def ceiling(self) -> float:
        return self._score(self.unlimited)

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
            text = f"No policy tried has a better {self._measure} overall"
            if self.comparison.objective == "balanced":
                text = "No policy tried gains overall without costing the origin more requests or more bytes"
            return Recommendation("Gain", "none over lru", f"{text}.")
        worst = max(self.capacities, key=lambda size: max(self._losses(best, size)))
        requests, volume = self._losses(best, worst)
        costly = max(requests, volume) > _MOST_LOSS
        scope = f"by the {self._measure}" if costly else "overall"
        text = f"{best} does best {scope}. {self._against_lru(widest)}"
        if widest != self.focus:
            text += f" {self._against_lru(self.focus)}"
        if costly:
            ours, theirs = self.results[best, worst], self.results[BASELINE, worst]
            more = f"{_change(ours.origin_bytes, theirs.origin_bytes)} bytes"
            if requests > volume:
                more = f"{_change(ours.origin_requests, theirs.origin_requests)} requests"
            text += f" But at {self.amount(worst)} it costs the origin {more} than lru."
            if self.comparison.objective != "balanced":
                text += " Try --objective balanced."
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
    return f"{abs(percent)}% {'more' if percent > 0 else 'fewer'}" if percent else "the same number of"
