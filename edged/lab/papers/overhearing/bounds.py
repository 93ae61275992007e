"""Theorems 4 and 5: how far event-driven overhearing can fall short of the best, in a fleet of M caches."""

import math

import numpy as np
from numpy.typing import NDArray

from edged.lab.papers import PaperOptions
from edged.lab.papers.overhearing import bench
from edged.lab.papers.overhearing.bench import CAPACITY, ITEMS
from edged.lab.replay.findings import Claim, Finding, Plot, Series
from edged.lab.replay.trace import Trace
from policies.overhearing import model
from policies.overhearing.model import Catalogue

_SHUFFLED = 200

Tastes = NDArray[np.int64]
"""A row for each user: its items, from the most requested down. A `Catalogue` is in that order too."""


def popular_count(items: Catalogue, capacity: float) -> int:
    """K of (10) and (15)."""
    occupancies = np.cumsum(1 / (items.request_rate * items.off_period + 1))
    return int(np.searchsorted(occupancies, capacity * (1 + 1e-12), side="right"))


def theorem_4(items: Catalogue, capacity: float, caches: int) -> float:
    """The most by which π^E falls short of Lemma 3's bound."""
    waits = (items.request_rate * items.off_period)[: popular_count(items, capacity) + 1]
    return 2 * math.sqrt((float(waits.max()) + 1) / caches)


def theorem_5(items: Catalogue, capacity: float, tastes: Tastes) -> float:
    """The most by which π^E-O falls short of the optimum.

    The paper takes the worst of all items, which is infinite once one is popular with nobody. No cache wants
    such an item, so it is left out.
    """
    popular = popular_count(items, capacity)
    demand = np.bincount(tastes[:, :popular].ravel(), np.tile(1 / items.mean_gap[:popular], len(tastes)))
    return 1 / capacity + 2 * math.sqrt(float(items.request_rate.max()) / float(demand[demand > 0].min()))


def overhearing_only(trace: Trace, items: Catalogue, popular: int, tastes: Tastes) -> float:
    """The hit ratio of π^E-O. The trace's keys are places in each user's own order."""
    off_periods, order = items.off_period.tolist(), tastes.tolist()
    listening_from = [[0.0] * popular for _ in order]
    broadcast_at = [0.0] * len(off_periods)
    hits, seen, start = 0, 0, bench.WARM_UP * trace.times[-1]
    for now, place, user in zip(trace.times, trace.keys, trace.clients, strict=True):
        item = order[user][place]
        hit = place < popular and broadcast_at[item] > listening_from[user][place]
        if not hit:
            broadcast_at[item] = now
        if place < popular:
            listening_from[user][place] = now + off_periods[place]
        if now > start:
            hits, seen = hits + hit, seen + 1
    return hits / seen


def theorems_4_and_5(options: PaperOptions) -> Finding:
    fleets = (5, 50) if options.quick else (5, 20, 50, 200, 1000)
    duration, random = 6000, np.random.default_rng(options.seed)
    best = model.upper_bound(ITEMS, CAPACITY).hit_ratio
    # The other items are popular with nobody, so they always miss, and need not be simulated.
    head = Catalogue(ITEMS.off_period[:_SHUFFLED], ITEMS.request_rate[:_SHUFFLED])
    share = float(np.sum(1 / head.mean_gap) / np.sum(1 / ITEMS.mean_gap))
    alike: list[tuple[float, float]] = []
    unlike: list[tuple[float, float]] = []
    for caches in fleets:
        trace = bench.requests(duration, caches, options.seed, head)
        rules = model.event_driven(head, bench.catch_rates(trace, head), CAPACITY).rules
        alike.append(
            (best - share * bench.follow(trace, rules).hit_ratio, theorem_4(ITEMS, CAPACITY, caches))
        )
        tastes = np.array([random.permutation(_SHUFFLED) for _ in range(caches)])
        reached = share * overhearing_only(trace, head, popular_count(ITEMS, CAPACITY), tastes)
        unlike.append((best - reached, theorem_5(ITEMS, CAPACITY, tastes)))
    plots, claims = [], []
    for theorem, policy, points in (("Theorem 4", "π^E", alike), ("Theorem 5", "π^E-O", unlike)):
        gaps, bounds = zip(*points, strict=True)
        series = [
            Series(theorem, fleets, bounds, "limit"),
            Series(f"{policy}, simulated", fleets, gaps, "points"),
        ]
        plots.append(Plot(theorem, "Caches M", "Hit ratio short of the upper bound", series, True, True))
        measured = "; ".join(
            f"{gap:.3f} against {bound:.3g} at M = {caches}"
            for caches, (gap, bound) in zip(fleets, points, strict=True)
        )
        holds = all(gap <= bound for gap, bound in points) and gaps[-1] < gaps[0]
        claims.append(
            Claim(f"{theorem} bounds what {policy} loses, which falls as caches are added.", measured, holds)
        )
    return Finding(
        "Theorems 4 and 5: the distance from the optimum",
        f"Figure 9's workload, with caches of {CAPACITY}. For Theorem 5 each user has its own order of the "
        f"first {_SHUFFLED} items, and Lemma 3's bound of {best:.3f} stands for the optimum. A bound above "
        "that says nothing.",
        plots,
        claims,
    )
