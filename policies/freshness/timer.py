"""`fresh-timer`: refetch an object once its copy has aged by the price of a fetch.

This goes past the paper, whose refreshes come at random: evenly spaced ones leave half the age.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar

import msgspec

from policies.freshness.estimator import ObjectStats
from policies.freshness.model import Prices, refresh_period
from policies.freshness.traffic import RateReport, RateTracker
from policies.policy import Action, Host, Item, Objective, Policy, Removal, Source

FetchCost = Annotated[float, msgspec.Meta(ge=1e-12, le=1e12)]
AgeCost = Annotated[float, msgspec.Meta(ge=0, le=1e12)]

_LEAST_RELIABILITY = 0.05
_SAMPLE = 12
_CLOCK_KEY = -1
_CLOCK_SECONDS = 1.0
_AGES_KEPT = 4096
# A probe tells most about λ when it comes about one change after the last fetch, and nothing long after.
_PROBE_FROM = 0.8
_PROBE_UNTIL = 2.5


class FreshTimer(Policy):
    """Holds what saves most per byte, and serves each copy for its own best period."""

    plans_with_peers = True
    metrics: ClassVar[Mapping[str, str]] = {
        "version_age": "Estimated mean number of versions by which recent responses were behind the origin.",
        "fetch_cost_total": "Cost of this node's fetches from the origin.",
        "age_cost_total": "Estimated cost of the outdated versions that this node served.",
        "load_share": "The fraction of the mesh's requests that this node should get.",
    }

    def __init__(self, host: Host, fetch_cost: FetchCost = 1.0, age_cost: AgeCost = 0.01) -> None:
        super().__init__(host)
        self.traffic = RateTracker(host)
        self._prices = Prices(fetch_cost, age_cost)
        self._plan = 0
        """Raised to have every copy's deadline chosen again at its next hit."""
        self._now = 0.0
        """For `save`, which is not told the time. A timer keeps it current while no requests come."""
        self._fetch_cost = 0.0
        self._versions_behind = 0.0
        self._requests = 0
        # The two totals above, less what belongs to recent requests.
        self._old_behind = self._old_requests = 0.0

    def assume(self, rates: Mapping[int, tuple[float, float]]) -> None:
        """Use these request and update rates in place of estimates, as the paper does."""
        self.traffic.known = dict(rates)

    @property
    def prices(self) -> Prices:
        reliability = max(self.host.reliability, _LEAST_RELIABILITY)
        if reliability != self._prices.reliability:
            self._prices = self._prices._replace(reliability=reliability)
        return self._prices

    # Requests.

    def on_hit(self, item: Item, now: float) -> None:
        record: ObjectStats = item.state
        self._count(item.key, record, now)
        record.hits = hits = record.hits + 1
        # At hits 1, 2, 4, 8...: often enough to notice a surge, and seldom enough to cost nothing.
        if not hits & (hits - 1) or record.plan != self._plan or now >= item.fresh_until:
            self._schedule(item, now)
        if now >= item.fresh_until:
            record.awaited = True
        elif now > item.fetched_at:
            self._versions_behind += record.update_rate * (now - item.fetched_at)

    def on_miss(self, key: int, now: float) -> None:
        self._count(key, self.traffic.record(key, now), now)

    def _count(self, key: int, record: ObjectStats, now: float) -> None:
        traffic = self.traffic
        traffic.count(key, record)
        self._requests += 1
        self._now = now
        if traffic.seen >= traffic.round_ends:
            self._end_round(now)

    def _end_round(self, now: float) -> None:
        self.traffic.end_round(now)
        self.host.set_timer(_CLOCK_KEY, now + _CLOCK_SECONDS)
        self._report()
        if self._requests - self._old_requests > _AGES_KEPT:
            self._old_requests += (self._requests - self._old_requests) / 4
            self._old_behind += (self._versions_behind - self._old_behind) / 4

    # The mesh.

    def _report(self) -> None:
        report = self.traffic.take_report()
        if report.counts:
            self.host.send(msgspec.to_builtins(report))

    def on_message(self, peer: str, message: Any, now: float) -> None:
        try:
            report = msgspec.convert(message, RateReport)
        except msgspec.ValidationError:
            return
        self._now = now
        self._take_report(peer, report, now)
        if self.traffic.seen >= self.traffic.round_ends:
            self._end_round(now)

    def _take_report(self, peer: str, report: RateReport, now: float) -> None:
        self.traffic.add_report(peer, report, now)

    def on_peers(self, now: float) -> None:
        self.traffic.on_peers()

    # Copies.

    def _observe(self, item: Item, now: float) -> ObjectStats:
        record = self.traffic.record(item.key, now)
        self.traffic.changes.observe(record, item.version, item.fetched_at)
        return record

    def on_overheard(self, item: Item, now: float) -> None:
        self._observe(item, now)

    def admit(self, item: Item, now: float) -> bool:
        record = self._observe(item, now)
        if item.source is Source.OVERHEARD:
            return record.requests > 1 or self.host.used + item.size <= self.host.capacity
        if item.source in (Source.FETCHED, Source.PREFETCHED):
            self._fetch_cost += self.prices.per_fetch
        return True

    def on_insert(self, item: Item, now: float) -> None:
        record = item.state = self._observe(item, now)
        self.traffic.history.mark(item.key, record, cached=True)
        record.hits, record.awaited = 0, False
        self._schedule(item, now)

    def on_renew(self, item: Item, now: float) -> None:
        record = self._observe(item, now)
        if record.awaited:
            self._fetch_cost += self.prices.per_fetch
        record.hits, record.awaited = 0, False
        self._schedule(item, now)

    def on_remove(self, item: Item, reason: Removal, now: float) -> None:
        record: ObjectStats = item.state
        self.traffic.history.mark(item.key, record, cached=False)
        if reason is Removal.PURGED:
            # A change that comes with a purge is never served stale, so it is no reason to refetch sooner.
            record.seen_at = None

    def _schedule(self, item: Item, now: float) -> None:
        record: ObjectStats = item.state
        record.plan = self._plan
        record.update_rate = self.traffic.update_rate(item.key, record)
        period = self._period(item, self.traffic.request_rate(item.key, record, now), now)
        self.host.serve_until(item, item.fetched_at + period)

    def _period(self, item: Item, request_rate: float, now: float) -> float:
        """How long after its fetch the copy may be served."""
        record: ObjectStats = item.state
        period = refresh_period(request_rate, record.update_rate, self.prices)
        probing = record.needs_probe() and period < math.inf and item.key not in self.traffic.known
        if probing and (now - item.fetched_at) * record.update_rate < _PROBE_UNTIL:
            return min(period, _PROBE_FROM / record.update_rate)
        return period

    # Capacity.

    def _worth(self, item: Item, record: ObjectStats, now: float) -> float:
        """The cost that a copy saves, per byte."""
        request_rate = self.traffic.request_rate(item.key, record, now)
        period = refresh_period(request_rate, self.traffic.update_rate(item.key, record), self.prices)
        # With n = Rτ hits between fetches, the timer saves the fraction n/(n + 2) of the cost of not caching.
        saved = request_rate * (1 - 2 / (request_rate * period + 2)) if request_rate else 0.0
        return saved / max(item.size, 1) if self.host.objective is Objective.REQUESTS else saved

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        bar = self._worth(newcomer, self.traffic.record(newcomer.key, now), now)
        chosen: set[int] = set()
        while len(chosen) < len(self.host):
            keys = self.traffic.history.sample_cached(_SAMPLE + 2 * len(chosen))
            items = [item for key in set(keys) - chosen if (item := self.host.get(key)) is not None]
            ranked = sorted((self._worth(item, item.state, now), item.key, item) for item in items)
            # Each sample gives more victims than the last, so a large newcomer takes few samples.
            for worth, key, item in ranked[: 1 + len(chosen) // 2]:
                if worth > bar:
                    return
                chosen.add(key)
                yield item

    # Restarts and reporting.

    def on_timer(self, key: int, now: float) -> Action | None:
        self._now = now
        self.host.set_timer(_CLOCK_KEY, now + _CLOCK_SECONDS)
        return None

    def save(self) -> Iterable[Any]:
        return self.traffic.save(self._now)

    def restore(self, part: Any, version: int, now: float) -> None:
        self._now = now
        if version == self.state_version:
            self._restored(self.traffic.restore(part, now))
            self.host.set_timer(_CLOCK_KEY, now + _CLOCK_SECONDS)

    def _restored(self, keys: list[int]) -> None:
        """These keys have their saved records again."""

    def explain(self, key: int, now: float) -> dict[str, float | int | str | bool]:
        record = self.traffic.history.get(key)
        if record is None:
            return {}
        request_rate = self.traffic.request_rate(key, record, now)
        update_rate = self.traffic.update_rate(key, record)
        facts: dict[str, float | int | str | bool] = {
            "request_rate": request_rate,
            "update_rate": update_rate,
            "seen_to_change": record.shape > 0,
        }
        period = refresh_period(request_rate, update_rate, self.prices)
        if period < math.inf:
            facts["refresh_period"] = period
        if (item := self.host.get(key)) is not None:
            facts["version_age"] = update_rate * max(now - item.fetched_at, 0.0)
        return facts

    def summary(self) -> Mapping[str, float]:
        recent = max(self._requests - self._old_requests, 1)
        return {
            "version_age": (self._versions_behind - self._old_behind) / recent,
            "fetch_cost_total": self._fetch_cost,
            "age_cost_total": self._prices.age_cost * self._versions_behind,
            "load_share": self.load_share() or 1 / (len(self.host.peers) + 1),
        }
