"""What the three overhearing policies share: timers, displacement, planning and restarts."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

import msgspec

from policies.cache import PolicyFactory
from policies.overhearing import planning
from policies.overhearing.estimator import Estimator, Known
from policies.overhearing.history import DecayedTotals, KeyHistory, KeyStats
from policies.overhearing.planning import PricePlan
from policies.policy import Action, Host, Item, Objective, Policy, Removal, Source
from policies.shards import MASK

_FIRST_PLAN = 128
_PLAN_EVERY = (2048, 65536)
"""Requests between plans, once warm: the least while the price moves, growing while it holds."""
_DRAWS = 8
_KEPT_CANDIDATES = 5


class Overhearing(Policy):
    """After each request, an item is kept, or evicted and ignored on the air until its deaf period ends.

    The paper fills the cache on average, and refuses what does not fit. Here the limit is hard, so a
    newcomer displaces items that are worth less just now, and eviction waits while there is room to spare.
    That also settles the item at the water level, which the paper keeps at random.
    """

    trusts_peers: ClassVar[bool] = True
    """Whether what peers fetch is evidence of what this node will be asked for."""
    metrics: ClassVar[Mapping[str, str]] = {
        "tracked_keys": "Keys with a history, cached or not.",
        "off_share": "The typical off period, as a share of the gap between requests for an object.",
        "space_price": "Hits per second that a byte must earn (bytes served, under the objective bytes).",
        "active_evictions_total": "Objects evicted because their off period began.",
        "deaf_refusals_total": "Broadcasts ignored because the object's deaf timer was running.",
        "plans_total": "Plans adopted.",
    }

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._history = KeyHistory(host, trust_peers=self.trusts_peers)
        self._estimator = Estimator(host, self._history)
        self._shards = self._history.shards
        self._by_bytes = host.objective is Objective.BYTES
        self._plan = PricePlan()
        self._plan_every = self._until_plan = _FIRST_PLAN
        self._deaf_items: deque[KeyStats] = deque(maxlen=4096)
        self._eviction_candidates: list[KeyStats] = []
        self._evictions = self._refusals = self._plans = 0

    @classmethod
    def knowing(cls, known: Mapping[int, Known]) -> PolicyFactory:
        """The policy with these keys' parameters given instead of estimated."""

        def make(host: Host) -> Policy:
            policy = cls(host)
            policy._estimator.supply(known)
            return policy

        return make

    def _early_worth(self, record: KeyStats, early: float) -> float:
        """Hits gained per second held, by holding an item `early` seconds before it wakes."""
        raise NotImplementedError

    def _deaf_period(self, record: KeyStats, price: float) -> float:
        """ω for an item whose β is above the price, which is positive. Zero keeps it."""
        raise NotImplementedError

    def on_hit(self, item: Item, now: float) -> None:
        record = item.state
        self._requested(record, now)
        if record.deaf_period:
            self._release(item, now)

    def on_miss(self, key: int, now: float) -> None:
        self._requested(self._history.record(key), now)

    def on_overheard(self, item: Item, now: float) -> None:
        self._history.overheard(item.key, item.size, now)

    def on_insert(self, item: Item, now: float) -> None:
        record = item.state = self._history.record(item.key)
        record.size = item.size
        self._history.enter(record)
        if now - record.requested_at < record.deaf_period:
            self._deaf_items.append(record)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        self._history.leave(item.state)

    def admit(self, item: Item, now: float) -> bool:
        host, key = self.host, item.key
        record = self._shards[key & MASK].get(key) or self._history.record(key)
        if record.size != item.size:
            # A rule depends on the size, which a miss does not tell.
            record.size = item.size
            self._choose_rule(record)
        if host.used + 2 * item.size <= host.capacity:
            return True
        if item.source is not Source.OVERHEARD:
            return not record.deaf_period
        if now - record.requested_at < record.deaf_period:
            self._refusals += 1
            return False
        return self._estimator.request_rate(record, now) >= self._price(record)

    def on_timer(self, key: int, now: float) -> Action | None:
        host, record = self.host, self._history.record(key)
        if host.used + record.size > host.capacity and now - record.requested_at < record.deaf_period:
            self._evictions += 1
            return Action.EVICT
        self._deaf_items.append(record)
        return None

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        history = self._history
        arriving = history.record(newcomer.key)
        arriving.size = newcomer.size
        bar, left = self._worth(arriving, now), len(history.cached)
        while left:
            record = self._deaf_item(left, now) or self._least_worth(left, now)
            victim = self.host.get(record.key)
            if victim is None or self._worth(record, now) > bar:
                return
            left -= 1
            history.move(record, left)
            yield victim

    def _deaf_item(self, left: int, now: float) -> KeyStats | None:
        """An item that would be gone already, had its room been needed, among the first `left` slots."""
        while self._deaf_items:
            record = self._deaf_items.pop()
            if 0 <= record.slot < left and now - record.requested_at < record.deaf_period:
                return record
        return None

    def _least_worth(self, left: int, now: float) -> KeyStats:
        """The worst of a few drawn from the first `left` slots, and of the worst from earlier draws."""
        history, random, worth = self._history, self.host.random.random, self._worth
        slots = {record.slot for record in self._eviction_candidates if 0 <= record.slot < left}
        slots.update([int(random() * left) for _ in range(_DRAWS)])
        records = [history.record(history.cached[slot]) for slot in slots]
        records.sort(key=lambda record: worth(record, now))
        self._eviction_candidates = records[:_KEPT_CANDIDATES]
        return records[0]

    def _requested(self, record: KeyStats, now: float) -> None:
        self._estimator.requested(record, now)
        if record.off_period:
            self._choose_rule(record)
        self._until_plan -= 1
        if self._until_plan <= 0:
            self._plan_every = min(self._plan_every * 3 // 2, _PLAN_EVERY[1])
            self._until_plan = self._plan_every
            self.host.plan_at(now)

    def _choose_rule(self, record: KeyStats) -> None:
        price = self._price(record)
        if not (price and record.off_period):
            record.deaf_period = 0.0
        elif record.request_rate <= price:
            record.deaf_period = math.inf
        else:
            record.deaf_period = self._deaf_period(record, price)

    def _release(self, item: Item, now: float) -> None:
        if self.host.used + item.size > self.host.capacity:
            self.host.set_timer(item.key, now)
        else:
            self._deaf_items.append(item.state)

    def _price(self, record: KeyStats) -> float:
        """The hits per second that this item must earn."""
        return self._plan.price * self._history.pace * (1 if self._by_bytes else record.size)

    def _worth(self, record: KeyStats, now: float) -> float:
        """What holding the item earns just now, per byte."""
        early = record.requested_at + record.off_period - now
        if early > 0 and record.off_period:
            rate = self._early_worth(record, early)
        else:
            rate = self._estimator.request_rate(record, now)
        return rate if self._by_bytes else rate / (record.size or 1)

    def snapshot(self, now: float) -> Iterable[Any]:
        rate = self._estimator.request_rate
        return planning.snapshot(self.host, self._history, lambda record: rate(record, now))

    def adopt(self, part: PricePlan, now: float) -> None:
        if abs(part.price - self._plan.price) > 0.1 * part.price:
            self._plan_every = min(self._plan_every, max(_PLAN_EVERY[0], self._plan_every // 3))
            self._until_plan = min(self._until_plan, self._plan_every)
        self._plan = part
        self._estimator.off_share = part.off_share
        self._plans += 1

    def save(self) -> Iterator[Any]:
        yield {"plan": list(self._plan), "totals": msgspec.to_builtins(self._history.totals)}
        yield from self._history.save()

    def restore(self, part: Any, version: int, now: float) -> None:
        if version != self.state_version:
            return
        if isinstance(part, bytes):
            self._history.restore(part)
            return
        self._plan = msgspec.convert(part["plan"], PricePlan)
        self._history.resume(msgspec.convert(part["totals"], DecayedTotals))
        self._estimator.off_share = self._plan.off_share
        self._estimator.resumed_at = now

    def explain(self, key: int, now: float) -> Mapping[str, float | int | str | bool]:
        record = self._history.get(key)
        if record is None:
            return {}
        facts: dict[str, float | int | str | bool] = {
            "gaps_seen": record.gaps.count if record.gaps else 0,
            "off_period": record.off_period,
            "request_rate": self._estimator.request_rate(record, now),
            "broadcast_rate": self._history.broadcast_rate(record),
            "required_rate": self._price(record),
        }
        if not record.off_period:
            return facts | {"rule": "popularity"}
        facts["catch_rate"] = record.catch_rate
        if record.deaf_period in (0, math.inf):
            return facts | {"rule": "ignore" if record.deaf_period else "keep"}
        deaf_for = max(0.0, record.requested_at + record.deaf_period - now)
        return facts | {"rule": "overhear", "deaf_period": record.deaf_period, "deaf_for": deaf_for}

    def summary(self) -> Mapping[str, float]:
        return {
            "tracked_keys": len(self._history.keys),
            "off_share": self._plan.off_share,
            "space_price": self._plan.price * self._history.pace,
            "active_evictions_total": self._evictions,
            "deaf_refusals_total": self._refusals,
            "plans_total": self._plans,
        }
