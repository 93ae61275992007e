"""The work behind the hooks of `Hazard`. Unlike a `Policy`, this class compiles to C attributes and calls."""

import math
from collections.abc import Iterable, Mapping
from random import Random
from typing import Any, Final

from edged_compiled import Int
from policies.cache import Cache
from policies.hazard import examples, saved
from policies.hazard.appraiser import Appraiser
from policies.hazard.curve import Curve, chance_of_request
from policies.hazard.examples import Examples
from policies.hazard.history import EvictedHistory
from policies.hazard.ranking import Ranking, Resident
from policies.hazard.record import LAYOUT, UNKNOWN, Fields
from policies.hazard.scans import Scans
from policies.policy import Item, Objective, Source

SEED = 0
"""Its lots are its own, so that a node, its what-if and a replay of its log decide alike."""
_MODULUS: Final = 2**31 - 1
_OVERHEARD = Source.OVERHEARD
_SWEPT: Final = 4.0
_MOST_DISPLACED: Final = 6.0
"""A newcomer moves the sweep on by so many objects, and as many again for each that it would displace."""
_SWEPT_ON_EXPIRY: Final = 64.0
_YOUNG: Final = 200
_RESCALED_EVERY: Final = 8
"""In newcomers. Until there have been so many, each one fits the turnover to the cache."""
_MOST_REVIEWS: Final = 256
"""For one victim."""
_OVERHEARD_WEIGHT: Final = 0.25
"""How much an overheard newcomer counts toward sweeping, watching and learning."""
_EXAMPLE_SPAN: Final = 64
"""The turnovers that the examples should cover."""
_LESSONS: Final = 1.25
_EARLY_LESSONS: Final = 6.0
_EARLY_STEPS: Final = 200.0
"""For each newcomer, so many examples are learned from; and more until the curve has taken so many steps."""
_MOST_STRETCH: Final = 4.0
"""When bytes count, a few large objects fill the cache, and their number makes too short a turnover."""
_FILLED: Final = 0.9
"""Until the newcomers come to this share of the capacity, most keys are unknown, and that is no scan."""
_GROWN_FILLS: Final = 3.0
"""Under `balanced`, a cache is young until its newcomers could have filled it so many times."""
_MOST_FILLED: Final = 0.25
"""By one newcomer."""
_NEWCOMER_BONUS: Final = 1.3
_WASTE: Final = 3.0
"""A victim that frees a share of the cache beyond the need counts as worth this much more for that share."""


class Decisions:
    """A hit only updates a record. Each newcomer pays for a little sweeping and learning.

    A scan says nothing about the other keys. So its own keys neither move the clock nor are learned from,
    and each further one is worth less.
    """

    def __init__(self, host: Cache) -> None:
        self._host = host
        random = Random(SEED)
        self._history = EvictedHistory()
        self._curve = Curve(random)
        self._examples = Examples()
        self._appraiser = Appraiser(host, self._history, self._curve)
        self._ranking = Ranking()
        self._scans = Scans()
        self._by_bytes: bool = host.objective is Objective.BYTES or host.prices.balanced
        self._lot: Int = random.randrange(1, _MODULUS)
        self._newcomers: Int = 0
        self._objects = self._lessons = self._until_watch = 0.0
        self._unknown_at = 0.0
        self._fills: float = 0.0 if host.prices.balanced else _GROWN_FILLS
        """The newcomers' bytes, in capacities."""
        self._next_due_time = math.inf
        self._missed: Int = -1
        """The key of the latest miss, until it is valued."""
        self._missed_record = b""
        self._scanning = False
        """Whether that key is part of a scan."""
        self._newcomer: Item | None = None
        self._candidate: Resident | None = None
        self._chosen: list[Resident] = []
        self._refused: Int = 0

    def on_hit(self, item: Item) -> None:
        resident: Resident = item.state
        resident.record = self._history.requested(resident.record, self._host.client)
        resident.changed = True
        if resident.watched:
            resident.watched = False
            self._examples.requested(resident.key, self._history.clock)

    def on_miss(self, key: int) -> None:
        history: EvictedHistory = self._history
        self._newcomer, self._scanning = None, False
        record: bytes = history.take(key)
        if record is UNKNOWN:
            if self._scans.unknown(history.clock - self._unknown_at) and self._fills >= _FILLED:
                history.clock -= 1
                self._scanning = True
            self._unknown_at = history.clock + 1
        self._missed, self._missed_record = key, history.requested(record, self._host.client)
        history.put(key, self._missed_record)
        if record is not UNKNOWN and key in self._examples.waiting:
            self._examples.requested(key, history.clock)

    def on_overheard(self, item: Item) -> None:
        history, held = self._history, self._host.get(item.key)
        if held is None:
            self._newcomer, self._missed = None, -1
            history.put(item.key, history.overheard(history.take(item.key)))
        else:
            resident: Resident = held.state
            resident.record, resident.changed = history.overheard(resident.record), True

    def on_insert(self, item: Item, now: float) -> None:
        resident: Resident = self._candidate_for(item, now)
        self._history.take(resident.key)
        resident.watched = resident.key in self._examples.waiting
        item.state, self._newcomer = resident, None
        self._objects += 1
        self._next_due_time = min(self._next_due_time, resident.due_time)
        self._ranking.add(resident)

    def on_renew(self, item: Item, now: float) -> None:
        self._review(item.state, now)

    def on_remove(self, item: Item) -> None:
        resident: Resident = item.state
        item.state = None
        self._objects -= 1
        self._ranking.remove(resident)
        self._history.put(resident.key, resident.record)

    def admit(self, item: Item, now: float) -> bool:
        """A fetched object is refused only by `victims`. An overheard one meets its victims here too."""
        overheard: bool = item.source is _OVERHEARD
        if not overheard or self._draw() < _OVERHEARD_WEIGHT:
            self._keep_up(item, now)
        if overheard and self._host.used + item.size > self._host.capacity:
            return bool(self.victims(item, now))
        return True

    def victims(self, newcomer: Item, now: float) -> Iterable[Item]:
        """All the victims, or none if any of them is worth more than the newcomer."""
        host: Cache = self._host
        candidate: Resident = self._candidate_for(newcomer, now)
        size: Int = newcomer.size
        needed: float = host.used + size - host.capacity
        chosen: list[Resident] = self._chosen
        resident: Resident | None
        while needed > 0 and (resident := self._lowest(now)) is not None:
            if not chosen:
                bar: float = self._appraiser.bar or resident.value
                self._appraiser.bar = bar + 0.1 * (min(resident.value, 4 * bar) - bar)
            waste: float = max(0.0, resident.size - needed) / host.capacity
            if resident.value * (1 + _WASTE * waste) > candidate.value * _NEWCOMER_BONUS:
                break
            needed -= resident.size
            self._ranking.lift(resident)
            chosen.append(resident)
        if not chosen:
            self._refused += 1
            return ()
        items: list[Any] = []
        while chosen:
            resident = chosen.pop()
            self._ranking.place(resident)
            if needed <= 0:
                items.append(host.get(resident.key))
        self._refused += needed > 0
        items.reverse()
        return items

    def save(self) -> Iterable[Any]:
        return saved.parts(self._host, self._history, self._curve, self._examples, self._appraiser)

    def restore(self, part: Any, version: int) -> None:
        prices = self._host.prices
        saved.restore(part, version, self._history, self._curve, self._examples, self._appraiser, prices)
        self._unknown_at, self._newcomers = self._history.clock, int(min(self._history.clock, _YOUNG))

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        history, item = self._history, self._host.get(key)
        resident = Resident(key, history.get(key), 0.0, 0)
        if item is not None:
            resident = Resident(key, item.state.record, item.state.size, item.state.content_type)
        fields = Fields(*LAYOUT.unpack(resident.record))
        if not (fields.lasting or fields.heard):
            return {"known": False}
        if item is None:
            self._appraiser.predict(resident.record, 0.0, 0)
        else:
            self._appraiser.appraise(resident, item, now)
        horizon, chance = chance_of_request(self._curve.hazards)
        facts: dict[str, float | int | str | bool] = {
            "known": True,
            "requests": round(fields.lasting, 2),
            "broadcasts": round(fields.heard, 2),
            "idle_requests": round(history.clock - fields.updated_at + fields.idle),
            "request_chance": chance,
            "within_requests": round(horizon * history.turnover),
        }
        if item is not None:
            facts["value"] = resident.value * history.turnover
        if (lowest := self._ranking.lowest()) is not None:
            facts["lowest_value"] = lowest.value * history.turnover
        return facts

    def summary(self) -> Mapping[str, float]:
        return {
            "history_keys": len(self._history.records),
            "learning_steps_total": self._curve.steps,
            "refused_total": self._refused,
        }

    def _candidate_for(self, item: Item, now: float) -> Resident:
        candidate: Resident | None = self._candidate
        if candidate is None or item is not self._newcomer:
            key: Int = item.key
            missed: bool = key == self._missed
            self._missed, self._scanning = -1, self._scanning and missed
            candidate = self._appraiser.resident(
                item, self._missed_record if missed else self._history.get(item.key)
            )
            self._appraiser.appraise(candidate, item, now)
            if self._scanning:
                candidate.value *= self._scans.discount
                candidate.due_time = math.inf
            self._newcomer, self._candidate = item, candidate
        return candidate

    def _keep_up(self, item: Item, now: float) -> None:
        """What each newcomer pays for."""
        host: Cache = self._host
        history: EvictedHistory = self._history
        self._newcomers += 1
        self._newcomer = None
        if self._fills < _GROWN_FILLS:
            self._grow(item.size)
        if host.used and (self._newcomers < _YOUNG or self._newcomers % _RESCALED_EVERY == 0):
            self._rescale()
            self._appraiser.time_requests(now)
        candidate: Resident = self._candidate_for(item, now)
        span: float = min(history.clock, _EXAMPLE_SPAN * history.turnover)
        chance: float = 0.0 if self._scanning else examples.MOST / max(examples.MOST, span)
        if self._draw() < 0.5 * chance * self._emphasis(candidate):
            self._watch(candidate)
        count: float = _SWEPT * (1 + min(_MOST_DISPLACED, candidate.size * self._objects / (host.used + 1)))
        if now >= self._next_due_time:
            count, self._next_due_time = _SWEPT_ON_EXPIRY, math.inf
        self._sweep(int(min(count, self._objects)), 0.5 * chance / _SWEPT, now)
        if self._examples.added >= examples.FEWEST:
            early: float = _EARLY_LESSONS * _EARLY_STEPS / (_EARLY_STEPS + self._curve.steps)
            self._lessons += math.sqrt(chance) * (_LESSONS + early)
            while self._lessons >= 1:
                self._lessons -= 1
                self._examples.teach(self._curve, self._draw(), history.clock, history.turnover)

    def _grow(self, size: float) -> None:
        """A cache that has just filled knows little of what comes back late, and LRU is then hard to beat."""
        host: Cache = self._host
        self._fills = max(self._fills + min(_MOST_FILLED, size / host.capacity), host.used / host.capacity)
        self._appraiser.youth = max(0.0, min(1.0, (_GROWN_FILLS - self._fills) / (_GROWN_FILLS - 1)))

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
        clock: float = self._history.clock
        while count > 0:
            count -= 1
            resident: Resident = self._ranking.sweep()
            self._until_watch -= chance * self._emphasis(resident)
            if self._until_watch < 0 or clock >= resident.due or now >= resident.due_time:
                self._review(resident, now)
                if self._until_watch < 0:
                    self._until_watch = 2 * self._draw()
                    self._watch(resident)
            self._next_due_time = min(self._next_due_time, resident.due_time)

    def _lowest(self, now: float) -> Resident | None:
        """The least valuable object whose value still holds, or the least of very many that were reviewed."""
        least: Resident | None = None
        reviews: Int = 0
        while reviews < _MOST_REVIEWS:
            reviews += 1
            resident: Resident | None = self._ranking.lowest()
            if resident is None or not (resident.changed or self._history.clock > resident.due):
                return resident
            self._review(resident, now)
            if least is None or resident.value < least.value:
                least = resident
        return least

    def _review(self, resident: Resident, now: float) -> None:
        item = self._host.get(resident.key)
        assert item is not None
        self._appraiser.appraise(resident, item, now)
        self._ranking.lift(resident)
        self._ranking.place(resident)

    def _watch(self, resident: Resident) -> None:
        """It has just been valued."""
        features, resident.watched = self._appraiser.features, True
        self._examples.add(resident.key, features, resident.content_type, self._history.clock, math.inf)

    def _emphasis(self, resident: Resident) -> float:
        """How much more often it is watched when bytes count. The large are few, and decide the result."""
        return math.sqrt(resident.size) / self._appraiser.root_size if self._by_bytes else 1.0

    def _draw(self) -> float:
        self._lot = self._lot * 48271 % _MODULUS
        return self._lot * (1 / _MODULUS)
