"""The work behind the hooks of `Hazard`. Unlike a `Policy`, this class compiles to C attributes and calls."""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any, Final

import numpy as np

from policies.hazard import examples, saved
from policies.hazard.appraiser import Appraiser
from policies.hazard.curve import Curve, chance_of_request
from policies.hazard.history import EvictedHistory
from policies.hazard.pool import Pool
from policies.hazard.record import FIRST_REQUEST, LAYOUT, UNKNOWN, Fields, likeness
from policies.hazard.scans import Scans
from policies.policy import Host, Item, Objective, Source

_OVERHEARD, _RESTORED = Source.OVERHEARD, Source.RESTORED
"""Looking up an enum's member is slow."""
_SHORTEST_ROUND: Final = 14
_LONGEST_ROUND: Final = 64
"""A round is the newcomers between two rankings of the pool."""
_SWEPT_PER_VICTIM: Final = 4
_MOST_SWEPT: Final = 2048
_FIRST_PACE: Final = 18
_LAST_PACE: Final = 200
"""The newcomers between two lessons of a few steps each. An untrained curve needs them sooner."""
_TRAINED: Final = 300
"""The steps after which a small cache takes half as many examples."""
_OVERHEARD_WEIGHT: Final = 0.25
"""How much an overheard newcomer counts toward the next ranking, example and step."""
_EXAMPLE_SPAN: Final = 64
"""The turnovers that the examples should cover."""
_MOST_STRETCH: Final = 4.0
"""When bytes count, a few large objects fill the cache, and their number makes too short a turnover."""
_NEWCOMER_BONUS: Final = 1.3
"""A newcomer's value is only that of its kind, so it gets the benefit of the doubt until a ranking."""


class Decisions:
    """An item's `state` is its record while it is cached, and empty afterwards.

    A scan says nothing about the other keys. So its own keys neither move the clock nor are learned from,
    and each further one is worth less.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        random = np.random.default_rng(host.random.getrandbits(64))
        self._history = EvictedHistory()
        self._curve = Curve(random)
        self._examples = examples.Examples(random)
        self._appraiser = Appraiser(self._history, self._curve, host.objective)
        self._pool = Pool(host)
        self._by_bytes: bool = host.objective is Objective.BYTES
        self._waiting: dict[int, int] = self._examples.waiting
        self._round = _SHORTEST_ROUND
        self._until_ranking = self._until_step = 0.0
        self._example_chance = self._most_examples = 0.5
        self._ranked_at = self._unknown_at = 0.0
        self._scans = Scans()
        self._newcomer: Item | None = None
        self._newcomer_record: bytes = UNKNOWN
        self._newcomer_value = 0.0
        self._scanned = False
        """Whether the newcomer is part of a scan."""
        self._refused = 0

    def on_hit(self, item: Item) -> None:
        item.state = self._history.requested(item.state)
        if item.key in self._waiting:
            self._examples.requested(item.key, self._history.clock)

    def on_miss(self, key: int) -> None:
        history, self._newcomer = self._history, None
        record = history.take(key)
        if record is UNKNOWN:
            if self._scans.unknown(known_before=history.clock - self._unknown_at):
                history.clock -= 1
            self._unknown_at = history.clock + 1
        history.put(key, self._history.requested(record))
        if key in self._waiting:
            self._examples.requested(key, history.clock)

    def on_overheard(self, item: Item) -> None:
        history, held = self._history, self._host.get(item.key)
        if held is None:
            self._newcomer = None
            history.put(item.key, history.overheard(history.take(item.key)))
        else:
            held.state = history.overheard(held.state)

    def on_insert(self, item: Item, now: float) -> None:
        record = self._history.take(item.key)
        if item.expires != math.inf:
            self._appraiser.lifetimes = True
        if item.source is _RESTORED:
            item.state = self._appraiser.sized(record, item.size)
            self._until_ranking = 0
            return
        if item is not self._newcomer:
            self._appraise(item, record, now)
        item.state = self._newcomer_record
        self._pool.add(item, self._newcomer_value)
        self._newcomer = None

    def on_renew(self, item: Item) -> None:
        if item.expires != math.inf:
            self._appraiser.lifetimes = True
        self._pool.withdraw(item)

    def on_remove(self, item: Item) -> None:
        self._history.put(item.key, item.state)
        item.state = b""

    def admit(self, item: Item, now: float) -> bool:
        """A fetched object is refused only by `victims`. An overheard one meets its victims here too."""
        overheard = item.source is _OVERHEARD
        weight: float = _OVERHEARD_WEIGHT if overheard else 1.0
        self._until_ranking -= weight
        if self._until_ranking <= 0 or now >= self._appraiser.next_expiry:
            self._rank(now)
        self._appraise(item, self._history.get(item.key), now)
        if not self._scanned:
            chance = weight * self._example_chance
            if self._by_bytes:
                chance *= _emphasis(item.size) / _emphasis(self._host.used / max(1, len(self._host)))
            if self._host.random.random() < chance:
                self._examples.add(item.key, self._history.clock, math.inf, self._newcomer_record)
            self._until_step -= weight
            if self._until_step <= 0:
                self._learn()
        if overheard and self._host.used + item.size > self._host.capacity:
            return bool(self.victims(item, now))
        return True

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        """All the victims, or none if any of them is worth more than the newcomer."""
        host, pool = self._host, self._pool
        if newcomer is not self._newcomer:
            self._appraise(newcomer, self._history.get(newcomer.key), now)
        bar = self._newcomer_value * _NEWCOMER_BONUS
        needed = host.used + newcomer.size - host.capacity
        if (victim := pool.only_victim(needed, bar)) is not None:
            return (victim,)
        chosen: dict[int, Item] = {}
        # Only the bottom of a sample stands for the bottom of the cache.
        depth = self._round
        while True:
            for value, item in pool.lowest():
                if value > bar:
                    self._refused += 1
                    return ()
                if item.key not in chosen:
                    chosen[item.key] = item
                    needed -= item.size
                if needed <= 0:
                    return chosen.values()
                depth -= 1
                if depth <= 0 and not pool.complete:
                    break
            if len(chosen) == len(host):
                return ()
            more = self._round + needed * len(host) // max(1, host.used)
            depth = min(more, _MOST_SWEPT // _SWEPT_PER_VICTIM)
            self._rank(now, depth, chosen)

    def save(self) -> Iterable[Any]:
        return saved.parts(self._host, self._history, self._curve, self._examples, self._appraiser)

    def restore(self, part: Any, version: int) -> None:
        saved.restore(part, version, self._history, self._curve, self._examples, self._appraiser)
        self._unknown_at = self._history.clock

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        history, item = self._history, self._host.get(key)
        record = history.get(key) if item is None else item.state
        fields = Fields(*LAYOUT.unpack(record))
        if not (fields.lasting or fields.heard):
            return {"known": False}
        horizon, chance = chance_of_request(self._appraiser.hazards(record))
        facts: dict[str, float | int | str | bool] = {
            "known": True,
            "requests": round(fields.lasting, 2),
            "broadcasts": round(fields.heard, 2),
            "idle_requests": round(history.clock - fields.updated_at + fields.idle),
            "request_chance": chance,
            "within_requests": round(horizon * history.turnover),
        }
        if item is not None:
            facts["value"] = float(self._appraiser.cached([item], now)[0])
        if lowest := next(self._pool.lowest(), None):
            facts["lowest_value"] = lowest[0]
        return facts

    def summary(self) -> Mapping[str, float]:
        return {
            "history_keys": len(self._history.records),
            "learning_steps_total": self._curve.steps,
            "refused_total": self._refused,
        }

    def _appraise(self, item: Item, record: bytes, now: float) -> None:
        self._newcomer = item
        self._newcomer_record = record = self._appraiser.sized(record, item.size)
        self._newcomer_value = self._appraiser.newcomer(item, record, now)
        self._scanned = self._scans.discount < 1 and likeness(record) == FIRST_REQUEST
        if self._scanned:
            self._newcomer_value *= self._scans.discount

    def _learn(self) -> None:
        pace = min(_LAST_PACE, _FIRST_PACE + self._curve.steps / 8)
        self._until_step = pace * math.sqrt(max(1, self._most_examples / self._example_chance))
        if self._curve.steps > _TRAINED:
            self._most_examples = 0.25
        if len(self._examples) >= examples.FEWEST:
            for batch in self._examples.batches(self._history.clock, self._history.turnover):
                self._curve.learn(*batch)

    def _rank(self, now: float, victims: int = 0, taken: Container[int] = ()) -> None:
        """Start a round: value enough objects afresh to find so many victims, and watch a few of them."""
        host, history = self._host, self._history
        if host.used:
            stretch = host.used / len(host) / self._appraiser.typical_size if self._by_bytes else 1.0
            history.rescale(len(host) * host.capacity / host.used, min(_MOST_STRETCH, max(1.0, stretch)))
        clock, turnover = history.clock, history.turnover
        self._until_ranking = self._round = int(
            min(_LONGEST_ROUND, max(_SHORTEST_ROUND, 2 * math.sqrt(turnover)))
        )
        self._scans.rescale(len(host))
        span = min(clock, _EXAMPLE_SPAN * turnover)
        self._example_chance = min(self._most_examples, 0.5 * examples.MOST / max(examples.MOST, span))
        items = self._pool.gather(2 * self._round, _SWEPT_PER_VICTIM * (victims or self._round), taken)
        self._appraiser.prepare(items, now)
        self._pool.rank(items, self._appraiser.cached(items, now))
        if items and clock > self._ranked_at:
            self._ranked_at = clock
            count = int(self._round * self._example_chance + host.random.random())
            weights = [_emphasis(item.size) for item in items] if self._by_bytes else None
            for item in host.random.choices(items, weights, k=count):
                self._examples.add(item.key, clock, math.inf, item.state)


def _emphasis(size: float) -> float:
    """How much more often an object is watched when bytes count. The large are few, and decide the result."""
    return math.sqrt(size + 1)
