"""The work behind the hooks of `Hazard`. Unlike a `Policy`, this class compiles to C attributes and calls."""

import math
from collections.abc import Iterable, Mapping
from random import Random
from typing import Any, Final

from edged_compiled import Int, RowDoubles, RowInt32s, RowInts, RowSingles
from policies.cache import Cache, Hooks
from policies.hazard import examples, saved
from policies.hazard import rows as field
from policies.hazard.appraiser import Appraiser
from policies.hazard.curve import Curve, chance_of_request
from policies.hazard.eviction import Eviction
from policies.hazard.examples import Examples
from policies.hazard.history import EvictedHistory
from policies.hazard.rows import CHANGED, DUE_TIME, KEY, RISK, SIZE, STATE, VALUE, WATCHED, Rows
from policies.hazard.scans import Scans
from policies.item import source_of
from policies.policy import Item, Objective, Policy, Removal, Source

SEED = 0
"""Its lots are its own, so that a node, its what-if and a replay of its log decide alike."""
_MODULUS: Final = 2**31 - 1
_OVERHEARD = Source.OVERHEARD
_RESTORED = Source.RESTORED
_SWEPT: Final = 3.0
_MOST_DISPLACED: Final = 3.0
"""A newcomer moves the sweep on by so many objects, and as many again for each that it would displace."""
_SWEPT_ON_EXPIRY: Final = 64.0
_YOUNG: Final = 200
_RESCALED_EVERY: Final = 8
"""In newcomers. Until there have been so many, each one fits the turnover to the cache."""
_OVERHEARD_WEIGHT: Final = 0.25
"""How much an overheard newcomer counts toward sweeping, watching and learning."""
_EXAMPLE_SPAN: Final = 64
"""The turnovers that the examples should cover."""
_LESSONS: Final = 1.25
_EARLY_LESSONS: Final = 2.5
_EARLY_OVERHEARD: Final = 10.0
_EARLY_STEPS: Final = 200.0
"""For each newcomer, so many examples are learned from; and more until the curve has taken so many steps.
A node that overhears has more to learn, and few requests of its own."""
_MOST_STRETCH: Final = 4.0
"""When bytes count, a few large objects fill the cache, and their number makes too short a turnover."""
_SETTLED: Final = 4.0
"""For so many turnovers most keys are unknown, and that is no scan."""


class Decisions(Hooks):
    """A hit only updates a record. Each newcomer pays for a little sweeping and learning.

    A scan says nothing about the other keys. So its own keys are not learned from, and each further one
    is worth less.
    """

    def __init__(self, policy: Policy, host: Cache) -> None:
        super().__init__(policy)
        self._host = host
        self._rows = Rows()
        self._history = EvictedHistory(self._rows, host.items.multiplier)
        self._curve = Curve()
        self._examples = Examples(host.items.multiplier)
        self._appraiser = Appraiser(host, self._rows, self._history, self._curve)
        self._eviction = Eviction(host, self._rows, self._appraiser)
        self._scans = Scans()
        self._by_bytes: bool = host.objective is Objective.BYTES or host.prices.balanced
        self._lot: Int = Random(SEED).randrange(1, _MODULUS)
        self._newcomers: Int = 0
        self._objects = self._lessons = self._until_watch = 0.0
        self._unknown_at = 0.0
        self._next_due_time = math.inf
        self._missed: Int = -1
        """The key of the latest miss, until it is valued."""
        self._scanning = False
        """Whether that key is part of a scan."""
        self._newcomer: Item | None = None
        self._requested = False
        """Whether the newcomer comes of the latest miss."""
        self._candidate: Int = self._rows.add()
        """A spare row, in which the newcomer is valued."""
        self._refused: Int = 0

    def on_hit(self, item: Item, now: float) -> None:
        ints: RowInt32s = self._rows.ints
        row: Int = _row_of(item)
        state: Int = ints[2 * row + STATE]
        self._history.requested(row, self._host.client)
        ints[2 * row + STATE] = state & ~WATCHED | CHANGED
        if state & WATCHED:
            self._examples.requested(item.key, self._history.clock)
        self._eviction.race(item, row, self._history.clock)

    def on_miss(self, key: Int, now: float) -> None:
        history: EvictedHistory = self._history
        self._newcomer, self._scanning, self._missed = None, False, key
        row: Int = history.touch(key)
        if history.was_new:
            scanning: bool = self._scans.unknown(history.clock - self._unknown_at)
            self._scanning = scanning and history.clock >= _SETTLED * history.turnover
            self._unknown_at = history.clock + 1
        history.requested(row, self._host.client)
        ints: RowInt32s = self._rows.ints
        if ints[2 * row + STATE] & WATCHED:
            ints[2 * row + STATE] &= ~WATCHED
            self._examples.requested(key, history.clock)

    def on_overheard(self, item: Item) -> None:
        held: Item | None = self._host.get(item.key)
        row: Int = self._history.take(item.key) if held is None else _row_of(held)
        self._history.overheard(row)
        if held is None:
            self._newcomer, self._missed = None, -1
            self._history.put(row)
        else:
            ints: RowInt32s = self._rows.ints
            ints[2 * row + STATE] |= CHANGED

    def on_insert(self, item: Item, now: float) -> None:
        row: Int
        if item is not self._newcomer and source_of(item) is _RESTORED:
            row = self._history.take(item.key)
            self._appraiser.introduce(row, item)
            self._appraiser.postpone(row, item)
        else:
            candidate: Int = self._candidate_for(item, now)
            row = self._history.take(item.key)
            self._rows.copy(candidate, row)
        doubles: RowDoubles = self._rows.doubles
        item.row, self._newcomer = row, None
        self._objects += 1
        self._next_due_time = min(self._next_due_time, doubles[row + DUE_TIME])
        self._eviction.add(item.key, row)

    def on_renew(self, item: Item, now: float) -> None:
        self._eviction.review(_row_of(item), now)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        row: Int = _row_of(item)
        item.row = 0
        self._objects -= 1
        self._eviction.remove(item.key, row)
        self._history.put(row)

    def admit(self, item: Item, now: float) -> bool:
        """A fetched object is refused only by `victims`. An overheard one meets its victims here too."""
        overheard: bool = source_of(item) is _OVERHEARD
        if not overheard or self._draw() < _OVERHEARD_WEIGHT:
            self._keep_up(item, now)
        if overheard and self._host.used + item.size > self._host.capacity:
            return bool(self.victims(item, now))
        return True

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        candidate: Int = self._candidate_for(newcomer, now)
        chosen: list[Item] = self._eviction.victims(newcomer, candidate, self._requested, now)
        self._refused += not chosen
        return chosen

    def save(self) -> Iterable[Any]:
        return saved.parts(
            self._host, self._rows, self._history, self._curve, self._examples, self._appraiser
        )

    def restore(self, part: Any, version: int) -> None:
        saved.restore(
            part, version, self._host, self._rows, self._history, self._curve, self._examples, self._appraiser
        )
        self._unknown_at, self._newcomers = self._history.clock, int(min(self._history.clock, _YOUNG))
        self._eviction.rival.horizon = self._history.clock + 1

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        history, item = self._history, self._host.get(key)
        own: Int = history.find(key) if item is None else _row_of(item)
        doubles: RowDoubles = self._rows.doubles
        singles: RowSingles = self._rows.singles
        lasting: float = singles[2 * own + field.LASTING]
        heard: float = singles[2 * own + field.HEARD]
        idle: float = history.clock - doubles[own + field.UPDATED_AT] + singles[2 * own + field.IDLE]
        if not (lasting or heard):
            return {"known": False}
        spare: Int = self._rows.add()
        self._rows.copy(own, spare)
        if item is None:
            self._appraiser.predict(spare, 0.0, 0)
        else:
            self._appraiser.appraise(spare, item, now)
        value: float = self._eviction.value(spare)
        self._rows.free(spare)
        horizon, chance = chance_of_request(self._curve.hazards)
        facts: dict[str, float | int | str | bool] = {
            "known": True,
            "requests": round(lasting, 2),
            "broadcasts": round(heard, 2),
            "idle_requests": round(idle),
            "request_chance": chance,
            "within_requests": round(horizon * history.turnover),
        }
        if item is not None:
            facts["value"] = value * history.turnover
        if lowest := self._eviction.ranking.lowest():
            facts["lowest_value"] = self._eviction.value(lowest) * history.turnover
        return facts

    def summary(self) -> Mapping[str, float]:
        return {
            "history_keys": self._history.count,
            "learning_steps_total": self._curve.steps,
            "refused_total": self._refused,
        }

    def _candidate_for(self, item: Item, now: float) -> Int:
        row: Int = self._candidate
        if item is not self._newcomer:
            self._requested = item.key == self._missed
            self._missed, self._scanning = -1, self._scanning and self._requested
            if self._requested:
                self._eviction.race(item, 0, self._history.clock)
            self._rows.copy(self._history.find(item.key), row)
            words: RowInts = self._rows.words
            words[row + KEY] = item.key
            self._appraiser.introduce(row, item)
            self._appraiser.appraise(row, item, now)
            if self._scanning:
                doubles: RowDoubles = self._rows.doubles
                singles: RowSingles = self._rows.singles
                singles[2 * row + VALUE] *= self._scans.discount
                singles[2 * row + RISK] *= self._scans.discount
                doubles[row + DUE_TIME] = math.inf
            self._newcomer = item
        return row

    def _keep_up(self, item: Item, now: float) -> None:
        """What each newcomer pays for."""
        host: Cache = self._host
        history: EvictedHistory = self._history
        self._newcomers += 1
        self._newcomer = None
        if host.used and (self._newcomers < _YOUNG or self._newcomers % _RESCALED_EVERY == 0):
            self._rescale()
            self._appraiser.time_requests(now)
        candidate: Int = self._candidate_for(item, now)
        span: float = min(history.clock, _EXAMPLE_SPAN * history.turnover)
        chance: float = 0.0 if self._scanning else examples.MOST / max(examples.MOST, span)
        if self._draw() < 0.5 * chance * self._emphasis(candidate):
            self._watch(candidate)
            remembered: Int = history.find(item.key)
            if remembered:
                ints: RowInt32s = self._rows.ints
                ints[2 * remembered + STATE] |= WATCHED
        count: float = _SWEPT * (
            1 + min(_MOST_DISPLACED, self._size(candidate) * self._objects / (host.used + 1))
        )
        if now >= self._next_due_time:
            count, self._next_due_time = _SWEPT_ON_EXPIRY, math.inf
        self._sweep(int(min(count, self._objects)), 0.5 * chance / _SWEPT, now)
        if self._examples.added >= examples.FEWEST:
            self._teach(chance, source_of(item) is _OVERHEARD)

    def _teach(self, chance: float, overheard: bool) -> None:
        """The curve's first weights know nothing of broadcasts, and it is wrong if LRU is winning."""
        youth: float = _EARLY_STEPS / (_EARLY_STEPS + self._curve.steps)
        self._curve.haste = 1.0 if self._eviction.rival.favour > 1 else youth if overheard else 0.0
        early: float = _EARLY_OVERHEARD if overheard else _EARLY_LESSONS
        self._lessons += math.sqrt(chance) * (_LESSONS + early * youth)
        while self._lessons >= 1:
            self._lessons -= 1
            self._examples.teach(self._curve, self._draw(), self._history.clock, self._history.turnover)

    def _rescale(self) -> None:
        mean_size: float = self._host.used / self._objects
        objects: float = self._host.capacity / mean_size
        stretch: float = mean_size / math.exp(self._appraiser.log_size) if self._by_bytes else 1.0
        change: float = objects * min(_MOST_STRETCH, max(1.0, stretch)) - self._history.turnover
        share: float = 0.15 if self._newcomers >= _YOUNG else 4 / (self._newcomers + 3)
        self._history.rescale(objects, self._history.turnover + share * change)
        self._scans.rescale(self._objects)

    def _sweep(self, count: Int, chance: float, now: float) -> None:
        """Value again those of the next objects that are due, and watch a few."""
        doubles: RowDoubles = self._rows.doubles
        while count > 0:
            count -= 1
            row: Int = self._eviction.ranking.sweep()
            self._until_watch -= chance * self._emphasis(row)
            if self._until_watch < 0 or self._appraiser.is_due(row) or now >= doubles[row + DUE_TIME]:
                self._eviction.review(row, now)
                if self._until_watch < 0:
                    self._until_watch = 2 * self._draw()
                    self._watch(row)
            else:
                self._eviction.rerank(row)
            self._next_due_time = min(self._next_due_time, doubles[row + DUE_TIME])

    def _watch(self, row: Int) -> None:
        """It has just been valued."""
        ints: RowInt32s = self._rows.ints
        ints[2 * row + STATE] |= WATCHED
        features, content_type = self._appraiser.features, self._appraiser.content_type(row)
        self._examples.add(self._rows.key(row), features, content_type, self._history.clock, math.inf)

    def _emphasis(self, row: Int) -> float:
        """How much more often it is watched when bytes count. The large are few, and decide the result."""
        return math.sqrt(self._size(row)) / self._appraiser.root_size if self._by_bytes else 1.0

    def _size(self, row: Int) -> float:
        singles: RowSingles = self._rows.singles
        return singles[2 * row + SIZE]

    def _draw(self) -> float:
        self._lot = self._lot * 48271 % _MODULUS
        return self._lot * (1 / _MODULUS)


def _row_of(item: Item) -> Int:
    if not item.row:
        raise LookupError("the policy was never given this item")
    return item.row
