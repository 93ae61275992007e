"""Drives one `Cache` per node through a trace, making the calls that the daemon makes."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

import msgspec

from edged.lab.replay.trace import Trace
from policies.cache import Cache, PolicyFactory
from policies.policy import Item, Objective, Source

_STEPS = 100


@dataclass(frozen=True)
class Fleet:
    """The nodes, and the channel between them."""

    nodes: int = 1
    overhear: bool = False
    peer_fetch: bool = False
    loss: float = 0.0
    """The chance that a node misses a broadcast."""
    station: Trace | None = None
    """What a base station broadcasts, and when. Its keys are those of the replayed trace."""


class RunningTotals(NamedTuple):
    """What had been served by one time in the trace."""

    time: float
    requests: int
    hits: int
    bytes: int
    hit_bytes: int


@dataclass
class Served:
    """What the clients got."""

    requests: int = 0
    hits: int = 0
    bytes: int = 0
    hit_bytes: int = 0
    versions_behind: int = 0
    """Summed over the requests, if the trace has versions."""

    @property
    def hit_ratio(self) -> float:
        return self.hits / self.requests if self.requests else 0.0

    @property
    def byte_hit_ratio(self) -> float:
        return self.hit_bytes / self.bytes if self.bytes else 0.0


@dataclass
class ReplayResult(Served):
    """Totals over all nodes, from a cold start."""

    origin_requests: int = 0
    origin_bytes: int = 0
    prefetches: int = 0
    peer_fetches: int = 0
    evictions: int = 0
    timeline: list[RunningTotals] = field(default_factory=list)


class Simulation:
    """Replays one trace under one policy and capacity. `policy` may be a list, with a factory per node."""

    def __init__(
        self,
        trace: Trace,
        policy: PolicyFactory | Sequence[PolicyFactory],
        capacity: int,
        *,
        objective: Objective = Objective.REQUESTS,
        fleet: Fleet = Fleet(),
        seed: int = 0,
    ) -> None:
        self._trace = trace
        self._fleet = fleet
        self._random = Random(seed)
        self._result = ReplayResult()
        self._versions = [0] * len(trace.sizes)
        self._shares: list[float] | None = None
        factories = [policy] * fleet.nodes if callable(policy) else policy
        self.caches = [
            Cache(capacity, make, objective=objective, random=Random(f"{seed}/{n}"), node=f"node{n:04}")
            for n, make in enumerate(factories)
        ]
        station = fleet.station or Trace()
        self._station: Iterator[tuple[float, int]] = zip(station.times, station.keys, strict=True)
        self._next_broadcast = next(self._station, (math.inf, 0))
        self._wake_at = -math.inf
        self._start = start = trace.times[0] if len(trace) else 0.0
        if fleet.overhear or fleet.peer_fetch:
            for cache in self.caches:
                cache.reliability = 1 - fleet.loss
                cache.set_peers(tuple(peer.node for peer in self.caches if peer is not cache), start)

    def run(self, progress: Callable[[int], None] | None = None) -> ReplayResult:
        """`progress` is told how many more requests are done."""
        trace, result, caches = self._trace, self._result, self.caches
        sizes, current, nodes = trace.sizes, self._versions, len(caches)
        versions = trace.versions or itertools.repeat(0)
        requests = zip(trace.times, trace.keys, trace.clients, versions, strict=False)
        step = max(1, -(-len(trace) // _STEPS))
        hits = total_bytes = hit_bytes = behind = fetches = fetched_bytes = evictions = 0
        overhear, peer_fetch, fetched = self._fleet.overhear, self._fleet.peer_fetch, Source.FETCHED
        previous = self._start
        while result.requests < len(trace):
            for now, key, client, version in itertools.islice(requests, step):
                if now >= self._wake_at:
                    self._catch_up(previous, now)
                previous = now
                cache = caches[client % nodes] if self._shares is None else self._by_share()
                current[key] = version
                size = sizes[key]
                total_bytes += size
                item = cache.request(key, now)
                if item is not None and now < item.fresh_until:
                    hits += 1
                    hit_bytes += size
                    behind += version - item.version
                elif not (peer_fetch and item is None and self._from_peer(cache, key, now)):
                    fetches += 1
                    fetched_bytes += size
                    if evicted := cache.offer(Item(key, size, fetched, now, version=version), now):
                        evictions += len(evicted)
                    if overhear:
                        self._broadcast(cache, key, now)
                if cache.wake_at < self._wake_at:
                    self._wake_at = cache.wake_at
            done = min(step, len(trace) - result.requests)
            result.requests += done
            result.timeline.append(RunningTotals(now, result.requests, hits, total_bytes, hit_bytes))
            if progress:
                progress(done)
        result.hits, result.bytes, result.hit_bytes = hits, total_bytes, hit_bytes
        result.versions_behind += behind
        result.origin_requests += fetches
        result.origin_bytes += fetched_bytes
        result.evictions += evictions
        return result

    def _by_share(self) -> Cache:
        """What a load balancer does when the policy publishes shares."""
        return self._random.choices(self.caches, cum_weights=self._shares)[0]

    def _offer(self, cache: Cache, item: Item, now: float, *, admitted: bool = False) -> None:
        evicted = cache.offer(item, now, admitted=admitted)
        if evicted:
            self._result.evictions += len(evicted)

    def _from_peer(self, cache: Cache, key: int, now: float) -> bool:
        if self._shares is not None:
            return False  # When load is split, a miss is what refreshes the other nodes' copies.
        for peer in self.caches:
            held = peer.get(key)
            if held is not None and now < held.fresh_until:
                self._result.peer_fetches += 1
                self._result.versions_behind += self._versions[key] - held.version
                self._offer(
                    cache, Item(key, held.size, Source.PEER, held.fetched_at, version=held.version), now
                )
                return True
        return False

    def _prefetch(self, cache: Cache, key: int, now: float) -> None:
        size = self._trace.sizes[key]
        self._result.prefetches += 1
        self._result.origin_requests += 1
        self._result.origin_bytes += size
        self._offer(cache, Item(key, size, Source.PREFETCHED, now, version=self._versions[key]), now)
        if self._fleet.overhear:
            self._broadcast(cache, key, now)

    def _broadcast(self, sender: Cache | None, key: int, now: float) -> None:
        size, version, loss = self._trace.sizes[key], self._versions[key], self._fleet.loss
        for cache in self.caches:
            if cache is sender or (loss and self._random.random() < loss):
                continue
            item = Item(key, size, Source.OVERHEARD, now, version=version)
            if cache.overhear(item, now):
                self._offer(cache, item, now, admitted=True)
            if cache.wake_at < self._wake_at:
                self._wake_at = cache.wake_at

    def _catch_up(self, now: float, until: float) -> None:
        """Run, in time order, the timers, plans, messages and station broadcasts due by `until`."""
        while True:
            cache = min(self.caches, key=lambda each: each.wake_at)
            when, key = self._next_broadcast
            self._wake_at = min(cache.wake_at, when)
            if self._wake_at > until:
                break
            now = max(now, self._wake_at)
            if when <= cache.wake_at:
                self._broadcast(None, key, now)
                self._next_broadcast = next(self._station, (math.inf, 0))
            else:
                self._wake(cache, now)

    def _wake(self, cache: Cache, now: float) -> None:
        policy = cache.policy
        due = cache.advance(now)
        self._result.evictions += len(due.evicted)
        for key in due.fetch:
            self._prefetch(cache, key, now)
        if cache.take_plan(now):
            for part in policy.solve(list(policy.snapshot(now))):
                policy.adopt(part, now)
        messages, cache.outbox = cache.outbox, []
        for message in messages:
            packed = msgspec.msgpack.encode(message)
            for peer in self.caches:
                if peer is not cache:
                    peer.policy.on_message(cache.node, msgspec.msgpack.decode(packed), now)
        if policy.load_share() is not None:
            shares = list(itertools.accumulate(each.policy.load_share() or 0.0 for each in self.caches))
            self._shares = shares if shares[-1] > 0 else None
