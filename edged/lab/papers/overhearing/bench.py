"""The paper's workload, and two ways to run it: through its own rules, or through edged's policies."""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from random import Random
from typing import NamedTuple

import numpy as np

from edged.lab.replay import workloads
from edged.lab.replay.findings import Series
from edged.lab.replay.simulator import Fleet, Simulation
from edged.lab.replay.trace import Trace
from policies.cache import PolicyFactory
from policies.classic.ranked import Ranked
from policies.overhearing.estimator import Known
from policies.overhearing.model import Catalogue, Floats, Optimum, Rules, event_driven
from policies.policy import Host, Item

CAPACITY = 50
ITEMS = Catalogue(1 / workloads.popularity(1000, 0.8), workloads.popularity(1000, 0.8))
"""β follows Zipf's law and sums to 1, and s = 1/β."""
WARM_UP = 1 / 3
"""The share of each run that is not counted."""
NOISE = 0.015
"""How far two simulated hit ratios may differ by chance."""
_ALONE = Fleet()


class Measurement(NamedTuple):
    hit_ratio: float
    occupancy: float
    """Objects held per node, averaged over time."""
    item_hit_ratios: Floats


def requests(duration: float, users: int, seed: int, items: Catalogue = ITEMS) -> Trace:
    return workloads.on_off(
        duration, clients=users, request_rates=items.request_rate, off_periods=items.off_period, seed=seed
    )


def station(duration: float, total_rate: float, seed: int) -> Trace:
    """Poisson broadcasts at the rates λ = γβ."""
    random = np.random.default_rng([seed, 1])
    count = int(random.poisson(total_rate * duration))
    return workloads.zipf(count, len(ITEMS.request_rate), 0.8, rate=total_rate, seed=random)


def truth(total_rate: float | None = None) -> dict[int, Known]:
    """The workload's parameters, with those of a `station` if there is one."""
    pairs = zip(ITEMS.off_period.tolist(), ITEMS.request_rate.tolist(), strict=True)
    return {
        key: Known(off_period, rate, None if total_rate is None else total_rate * rate)
        for key, (off_period, rate) in enumerate(pairs)
    }


class Frequency(Ranked):
    """The paper's LFU. Unlike the policy `lfu`, it remembers counts after eviction, and may refuse."""

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._counts: Counter[int] = Counter()

    def priority(self, item: Item, requests: int) -> float:
        return self._counts[item.key]

    def on_hit(self, item: Item, now: float) -> None:
        self._counts[item.key] += 1
        super().on_hit(item, now)

    def on_miss(self, key: int, now: float) -> None:
        self._counts[key] += 1

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        bar = self._counts[newcomer.key]
        return itertools.takewhile(lambda item: self._counts[item.key] < bar, super().victims(newcomer, now))


def replay(trace: Trace, policy: PolicyFactory, capacity: int, seed: int, fleet: Fleet = _ALONE) -> float:
    """The hit ratio of one of edged's policies, once warm."""
    timeline = Simulation(trace, policy, capacity, fleet=fleet, seed=seed).run().timeline
    warm, end = timeline[int(WARM_UP * len(timeline))], timeline[-1]
    return (end.hits - warm.hits) / (end.requests - warm.requests)


def follow(
    trace: Trace,
    rules: Rules,
    *,
    capacity: float = math.inf,
    broadcasts: Trace | None = None,
    seed: int = 0,
) -> Measurement:
    """Give each client a cache that obeys `rules` to the letter, and refuses what passes `capacity`.

    Without a station's `broadcasts`, each miss is broadcast. With no capacity the rules alone bound the
    occupancy, on average, as the paper's analysis has it.
    """
    keep, deaf_period, random = rules.keep.tolist(), rules.deaf_period.tolist(), Random(seed).random
    nodes = max(trace.clients) + 1
    used = [0] * nodes
    # For each item, the nodes that want it and lack it, with the time from which they listen.
    waiting = [dict.fromkeys(range(nodes), 0.0) if deaf < math.inf else {} for deaf in deaf_period]
    stored_at: list[dict[int, float]] = [{} for _ in keep]
    hits, seen = [0] * len(keep), [0] * len(keep)
    start, end, held = WARM_UP * trace.times[-1], trace.times[-1], 0.0

    def store(key: int, node: int, now: float) -> None:
        if used[node] < capacity:
            used[node] += 1
            stored_at[key][node] = now
            waiting[key].pop(node, None)

    for key, node in itertools.product(np.flatnonzero(rules.keep == 1).tolist(), range(nodes)):
        store(key, node, 0.0)
    sent = (
        ((now, key, -1) for now, key in zip(broadcasts.times, broadcasts.keys, strict=True))
        if broadcasts
        else ()
    )
    for now, key, node in heapq.merge(zip(trace.times, trace.keys, trace.clients, strict=True), sent):
        if now > end:
            break
        since = stored_at[key].pop(node, None)
        if node >= 0:
            used[node] -= since is not None
            if now > start:
                seen[key] += 1
                if since is not None:
                    hits[key] += 1
                    held += now - max(since, start)
            if deaf_period[key] < math.inf:
                waiting[key][node] = now + deaf_period[key]
            if random() < keep[key]:
                store(key, node, now)
        if node < 0 or (since is None and broadcasts is None):
            for listener in [each for each, deaf_until in waiting[key].items() if deaf_until < now]:
                store(key, listener, now)
    held += sum(end - max(since, start) for copies in stored_at for since in copies.values())
    return Measurement(
        sum(hits) / sum(seen), held / (end - start) / nodes, np.divide(hits, np.maximum(seen, 1))
    )


def catch_rates(trace: Trace, items: Catalogue = ITEMS) -> Floats:
    """The estimation phase of §IV-C: each item's hit ratio when every node overhears it after s."""
    nothing = np.zeros_like(items.off_period)
    return follow(trace, Rules(nothing, items.off_period, nothing, nothing)).item_hit_ratios


class Curves(defaultdict[str, list[float]]):
    """Hit ratios by label, at the first values of `x`."""

    def __init__(self, x: Sequence[float]) -> None:
        super().__init__(list)
        self.x = x

    def point(self, values: dict[str, float]) -> None:
        for label, value in values.items():
            self[label].append(value)

    def series(self) -> list[Series]:
        """Theory is drawn as lines, the paper's rules as points, and edged's policies as dashes."""
        return [
            Series(
                label,
                self.x[: len(y)],
                y,
                "line" if "theory" in label else "points" if "simulated" in label else "dashed",
            )
            for label, y in self.items()
        ]

    def leads(self, label: str, *others: str) -> list[float]:
        """How far one curve lies above the others, at each of their common points."""
        return [
            mine - theirs for other in others for mine, theirs in zip(self[label], self[other], strict=False)
        ]

    def distance(self, label: str, other: str) -> float:
        return max(map(abs, self.leads(label, other)))


def caching_only(items: Catalogue, capacity: float) -> Optimum:
    """The best policy that never overhears: it keeps the most popular items."""
    optimum = event_driven(items, np.zeros_like(items.request_rate), capacity)
    never = np.full_like(items.request_rate, np.inf)
    return optimum._replace(rules=optimum.rules._replace(deaf_period=never))
