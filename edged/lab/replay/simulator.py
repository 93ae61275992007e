"""Drives one `Cache` per node through a trace, making the calls that the daemon makes."""

import itertools
import math
import operator
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any, NamedTuple

import msgspec

from edged.lab.replay.trace import Trace
from edged_compiled import Doubles, Int, RowInt32s, RowInts
from policies.cache import Cache, PolicyFactory
from policies.disk import LARGEST_IN_MEMORY, REFUSALS_NOTED, worth_writing
from policies.policy import Item, Source
from policies.recent import Recent
from policies.worth import DEFAULT_OBJECTIVE

_STEPS = 100
_wake_at = operator.attrgetter("wake_at")
_NEVER = math.inf
_FETCHED = Source.FETCHED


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


class Disk(NamedTuple):
    """Each node's disk tier. It has all the large objects, and takes no part in the mesh."""

    capacity: int
    policy: PolicyFactory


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
    seconds: float = 0.0
    """How long the origin would take over all the requests, if the trace tells."""
    hit_seconds: float = 0.0
    prefetches: int = 0
    peer_fetches: int = 0
    evictions: int = 0
    timeline: list[RunningTotals] = field(default_factory=list)

    @property
    def time_hit_ratio(self) -> float:
        return self.hit_seconds / self.seconds if self.seconds else 0.0


class Simulation:
    """Replays one trace under one policy and capacity. `policy` may be a list, with a factory per node."""

    def __init__(
        self,
        trace: Trace,
        policy: PolicyFactory | Sequence[PolicyFactory],
        capacity: int,
        *,
        objective: str = DEFAULT_OBJECTIVE,
        fleet: Fleet = Fleet(),
        seed: int = 0,
        disk: Disk | None = None,
    ) -> None:
        self._trace = trace
        self._fleet = fleet
        self._random = Random(seed)
        self._result = ReplayResult()
        self._versions: list[int] = [0] * len(trace.sizes)
        self._sizes = memoryview(array("q", trace.sizes))
        self._types: list[str] = trace.content_types or [""] * len(trace.sizes)
        self._seconds: list[float] | None = list(trace.fetch_seconds) if trace.fetch_seconds else None
        self._lifetimes: list[float] | None = list(trace.lifetimes) if trace.lifetimes else None
        self._knows_clients: bool = any(trace.clients)
        self._evictions: Int = 0
        self._shares: list[float] | None = None
        factories = [policy] * fleet.nodes if callable(policy) else policy
        self.caches: list[Cache] = [
            Cache(capacity, make, objective=objective, random=Random(f"{seed}/{n}"), node=f"node{n:04}")
            for n, make in enumerate(factories)
        ]
        self._disks: dict[Cache, tuple[Cache, Recent[bool]]] = {}
        """By each node's other cache. With it are the keys that it has refused once."""
        for cache in self.caches if disk else ():
            assert disk is not None
            self._disks[cache] = Cache(*disk, objective=objective), Recent(REFUSALS_NOTED)
        station = fleet.station or Trace()
        self._station: Iterator[tuple[float, int]] = zip(station.times, station.keys, strict=True)
        self._next_broadcast = next(self._station, (math.inf, 0))
        self._wake_at: float = -math.inf
        start = trace.times[0] if len(trace) else 0.0
        self._previous: float = start
        if fleet.overhear or fleet.peer_fetch:
            for cache in self.caches:
                cache.reliability = 1 - fleet.loss
                cache.set_peers(tuple(peer.node for peer in self.caches if peer is not cache), start)

    def run(self, progress: Callable[[int], None] | None = None) -> ReplayResult:
        """`progress` is told how many more requests are done."""
        trace, result = self._trace, self._result
        step = max(1, -(-len(trace) // _STEPS))
        for start in range(0, len(trace), step):
            part = slice(start, start + step)
            keys, clients = _ints(trace.keys[part]), _ints(trace.clients[part])
            versions = trace.versions[part].tolist() if trace.versions else None
            self._play(array("d", trace.times[part]), keys, clients, versions)
            result.requests += len(keys)
            result.timeline.append(
                RunningTotals(self._previous, result.requests, result.hits, result.bytes, result.hit_bytes)
            )
            if progress:
                progress(len(keys))
        return result

    def _play(self, moments: Any, numbers: Any, askers: Any, versions: list[int] | None) -> None:
        times: Doubles = moments
        keys: RowInt32s = numbers
        clients: RowInt32s = askers
        sizes: RowInts = self._sizes
        result = self._result
        nodes: Int = len(self.caches)
        overhear: bool = self._fleet.overhear
        peer_fetch: bool = self._fleet.peer_fetch
        has_disks: bool = bool(self._disks)
        hits: Int = 0
        fetches: Int = 0
        # Floats hold any sum that a log can reach, and these are exact up to 9 petabytes.
        total_bytes = hit_bytes = fetched_bytes = seconds = hit_seconds = 0.0
        place: Int
        for place in range(len(numbers)):
            key: Int = keys[place]
            now: float = times[place]
            client: Int = clients[place]
            if now >= self._wake_at:
                self._catch_up(self._previous, now)
            self._previous = now
            cache: Cache = self.caches[client % nodes] if self._shares is None else self._by_share()
            if versions is not None:
                self._versions[key] = versions[place]
            size: Int = sizes[key]
            took: float = 0.0 if self._seconds is None else self._seconds[key]
            total_bytes += size
            seconds += took
            if self._lifetimes is not None and not self._lifetimes[key]:
                fetches += 1
                fetched_bytes += size
                continue
            on_disk: bool = has_disks and size > LARGEST_IN_MEMORY
            if on_disk:
                cache, refused = self._disks[cache]
            cache.client = client + 1 if self._knows_clients else 0
            item: Item | None = cache.request(key, now)
            fresh_until: float = -math.inf if item is None else item.fresh_until
            if now < fresh_until:
                hits += 1
                hit_bytes += size
                hit_seconds += took
                if versions is not None and item is not None:
                    result.versions_behind += versions[place] - item.version
            elif on_disk:
                fetches += 1
                fetched_bytes += size
                if worth_writing(cache, item := self._item(key, _FETCHED, now), refused):
                    self._offer(cache, item, now, False)
            elif not (peer_fetch and item is None and self._from_peer(cache, key, now)):
                fetches += 1
                fetched_bytes += size
                self._offer(cache, self._item(key, _FETCHED, now), now, False)
                if overhear:
                    self._broadcast(cache, key, now)
            if cache.wake_at < self._wake_at:
                self._wake_at = cache.wake_at
        result.hits += hits
        result.bytes += int(total_bytes)
        result.hit_bytes += int(hit_bytes)
        result.origin_requests += fetches
        result.origin_bytes += int(fetched_bytes)
        result.seconds += seconds
        result.hit_seconds += hit_seconds
        result.evictions = self._evictions

    def _item(self, key: Int, source: Source, fetched_at: Any) -> Item:
        sizes: RowInts = self._sizes
        expires: Any = _NEVER if self._lifetimes is None else fetched_at + self._lifetimes[key]
        took: Any = 0.0 if self._seconds is None else self._seconds[key]
        return Item(
            key, sizes[key], source, fetched_at, expires, expires, False, self._versions[key],
            expires, None, None, self._types[key], took,
        )  # fmt: skip

    def _by_share(self) -> Cache:
        """What a load balancer does when the policy publishes shares."""
        return self._random.choices(self.caches, cum_weights=self._shares)[0]

    def _offer(self, cache: Cache, item: Item, now: float, admitted: bool) -> None:
        evicted = cache.offer(item, now, admitted)
        if evicted:
            self._evictions += len(evicted)

    def _from_peer(self, cache: Cache, key: int, now: float) -> bool:
        if self._shares is not None:
            return False  # When load is split, a miss is what refreshes the other nodes' copies.
        for peer in self.caches:
            held = peer.get(key)
            if held is not None and now < held.fresh_until:
                self._result.peer_fetches += 1
                self._result.versions_behind += self._versions[key] - held.version
                copy = self._item(key, Source.PEER, held.fetched_at)
                copy.version = held.version
                self._offer(cache, copy, now, False)
                return True
        return False

    def _prefetch(self, cache: Cache, key: int, now: float) -> None:
        size = self._trace.sizes[key]
        self._result.prefetches += 1
        self._result.origin_requests += 1
        self._result.origin_bytes += size
        self._offer(cache, self._item(key, Source.PREFETCHED, now), now, False)
        if self._fleet.overhear:
            self._broadcast(cache, key, now)

    def _broadcast(self, sender: Cache | None, key: int, now: float) -> None:
        loss = self._fleet.loss
        for cache in self.caches:
            if cache is sender or (loss and self._random.random() < loss):
                continue
            item = self._item(key, Source.OVERHEARD, now)
            if cache.overhear(item, now):
                self._offer(cache, item, now, True)
            if cache.wake_at < self._wake_at:
                self._wake_at = cache.wake_at

    def _catch_up(self, now: float, until: float) -> None:
        """Run, in time order, the timers, plans, messages and station broadcasts due by `until`."""
        while True:
            cache = min(self.caches, key=_wake_at)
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
        self._evictions += len(due.evicted)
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
            shares = list(itertools.accumulate([each.policy.load_share() or 0.0 for each in self.caches]))
            self._shares = shares if shares[-1] > 0 else None


def _ints(numbers: Sequence[int]) -> Any:
    """Copied whole, with no object for each."""
    return memoryview(array("I", numbers)).cast("B").cast("i")
