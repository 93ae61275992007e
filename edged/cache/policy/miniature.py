"""A policy and a capacity that the node does not have, run without content on a sample of its objects.

See Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations", ATC 2017. Here the
capacity stays whole, and an object that stands for several takes the room of them all.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Final

from edged.cache.policy.planner import Planner
from edged_compiled import Int, untracked
from policies import Item, Removal, Source
from policies.cache import Cache, PolicyFactory
from policies.worth import Worth

_TIMERS_IN_A_STEP: Final = 16
_FETCHED = Source.FETCHED


@untracked
class SampledObject:
    """An object as the node last saw it. It is the `value` of its item in each miniature."""

    def __init__(self, key: int, url: bytes, tags: tuple[bytes, ...], size: Int, weight: Int) -> None:
        self.key = key
        self.url = url
        self.tags = tags
        self.size = size
        self.weight = weight
        """How many objects it stands for."""
        self.content_type = ""
        self.fetch_seconds = 0.0
        self.lifetime = 0.0
        self.extension = 0.0
        """By how much a policy may extend the lifetime."""
        self.grace = 0.0
        """Its stale-while-revalidate."""
        self.revalidatable = False
        self.version = 0

    def item(self, source: Source, now: float) -> Item:
        expires: float = now + self.lifetime
        return Item(
            self.key, self.size * self.weight, source, now, expires, expires + self.extension,
            self.revalidatable, self.version, expires, None, self, self.content_type, self.fetch_seconds,
        )  # fmt: skip


class _WeightedWorth(Worth):
    def of(self, item: Item) -> float:
        sampled: SampledObject = item.value
        return sampled.weight * self.of_object(sampled.size, sampled.fetch_seconds)

    def requests_in(self, item: Item) -> float:
        sampled: SampledObject = item.value
        return sampled.weight


class Miniature:
    """One simulated cache, and the misses that it stands for."""

    def __init__(self, name: str, policy: PolicyFactory, scale: float, capacity: int, objective: str) -> None:
        self.name = name
        self.scale = scale
        """Its capacity, as a multiple of the node's."""
        self.cache: Cache = Cache(max(1, int(scale * capacity)), policy, objective=objective)
        self.cache.prices = _WeightedWorth(objective, self.cache.capacity)
        self.planner: Planner | None = None
        self.misses = 0.0
        self.miss_bytes = 0.0

    def request(self, sampled: SampledObject, now: float, client: Int) -> None:
        cache: Cache = self.cache
        cache.client = client
        item = cache.request(sampled.key, now)
        fresh_until: float = -math.inf if item is None else item.fresh_until
        if now < fresh_until:
            return
        if now >= fresh_until + sampled.grace:
            self.misses += sampled.weight
            self.miss_bytes += sampled.weight * sampled.size
        cache.offer(sampled.item(_FETCHED, now), now)

    def wake(self, objects: Mapping[int, SampledObject], now: float, may_plan: bool) -> None:
        """Do what the policy has asked to have done by now."""
        cache: Cache = self.cache
        for key in cache.advance(now, _TIMERS_IN_A_STEP).fetch:
            if key in objects:
                cache.offer(objects[key].item(Source.PREFETCHED, now), now)
        if may_plan and cache.take_plan(now) and self.planner is not None:
            self.planner.plan_for(cache.policy)

    def restore(self, sampled: SampledObject, now: float, fetched_at: float) -> None:
        self.cache.offer(sampled.item(Source.RESTORED, min(now, fetched_at)), now, True)

    def reweigh(self, sampled: SampledObject, now: float) -> None:
        if (held := self.cache.remove(sampled.key, Removal.REPLACED, now)) is not None:
            self.restore(sampled, now, held.fetched_at)

    def remove(self, sampled: SampledObject, now: float) -> None:
        self.cache.remove(sampled.key, Removal.PURGED, now)
