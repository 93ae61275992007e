"""A bounded memory of keys, and how often each is requested and overheard."""

import math
from array import array
from collections.abc import Iterator
from typing import Any

import msgspec

from policies.policy import Host
from policies.shards import MASK, Sharded

PATIENCE = 3
"""A key begins to count as abandoned once this many expected requests have not come."""
_LEAST_GHOSTS = 16384
_WINDOW_PER_OBJECT = 128
_LEAST_WINDOW = 4096
_RECENT_DECAY = 64
"""How much faster the count of recent requests (`late_requests`) decays."""
_STEP = 64
_PART = 256
MEMORY = 64
"""Estimates rest on about this many of the latest gaps."""
_BLOCK = MEMORY // 2
_RETRY = 0.1
"""A gap under this share of the mean is a reload or a retry."""
_MOST_RETRIES = 0.4
_LEAST_SHARE = 0.2
"""Poisson traffic without its retries seems to have an off period, of less than this share of the mean."""
_MOST_SHARE = 0.9
"""The off period ends before the mean gap, even for a client that polls at a fixed interval."""
_POOL_WEIGHT = 25


class Gaps(msgspec.Struct, gc=False, array_like=True):
    """Estimates an item's off period (s) and request rate (β) from the gaps between its requests.

    It takes constant space: the minimum is over this block of gaps and the last.
    """

    count: int = 0
    mean: float = 0.0
    shortest: float = math.inf
    shortest_before: float = math.inf
    retries: float = 0.0
    """How many came with the last `MEMORY` gaps."""
    listened: float = 0.0
    """Recent gaps spent under the rule "overhear after s"."""
    caught: float = 0.0
    """Those of them that had a broadcast between waking and the request."""

    def add(self, gap: float) -> bool:
        """Returns false for a retry, which says nothing of the off period."""
        if gap <= _RETRY * self.mean + 1e-9:
            self.retries += 1
            if self.retries > MEMORY:
                self._restart()
            return False
        if self.count < 3 and self.mean < _RETRY * gap:
            self.retries += self.count
            self.count, self.shortest = 0, math.inf
        if self.count % _BLOCK == 0:
            self.shortest_before, self.shortest = self.shortest, gap
        elif gap < self.shortest:
            self.shortest = gap
        self.count += 1
        if self.count > MEMORY:
            self.mean += (gap - self.mean) / MEMORY
            self.retries -= self.retries / MEMORY
        else:
            self.mean += (gap - self.mean) / self.count
        return True

    def _restart(self) -> None:
        """This many short gaps cannot all be retries: the item has become busier, so start again."""
        self.count, self.mean, self.retries = 0, 0.0, 0.0
        self.shortest = self.shortest_before = math.inf

    def off_share(self, pooled: float | None = None) -> float:
        """s/E[X], or 0 without good evidence of an off period.

        From n gaps, 1/β ≈ n(mean − min)/(n − 1) and s ≈ min − 1/(nβ). The error falls as 1/n, so the
        estimate has the weight n² against `pooled`, the share that is typical of similar items.
        """
        count, mean = self.count, self.mean
        shortest = self.shortest if self.shortest < self.shortest_before else self.shortest_before
        if count < 2 or shortest < _LEAST_SHARE * mean or self.retries > _MOST_RETRIES * min(count, MEMORY):
            return 0.0
        if count > MEMORY:
            count = _BLOCK + 1 + (count - 1) % _BLOCK
        share = (shortest - (mean - shortest) / (count - 1)) / mean
        if pooled is not None:
            share += (pooled - share) * _POOL_WEIGHT / (_POOL_WEIGHT + count * count)
        share = min(share, shortest / mean, _MOST_SHARE)
        return share if share >= _LEAST_SHARE else 0.0


class KeyStats(msgspec.Struct, gc=False, array_like=True):
    """What is known of one key."""

    key: int
    size: int = 0
    requests: float = 0.0
    late_requests: float = 0.0
    broadcasts: float = 0.0
    faded_at: float = 0.0
    """The three counts decay. This is the history's clock when they were last brought up to date."""
    turn: int = -(2**40)
    """The number of its last request, among all of this node's."""
    requested_at: float = -math.inf
    heard_at: float = -math.inf
    gaps: Gaps | None = None

    # The paper's model, where it fits. With a request rate of 0 it does not, and popularity decides.
    off_period: float = 0.0
    request_rate: float = 0.0
    broadcast_rate: float = 0.0
    catch_rate: float = 0.0
    deaf_period: float = 0.0

    slot: int = -1
    """Its place among the cached keys, or -1."""


class DecayedTotals(msgspec.Struct, array_like=True):
    """Sums over all keys. Counts and seconds decay by e for each unit of `clock`."""

    turn: int = 0
    clock: float = 0.0
    requests: float = 0.0
    late_requests: float = 0.0
    broadcasts: float = 0.0
    seconds: float = 0.0
    weights: tuple[float, ...] = (0.3, 0.2, 0.2, 0.3)
    """The shares of requests that are put down to each part of the mixture."""


class KeyHistory:
    """Holds a record for every cached key, and as many again for others (at least 16,384).

    The chance that the next request is for a key is a mixture: its share of this node's requests over a long
    window and over a short one, a burst that fades as 1/age after its last request, and its share of the
    broadcasts. The weights are fitted by online expectation-maximisation, so steady traffic is ranked by
    popularity alone, and peers count only as far as they predict this node.
    """

    def __init__(self, host: Host, *, trust_peers: bool) -> None:
        self._host = host
        self._trust_peers = trust_peers
        self._records: Sharded[KeyStats] = Sharded()
        self.shards = self._records.shards
        self.keys = array("q")
        self.cached = array("q")
        self.totals = DecayedTotals()
        self.pace = 1.0
        """This node's requests per second."""
        self.least_ghosts = _LEAST_GHOSTS
        self._credit = [0.0] * 4
        self._heard = 0
        self._stepped_at: float | None = None
        self._scale()

    def get(self, key: int) -> KeyStats | None:
        return self.shards[key & MASK].get(key)

    def record(self, key: int) -> KeyStats:
        return self.shards[key & MASK].get(key) or self._add(KeyStats(key))

    def requested(self, record: KeyStats, now: float) -> None:
        totals = self.totals
        if record.faded_at != totals.clock:
            self._fade(record)
        popular = self._per_request * record.requests
        rising = self._per_recent_request * record.late_requests
        recent = self._per_burst / (totals.turn - record.turn + 1)
        shared = self._per_broadcast * record.broadcasts
        if popular or shared:
            rate, credit = popular + rising + recent + shared, self._credit
            credit[0] += popular / rate
            credit[1] += rising / rate
            credit[2] += recent / rate
            credit[3] += shared / rate
        record.late_requests += 1
        record.requests += 1
        record.turn = totals.turn = totals.turn + 1
        if self._stepped_at is None:
            self._stepped_at = now
        elif totals.turn % _STEP == 0:
            self._step(now - self._stepped_at)
            self._stepped_at = now

    def overheard(self, key: int, size: int, now: float) -> None:
        record = self.shards[key & MASK].get(key) or self._add(KeyStats(key))
        # A broadcast is counted as of the last fading, which saves fading on most of them.
        age = self.totals.clock - record.faded_at
        if age > 1:
            self._fade(record)
            age = 0
        record.broadcasts += math.exp(age)
        self._heard += 1
        record.heard_at = now
        record.size = size

    def request_rate(self, record: KeyStats) -> float:
        """Requests per second just now, for a key with no off period."""
        totals = self.totals
        left, age = math.exp(record.faded_at - totals.clock), totals.turn - record.turn + 1
        own = self._per_request * record.requests * left
        own += self._per_recent_request * record.late_requests * left**_RECENT_DECAY
        if own * age > PATIENCE * self.pace:
            own = PATIENCE * self.pace / age
        return own + self._per_burst / age + self._per_broadcast * record.broadcasts * left

    def broadcast_rate(self, record: KeyStats) -> float:
        """λ"""
        totals = self.totals
        heard = record.broadcasts * math.exp(record.faded_at - totals.clock)
        return heard / totals.seconds if totals.seconds > 0 else 0.0

    def enter(self, record: KeyStats) -> None:
        record.slot = len(self.cached)
        self.cached.append(record.key)

    def move(self, record: KeyStats, slot: int) -> None:
        """Swap places with the cached key in `slot`."""
        other = self.record(self.cached[slot])
        other.slot, record.slot = record.slot, slot
        self.cached[other.slot], self.cached[slot] = other.key, record.key

    def leave(self, record: KeyStats) -> None:
        self.move(record, len(self.cached) - 1)
        self.cached.pop()
        record.slot = -1

    def save(self) -> Iterator[Any]:
        for start in range(0, len(self.keys), _PART):
            yield msgspec.msgpack.encode([self.get(key) for key in self.keys[start : start + _PART]])

    def restore(self, part: bytes) -> None:
        """Keeps every key for now: the limit depends on the cached objects, which are restored later."""
        for record in msgspec.msgpack.decode(part, type=list[KeyStats]):
            if self.get(record.key) is None:
                record.slot = -1
                record.faded_at = min(record.faded_at, self.totals.clock)
                record.turn = min(record.turn, self.totals.turn)
                self._records[record.key] = record
                self.keys.append(record.key)

    def resume(self, totals: DecayedTotals) -> None:
        self.totals = totals
        self._scale()

    def _fade(self, record: KeyStats) -> None:
        left = math.exp(record.faded_at - self.totals.clock)
        record.requests *= left
        record.late_requests *= left**_RECENT_DECAY
        record.broadcasts *= left
        record.faded_at = self.totals.clock

    def _add(self, record: KeyStats) -> KeyStats:
        cached = len(self.cached)
        for _ in range(2):
            if len(self.keys) >= cached + max(cached, self.least_ghosts):
                self._forget()
        self._records[record.key] = record
        self.keys.append(record.key)
        return record

    def _forget(self) -> None:
        """Drop the least requested of a few keys that are not cached. At least half of all keys are such."""
        keys, random = self.keys, self._host.random.random
        ghosts: list[tuple[float, int]] = []
        while len(ghosts) < 3:
            place = int(random() * len(keys))
            record = self.record(keys[place])
            if record.slot < 0:
                ghosts.append((self.request_rate(record), place))
        place = min(ghosts)[1]
        self._records.pop(keys[place])
        keys[place] = keys[-1]
        keys.pop()

    def _step(self, elapsed: float) -> None:
        totals = self.totals
        window = max(_LEAST_WINDOW, _WINDOW_PER_OBJECT * len(self.cached))
        left = math.exp(-_STEP / window)
        totals.clock += _STEP / window
        totals.requests = (totals.requests + _STEP) * left
        totals.seconds = (totals.seconds + elapsed) * left
        totals.broadcasts = (totals.broadcasts + self._heard) * left
        totals.late_requests = (totals.late_requests + _STEP) * left**_RECENT_DECAY
        self._heard = 0
        gain = max(0.05, _STEP / totals.turn)
        totals.weights = tuple(
            max(1e-3, weight + gain * (credit / _STEP - weight))
            for weight, credit in zip(totals.weights, self._credit, strict=True)
        )
        self._credit = [0.0] * 4
        self._scale()

    def _scale(self) -> None:
        totals = self.totals
        if totals.seconds > 1e-9:
            self.pace = totals.requests / totals.seconds
        popular, rising, recent, shared = (self.pace * weight for weight in totals.weights)
        requests = max(totals.requests, _STEP)
        self._per_request = popular / requests
        self._per_recent_request = rising / max(totals.late_requests, _STEP)
        self._per_burst = recent / math.log(requests)
        self._per_broadcast = shared / max(totals.broadcasts, requests) if self._trust_peers else 0.0
