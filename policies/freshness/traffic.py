"""The requests of the whole mesh, as one node knows them.

Nodes report their counts to each other once a round. A round is a number of requests, not a time: short
after a change of membership, so that the nodes agree quickly, and longer once they have.
"""

from array import array
from collections import deque
from collections.abc import Iterator
from random import Random
from typing import Annotated, Any

import msgspec

from policies.freshness.estimator import Changes, ObjectStats
from policies.policy import Host
from policies.shards import MASK, Sharded

_SHORTEST_ROUND = 16
_LONGEST_ROUND = 512
_ROUNDS_PER_WINDOW = 8
_INSTANT = 1e-7
"""The least span that a rate is measured over. It only keeps the first rates finite."""
_SAVED_PER_PART = 500

Key = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e30)]
_Time = Annotated[float, msgspec.Meta(ge=-1e30, le=1e30)]
_LEAST_UNCACHED = 32768


class ObjectHistory:
    """Holds statistics for every cached object, and for as many of the busiest others."""

    def __init__(self, random: Random) -> None:
        self._random = random.random
        self._records: Sharded[ObjectStats] = Sharded()
        self._shards = self._records.shards
        # A record's `slot` is its key's place in one of these.
        self._cached = array("q")
        self._uncached = array("q")

    def __len__(self) -> int:
        return len(self._cached) + len(self._uncached)

    def get(self, key: int) -> ObjectStats | None:
        return self._shards[key & MASK].get(key)

    def items(self) -> Iterator[tuple[int, ObjectStats]]:
        return self._records.items()

    def add(self, key: int, record: ObjectStats) -> None:
        """Start the record of an object that is not cached."""
        self._shards[key & MASK][key] = record
        record.slot = len(self._uncached)
        self._uncached.append(key)

    def trim(self, now: float) -> None:
        """Forget up to two quiet objects, if there are too many."""
        keys = self._uncached
        for _ in range(min(2, len(keys) - max(_LEAST_UNCACHED, len(self._cached)))):
            key, rival = self._draw(keys), self._draw(keys)
            record, other = self._shards[key & MASK][key], self._shards[rival & MASK][rival]
            if other.requests * (now - record.since) < record.requests * (now - other.since):
                key, record = rival, other
            self._unlist(keys, record)
            del self._shards[key & MASK][key]

    def mark(self, key: int, record: ObjectStats, *, cached: bool) -> None:
        """The object entered or left the cache."""
        old, new = (self._uncached, self._cached) if cached else (self._cached, self._uncached)
        self._unlist(old, record)
        record.slot = len(new)
        new.append(key)

    def sample_cached(self, count: int) -> list[int]:
        """Keys of cached objects, perhaps repeated. A small cache gives them all."""
        keys = self._cached
        return keys.tolist() if len(keys) <= count else [self._draw(keys) for _ in range(count)]

    def _draw(self, keys: "array[int]") -> int:
        return keys[int(self._random() * len(keys))]

    def _unlist(self, keys: "array[int]", record: ObjectStats) -> None:
        last = keys.pop()
        if record.slot < len(keys):
            keys[record.slot] = last
            self._shards[last & MASK][last].slot = record.slot


class RateReport(msgspec.Struct, frozen=True):
    """What a node tells its peers."""

    total: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    """The sender's requests since it started. It shows repeated and lost reports."""
    counts: Annotated[
        list[tuple[Key, Annotated[int, msgspec.Meta(ge=1, le=2**31)]]], msgspec.Meta(max_length=4096)
    ]
    nodes: list[str] = []
    shares: list[Annotated[float, msgspec.Meta(gt=0, le=1)]] = []
    """The plan for these `nodes`, if the sender makes the plans."""


class _SavedRates(msgspec.Struct):
    pooled: tuple[_Amount, _Amount, _Amount, _Amount] | None = None
    pace: tuple[_Amount, _Amount] | None = None
    """The mean time between two requests, and the window that it was measured over."""
    records: list[tuple[Key, _Amount, _Amount, _Time | None, int, _Amount, _Amount, _Amount, _Amount]] = []


class RateTracker:
    """Estimates each object's request rate across the mesh, and its update rate."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self.history = ObjectHistory(host.random)
        self.changes = Changes()
        self.known: dict[int, tuple[float, float]] = {}
        """Rates that are given, and not estimated."""
        self.seen = 0.0
        """Requests so far, here and as reported. The clock for rounds and plans."""
        self.round_ends = 0.0
        self._settling_from = 0.0
        self._rounds: deque[tuple[float, float]] = deque(maxlen=_ROUNDS_PER_WINDOW + 1)
        """The time and `seen` at the end of the last few rounds."""
        self._gap = _INSTANT
        """The mean time between two requests."""
        self._window = 0.0
        """Counts arrive in lumps, so no rate is measured over less than this."""
        self._lag = 0.0
        self._restored_rate: float | None = 0.0
        """The sum of the restored request rates. None if the pace itself was saved."""
        self._unreported: dict[int, int] = {}
        self._reported = 0
        self._peer_totals: dict[str, int] = {}

    @property
    def settled_for(self) -> float:
        """Requests since the membership last changed."""
        return self.seen - self._settling_from

    def record(self, key: int, now: float) -> ObjectStats:
        record = self.history.get(key)
        if record is None:
            self.history.trim(now)
            # The object was not asked for lately either, or it would have a record.
            record = ObjectStats(since=now - self._window / 2)
            self.history.add(key, record)
        return record

    def count(self, key: int, record: ObjectStats) -> None:
        """One request at this node. Call `end_round` once `seen` reaches `round_ends`."""
        record.requests += 1
        self.seen += 1
        if self._host.peers:
            self._unreported[key] = self._unreported.get(key, 0) + 1

    def request_rate(self, key: int, record: ObjectStats, now: float) -> float:
        if self.known and key in self.known:
            return self.known[key][0]
        record.forget_requests(now, self._window, self._lag)
        return record.request_rate(now, self._gap)

    def update_rate(self, key: int, record: ObjectStats) -> float:
        if self.known and key in self.known:
            return self.known[key][1]
        return self.changes.update_rate(record, guess=1 / (_SHORTEST_ROUND * self._gap))

    def changes_at_all(self, key: int, record: ObjectStats) -> bool:
        return self.known[key][1] > 0 if key in self.known else record.shape > 0

    def end_round(self, now: float) -> None:
        length = min(max(self.settled_for / 16, _SHORTEST_ROUND), _LONGEST_ROUND, max(self.seen, 1))
        self.round_ends = self.seen + length
        rounds = self._rounds
        if not rounds or now > rounds[-1][0]:
            self._lag = now - rounds[-1][0] if rounds and self._host.peers else 0.0
            rounds.append((now, self.seen))
        start, seen_by_then = rounds[0]
        self._window = now - start
        self._gap = max(self._window / max(self.seen - seen_by_then, 1), _INSTANT)

    def take_report(self) -> RateReport:
        counts, self._unreported = self._unreported, {}
        self._reported += sum(counts.values())
        return RateReport(self._reported, list(counts.items()))

    def add_report(self, peer: str, report: RateReport, now: float) -> None:
        before = self._peer_totals.get(peer)
        self._peer_totals[peer] = report.total
        listed = sum(count for _, count in report.counts)
        if report.total == before or not listed:
            return
        # This report stands in for any that were lost. A total that fell means that the peer restarted.
        weight = 1.0 if before is None else min(max((report.total - before) / listed, 1.0), 8.0)
        for key, count in report.counts:
            self.record(key, now).requests += weight * count
        self.seen += weight * listed

    def on_peers(self) -> None:
        self._settling_from = self.round_ends = self.seen
        peers = self._host.peers
        self._peer_totals = {peer: total for peer, total in self._peer_totals.items() if peer in peers}

    def save(self, now: float) -> Iterator[dict[str, Any]]:
        """Windows are saved as lengths, so that the time a node is down does not count as quiet."""
        pooled = self.changes
        yield {
            "pooled": [pooled.typical_rate, pooled.samples, pooled.objects, pooled.changing],
            "pace": [self._gap, self._window],
        }
        rows: list[tuple[float | None, ...]] = []
        for key, each in self.history.items():
            belief = (each.shape, each.exposure, each.compared, each.unchanged)
            rows.append((key, max(now - each.since, 0), each.requests, each.seen_at, each.version, *belief))
            if len(rows) == _SAVED_PER_PART:
                yield {"records": rows}
                rows = []
        yield {"records": rows}

    def restore(self, part: Any, now: float) -> list[int]:
        """Returns the keys of the part's records."""
        saved = msgspec.convert(part, _SavedRates)
        if saved.pooled:
            pooled = self.changes
            pooled.typical_rate, pooled.samples, pooled.objects, pooled.changing = saved.pooled
        for key, span, *rest in saved.records:
            if self.history.get(key) is None:
                self.history.add(key, ObjectStats(now - span, *rest))  # type: ignore[arg-type]
        if saved.pace:
            self._restored_rate = None
            self._resume(*saved.pace, now)
        elif self._restored_rate is not None:
            # Earlier releases did not save the pace, but it follows from the request rates.
            self._restored_rate += sum(row[2] / row[1] for row in saved.records if row[1] > _INSTANT)
            if self._restored_rate > _INSTANT:
                self._resume(1 / self._restored_rate, _SHORTEST_ROUND / self._restored_rate, now)
        return [row[0] for row in saved.records]

    def _resume(self, gap: float, window: float, now: float) -> None:
        """Go on as if the saved window had just ended."""
        self._gap, self._window = max(gap, _INSTANT), window
        if window:
            self._rounds.clear()
            self._rounds.extend([(now - window, self.seen - window / self._gap), (now, self.seen)])
