"""The hit ratios that the node would have with another capacity, or under another policy.

Each is the node's own ratio, plus the difference between two miniatures: one with the change, and one
without. That cancels most of the sample's error, and of what a miniature leaves out, such as the mesh.

Memory is bounded by following fewer keys, and CPU by sitting out stretches of the traffic.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterator
from time import thread_time
from typing import Final, NamedTuple

from edged import clock, failures
from edged.cache.entry import IndexEntry, item_of, url_of
from edged.cache.policy.miniature import Miniature, SampledObject
from edged.cache.policy.planner import Planner
from edged.cache.policy.signals import content_type
from edged.cache.purge.candidates import PurgeIndex
from edged.cache.record import Record
from edged.http.purges import Purge
from edged.settings import Settings
from edged.stats import HIT_OUTCOMES, Stats
from edged_compiled import Int
from policies import Item, Policy, registry
from policies.cache import Cache

SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)
MOST_SLOTS: Final = 32768
"""An object in the sample takes one, and one more for each kilobyte of its URL and tags."""
_SLOT_BYTES: Final = 1024
_TAG_BYTES: Final = 100
_PARTS: Final = 1024
"""An object stands for others only until together they take one such part of the capacity."""
_STEP: Final = 8
"""How many objects one request may thin out, or forget."""
_LARGEST_MASK: Final = 2**20 - 1
_MOST_THINNED: Final = 16
_TIMED: Final = 13
"""One step in so many is timed."""
_HITS_AT_ONCE: Final = 32
"""Played together, they share the cost of bringing the policies into the processor's caches."""
_CPU_SHARE: Final = 0.02
_MOST_SAVED: Final = 0.5
"""The CPU-seconds that can be saved up for a burst."""
_LONGEST_LULL: Final = 0.25
"""No more of the time between two requests earns CPU. Else traffic that comes in bursts would pay more."""
_SHORTEST_STRETCH: Final = 0.2
_MOST_SAVED_FOR_PLANS: Final = 10.0
_HALF_LIFE: Final = 6 * 3600.0


class WhatIfEstimate(NamedTuple):
    """Both ratios are over recent requests, storable or not."""

    policy: str
    scale: float
    """The capacity, as a multiple of the node's."""
    capacity_bytes: int
    hit_ratio: float
    byte_hit_ratio: float


class WhatIf:
    """Feeds a sample of the node's requests to the miniatures. Their time stands still while it sits out."""

    def __init__(self, settings: Settings, stats: Stats) -> None:
        self.planners: dict[str, Planner] = {}
        """By policy. The scheduler runs them."""
        self.requests = 0.0
        """How many the estimates rest on."""
        self.mask: Int = 0
        """A small object is followed if its key has none of these bits."""
        self.objects: OrderedDict[int, SampledObject] = OrderedDict()
        self._stats = stats
        self._planning = Stats()
        self._policy, self._extension = settings.policy, float(settings.max_stale)
        self._part: Int = settings.capacity // _PARTS
        self._miniatures: list[Miniature] = []
        self._like_the_node: Cache | None = None
        self._index = PurgeIndex()
        self._slots: Int = 0
        self._thinning: list[int] = []
        self._steps: Int = 0
        self._hits: list[tuple[IndexEntry, float, int]] = []
        """Those that are still to be played."""
        self._bytes = 0.0
        self._before: list[float] = self._totals()
        self._time: float = clock.now()
        self._paid_at: float = self._time
        self._counted_at: float = self._time
        self._idle = 0.0
        """Since it last paid."""
        self._halved_at: float = self._time
        self._planned = 0.0
        self._sat_out = 0.0
        self._saved, self._saved_for_plans = _MOST_SAVED, _MOST_SAVED_FOR_PLANS
        self._resumes_at: float = -math.inf if settings.what_if else math.inf
        if settings.what_if:
            failures.declare("what_if")
            others = [(name, 1.0) for name in dict.fromkeys(settings.shadow_policies) if name != self._policy]
            for name, scale in [(self._policy, scale) for scale in SCALES] + others:
                self._add_miniature(settings, name, scale)

    def estimates(self) -> list[WhatIfEstimate]:
        """The node's policy at each of `SCALES`, then the shadow policies. See `requests` for their worth."""
        self._play_hits()
        like_the_node = [each for each in self._miniatures if (each.name, each.scale) == (self._policy, 1)]
        totals = [total - before for total, before in zip(self._totals(), self._before, strict=True)]
        if not like_the_node:
            return []
        same: Miniature = like_the_node[0]
        return [
            WhatIfEstimate(
                each.name,
                each.scale,
                each.cache.capacity,
                _ratio((same.misses - each.misses) / (self.requests or 1.0), *totals[:3]),
                _ratio((same.miss_bytes - each.miss_bytes) / (self._bytes or 1.0), *totals[3:]),
            )
            for each in self._miniatures
        ]

    def hit(self, entry: IndexEntry, now: float, client: Int) -> None:
        if self._count(entry.key, entry.size, now):
            self._hits.append((entry, now, client))
            if len(self._hits) >= _HITS_AT_ONCE:
                self._play_hits()

    def request(
        self, key: int, record: Record, size: Int, held: Item | None, now: float, client: Int
    ) -> None:
        """Any request but a fresh hit. `held` is the node's copy."""
        self._play_hits()
        weight: Int = self._count(key, size, now)
        if weight:
            sampled: SampledObject = self._follow(key, record.url, record.tags, size, weight)
            terms = record.freshness
            sampled.content_type, sampled.version = content_type(record.head), record.digest
            sampled.fetch_seconds = now - record.fetched_at if held is None else held.fetch_seconds
            sampled.lifetime = record.born + terms.lifetime - record.fetched_at if terms.lifetime else 0.0
            sampled.extension = 0.0 if terms.never_stale else self._extension
            sampled.grace, sampled.revalidatable = terms.stale_while_revalidate, terms.revalidatable
            self._play(sampled, now, client)

    def restored(self, entry: IndexEntry, now: float) -> None:
        """The node begins with this object, and so do the miniatures."""
        self._play_hits()
        weight: Int = self._weight(entry.key, entry.size) if self._miniatures else 0
        if weight:
            self._time = max(self._time, now - self._sat_out)
            sampled: SampledObject = self._of_entry(entry, weight)
            self._tell_all("restore", sampled, entry.item.fetched_at - self._sat_out)
            self._bound_memory()

    def purge(self, purge: Purge) -> Iterator[None]:
        """Yields after each object. Only stale-while-revalidate makes a hit of a softly purged one."""
        self._play_hits()
        for key in self._index.candidates(purge, [self.objects]):
            sampled = self.objects.get(key)
            if sampled and purge.matches(sampled.url, sampled.tags) and not (purge.soft and sampled.grace):
                self._tell_all("remove", sampled)
            yield

    def _add_miniature(self, settings: Settings, name: str, scale: float) -> None:
        policy = registry.factory(name, settings.options if name == self._policy else {})
        miniature = Miniature(name, policy, scale, settings.capacity, settings.objective)
        if type(miniature.cache.policy).solve is not Policy.solve:
            if name not in self.planners:
                self.planners[name] = Planner(name, self._planning, _nothing, self.now)
            miniature.planner = self.planners[name]
        self._miniatures.append(miniature)
        if (name, scale) == (self._policy, 1):
            self._like_the_node = miniature.cache

    def now(self) -> float:
        return self._time

    def _totals(self) -> list[float]:
        """The node's requests, hits and storable requests; and the same in bytes."""
        stats, totals = self._stats, []
        stats.settle()
        for counts, unit in ((stats.requests, "requests"), (stats.bytes, "bytes")):
            hits = sum([counts.get(outcome, 0) for outcome in HIT_OUTCOMES])
            totals += [sum(counts.values()) - counts.get("rejected", 0), hits, stats.shadow.get(unit, 0)]
        return totals

    def _count(self, key: Int, size: Int, now: float) -> Int:
        lull: float = now - self._counted_at - _LONGEST_LULL
        if lull > 0:
            self._idle += lull
            if self._counted_at < self._resumes_at:
                self._resumes_at += lull
                self._sat_out += lull
        self._counted_at = now
        if now < self._resumes_at:
            return 0
        self.requests += 1
        self._bytes += size
        return self._weight(key, size)

    def _weight(self, key: Int, size: Int) -> Int:
        """0 for an object outside the sample."""
        weight: Int = self.mask + 1
        while weight > 1 and weight * size > self._part:
            weight >>= 1
        return 0 if key & (weight - 1) else weight

    def _of_entry(self, entry: IndexEntry, weight: Int) -> SampledObject:
        key: int = entry.key
        sampled: SampledObject | None = self.objects.get(key)
        if sampled is None or sampled.weight != weight or sampled.size != entry.size:
            sampled = self._follow(key, url_of(entry), entry.traits.tags, entry.size, weight)
        if not sampled.lifetime:
            item = item_of(entry)
            sampled.content_type, sampled.fetch_seconds = item.content_type, item.fetch_seconds
            sampled.lifetime, sampled.extension = item.expires - item.fetched_at, item.limit - item.expires
            sampled.grace, sampled.revalidatable = entry.traits.grace, item.revalidatable
            sampled.version = item.version
        return sampled

    def _follow(self, key: int, url: bytes, tags: tuple[bytes, ...], size: Int, weight: Int) -> SampledObject:
        sampled: SampledObject | None = self.objects.get(key)
        if sampled is None:
            sampled = self.objects[key] = SampledObject(key, url, tags, size, weight)
            self._index.add(key, url, tags)
            self._slots += _slots(sampled)
        elif sampled.weight != weight:
            sampled.weight = weight
            self._tell_all("reweigh", sampled)
        sampled.size = size
        return sampled

    def _play_hits(self) -> None:
        if not self._hits:
            return
        hits, self._hits = self._hits, []
        entry: IndexEntry
        for entry, when, client in hits:
            weight: Int = self._weight(entry.key, entry.size)
            if weight:
                self._play(self._of_entry(entry, weight), when, client)

    def _play(self, sampled: SampledObject, now: float, client: Int) -> None:
        self._steps += 1
        timed: bool = self._steps % _TIMED == 0
        started: float = thread_time() if timed else 0.0
        self._time = max(self._time, now - self._sat_out)
        miniature: Miniature
        for miniature in self._miniatures:
            try:
                if self._time >= miniature.cache.wake_at:
                    miniature.wake(self.objects, self._time, self._saved_for_plans > 0)
                miniature.request(sampled, self._time, client)
            except Exception as error:
                self._give_up(miniature, error)
        self._bound_memory()
        if timed:
            self._pay(_TIMED * (thread_time() - started))

    def _tell_all(self, what: str, sampled: SampledObject, *details: float) -> None:
        for miniature in self._miniatures:
            try:
                getattr(miniature, what)(sampled, self._time, *details)
            except Exception as error:
                self._give_up(miniature, error)

    def _give_up(self, miniature: Miniature, error: Exception) -> None:
        self._miniatures = [each for each in self._miniatures if each is not miniature]
        if miniature.cache is self._like_the_node:
            self._like_the_node = None
        failures.report("what_if", error, f"{miniature.name} at {miniature.scale:g}x is no longer simulated")

    def _pay(self, seconds: float) -> None:
        now: float = self._counted_at
        earned: float = _CPU_SHARE * (now - self._paid_at)
        self._saved = min(_MOST_SAVED, self._saved + earned - _CPU_SHARE * self._idle) - seconds
        self._paid_at, self._idle = now, 0.0
        if self.planners:
            planned: float = self._planning.events["plan_seconds"]
            self._saved_for_plans = min(_MOST_SAVED_FOR_PLANS, self._saved_for_plans + earned)
            self._saved_for_plans -= planned - self._planned
            self._planned = planned
        if self._saved < 0:
            pause: float = (_SHORTEST_STRETCH - self._saved) / _CPU_SHARE
            self._resumes_at = now + pause
            self._sat_out += pause
        if now > self._halved_at + _HALF_LIFE:
            self._halved_at = now
            self._before = [(old + new) / 2 for old, new in zip(self._before, self._totals(), strict=True)]
            self.requests, self._bytes = self.requests / 2, self._bytes / 2
            for each in self._miniatures:
                each.misses, each.miss_bytes = each.misses / 2, each.miss_bytes / 2

    def _bound_memory(self) -> None:
        """Halve the sample once the miniatures hold most of it. Forget first what none of them holds."""
        sampled: SampledObject | None
        work: Int = _STEP
        while self._thinning and work > 0:
            work -= 1
            sampled = self.objects.get(self._thinning.pop())
            if sampled is not None and (weight := self._weight(sampled.key, sampled.size)):
                self._follow(sampled.key, sampled.url, sampled.tags, sampled.size, weight)
            elif sampled is not None:
                self._forget(sampled)
        same: Cache | None = self._like_the_node
        # The largest miniature will come to hold four times as many.
        if same is not None and same.items.count > MOST_SLOTS // 4 and not self._thinning:
            self._thin(min(_MOST_THINNED, same.capacity // max(1, same.used)))
        if self._slots <= MOST_SLOTS:
            return
        held: Int = max([len(each.cache) for each in self._miniatures], default=0)
        if not self._thinning and 2 * held > len(self.objects):
            self._thin(2)
        work = _STEP
        while self._slots > MOST_SLOTS:
            sampled = next(iter(self.objects.values()))
            work -= 1
            if work > 0 and self._is_held(sampled.key):
                self.objects.move_to_end(sampled.key)
            else:
                self._forget(sampled)

    def _thin(self, factor: Int) -> None:
        """By 2 at least. A node that is far from full skips steps, each of which moves the whole sample."""
        mask: Int = 2 * self.mask + 1
        while mask + 1 < factor * (self.mask + 1):
            mask = 2 * mask + 1
        if self.mask < _LARGEST_MASK:
            self.mask, self._thinning = min(mask, _LARGEST_MASK), list(self.objects)

    def _is_held(self, key: int) -> bool:
        miniature: Miniature
        for miniature in self._miniatures:  # noqa: SIM110
            if miniature.cache.get(key) is not None:
                return True
        return False

    def _forget(self, sampled: SampledObject) -> None:
        del self.objects[sampled.key]
        self._index.remove(sampled.key, sampled.url, sampled.tags)
        self._slots -= _slots(sampled)
        if self._is_held(sampled.key):
            self._tell_all("remove", sampled)


def _slots(sampled: SampledObject) -> Int:
    names: Int = len(sampled.url)
    for tag in sampled.tags:
        names += len(tag) + _TAG_BYTES
    return 1 + names // _SLOT_BYTES


def _ratio(gain: float, total: float, hits: float, storable: float) -> float:
    """`gain` is a share of what was storable."""
    return max(0.0, min(max(hits, storable), hits + gain * storable)) / total if total else 0.0


def _nothing() -> None:
    pass
