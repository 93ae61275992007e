"""`fresh-split`: Abolhassani, Tadrous and Eryilmaz's load splitting, with the rates learned online.

The node whose name sorts first plans the shares and repeats them in its reports. Each node then places
objects by itself, from the shares and the summed rates.

Departures from the paper:
- The number of nodes is given, so objects share the levels that `chain` finds best for it.
- An object that changes too seldom for the smallest share to suit it is held everywhere, on `FreshTimer`'s
  timer. So is every object on a lone node, or while the nodes have no common plan.
- A holder that hears no refresh for much longer than the plan expects fetches for itself.
"""

import itertools
import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import msgspec
import numpy as np

from policies.freshness import chain
from policies.freshness.estimator import ObjectStats
from policies.freshness.model import CostModel, best_miss_share
from policies.freshness.timer import AgeCost, FetchCost, FreshTimer
from policies.freshness.traffic import RateReport
from policies.policy import Action, Host, Item

_LEAST_SHARE = 0.01
"""HAProxy's agent-check takes whole percentages."""
_TOO_STATIC = 4
"""An object goes on the timer when the smallest share would fetch it this many times too often."""
_PATIENCE = 6
"""Mean gaps between refreshes that a holder waits. One gap in 400 is longer by chance."""
_MOST_PLANNED = 4096
_PLANNED_PER_PART = 512
_SHORTEST_EPOCH = 64
_LONGEST_EPOCH = 8192


class FreshSplit(FreshTimer):
    """Sends some requests to nodes without a copy, whose fetches refresh the nodes that have one.

    `split` is `optimal` (Proposition 2), `equal` (Proposition 5), or `popular`: the baseline of
    Definition 1, with equal shares and each object on one node.
    """

    def __init__(
        self,
        host: Host,
        fetch_cost: FetchCost = 1.0,
        age_cost: AgeCost = 0.01,
        split: Literal["optimal", "equal", "popular"] = "optimal",
    ) -> None:
        super().__init__(host, fetch_cost, age_cost)
        self._split = split
        self._nodes = [host.node]
        self._position = 0
        self._shares: list[float] = []
        self._levels: list[float] = []
        """The miss shares on offer, ascending. At level j, the nodes from j on hold it, except the last."""
        self._borders: list[float] = []
        self._changing: dict[int, None] = {}
        """The objects that the next plan is for, least recently fetched first."""
        self._epoch_ends = 0.0

    # Placement.

    def _place(self, key: int, record: ObjectStats, now: float) -> tuple[bool, float]:
        """Whether this node should hold the object, and its miss share: 0 if it is on the timer."""
        if not self._shares:
            return True, 0.0
        nodes = len(self._nodes)
        if self._split == "popular":
            return key % nodes == self._position, 1 - 1 / nodes
        best = self._best_miss_share(key, record, now)
        if best * _TOO_STATIC < self._levels[0]:
            return True, 0.0
        level = bisect_left(self._borders, best)
        return level <= self._position < nodes - 1, self._levels[level]

    def _best_miss_share(self, key: int, record: ObjectStats, now: float) -> float:
        traffic = self.traffic
        if not traffic.changes_at_all(key, record):
            return 0.0
        return best_miss_share(
            traffic.request_rate(key, record, now), traffic.update_rate(key, record), self.prices
        )

    def _observe(self, item: Item, now: float) -> ObjectStats:
        record = super()._observe(item, now)
        self._plan_for(item.key, record)
        return record

    def _restored(self, keys: list[int]) -> None:
        for key in keys:
            if (record := self.traffic.history.get(key)) is not None:
                self._plan_for(key, record)

    def _plan_for(self, key: int, record: ObjectStats) -> None:
        if record.shape and record.requests > 2:
            changing = self._changing
            changing.pop(key, None)
            changing[key] = None
            if len(changing) > _MOST_PLANNED:
                self._changing = dict.fromkeys(itertools.islice(changing, _MOST_PLANNED // 4, None))

    def admit(self, item: Item, now: float) -> bool:
        return super().admit(item, now) and self._place(item.key, self.traffic.record(item.key, now), now)[0]

    def _period(self, item: Item, request_rate: float, now: float) -> float:
        held, miss_share = self._place(item.key, item.state, now)
        if not held:
            self.host.set_timer(item.key, now)
            return 0.0
        if miss_share and request_rate:
            return _PATIENCE / (request_rate * miss_share)
        return super()._period(item, request_rate, now)

    def on_timer(self, key: int, now: float) -> Action | None:
        if key < 0:
            return super().on_timer(key, now)
        item = self.host.get(key)
        return None if item is None or self._place(key, item.state, now)[0] else Action.EVICT

    def _worth(self, item: Item, record: ObjectStats, now: float) -> float:
        if self._split == "popular":
            return self.traffic.request_rate(item.key, record, now)
        return super()._worth(item, record, now) if self._place(item.key, record, now)[0] else 0.0

    def load_share(self) -> float | None:
        if len(self._nodes) == 1:
            return None
        return self._shares[self._position] if self._shares else 1 / len(self._nodes)

    # Agreement.

    @property
    def _leads(self) -> bool:
        return self._split == "optimal" and self._position == 0 and len(self._nodes) > 1

    def _follow(self, shares: list[float]) -> None:
        if shares == self._shares:
            return
        self._shares = shares
        self._levels = list(itertools.accumulate(shares[-1:] + shares[:-1]))
        self._borders = [math.sqrt(low * high) for low, high in itertools.pairwise(self._levels)]
        self._plan += 1

    def on_peers(self, now: float) -> None:
        nodes = sorted({self.host.node, *self.host.peers})
        if nodes == self._nodes:
            return
        super().on_peers(now)
        self._nodes, self._position = nodes, nodes.index(self.host.node)
        self._follow([1 / len(nodes)] * len(nodes) if self._split != "optimal" and len(nodes) > 1 else [])
        self._plan += 1
        if self._leads:
            self._ask_for_plan(now)

    def _ask_for_plan(self, now: float) -> None:
        length = min(max(self.traffic.settled_for / 4, _SHORTEST_EPOCH), _LONGEST_EPOCH)
        self._epoch_ends = self.traffic.seen + length
        self.host.plan_at(now)

    def _end_round(self, now: float) -> None:
        super()._end_round(now)
        if self._leads and self.traffic.seen >= self._epoch_ends:
            self._ask_for_plan(now)

    def _report(self) -> None:
        if not (self._leads and self._shares):
            return super()._report()
        report = msgspec.structs.replace(self.traffic.take_report(), nodes=self._nodes, shares=self._shares)
        return self.host.send(msgspec.to_builtins(report))

    def _take_report(self, peer: str, report: RateReport, now: float) -> None:
        super()._take_report(peer, report, now)
        if self._split != "optimal" or peer != self._nodes[0] or len(self._nodes) == 1:
            return
        whole = len(report.shares) == len(self._nodes) and math.isclose(sum(report.shares), 1)
        self._follow(report.shares if whole and report.nodes == self._nodes else [])

    # Planning.

    def snapshot(self, now: float) -> Iterator[Any]:
        traffic = self.traffic
        yield self._nodes, self.prices
        if traffic.known:
            yield list(traffic.known.values())
        keys = [key for key in self._changing if key not in traffic.known]
        for start in range(0, len(keys), _PLANNED_PER_PART):
            yield [
                (traffic.request_rate(key, record, now), traffic.update_rate(key, record))
                for key in keys[start : start + _PLANNED_PER_PART]
                if (record := traffic.history.get(key)) is not None
            ]

    @staticmethod
    def solve(snapshot: Sequence[Any]) -> Iterable[Any]:
        (nodes, prices), *parts = snapshot
        request_rates, update_rates = np.array([row for part in parts for row in part]).reshape(-1, 2).T
        catalogue = CostModel.of(request_rates, update_rates, prices)
        least = min(_LEAST_SHARE, 0.5 / len(nodes))
        catalogue = catalogue[catalogue.best_miss_shares() * _TOO_STATIC >= least]
        return [(nodes, chain.best_shares(catalogue, len(nodes), least))]

    def adopt(self, part: Any, now: float) -> None:
        nodes, shares = part
        if self._leads and list(nodes) == self._nodes:
            self._follow(list(shares))
            self._report()

    def explain(self, key: int, now: float) -> dict[str, float | int | str | bool]:
        facts = super().explain(key, now)
        if (record := self.traffic.history.get(key)) is not None:
            facts["belongs_here"], miss_share = self._place(key, record, now)
            if miss_share:
                facts.pop("refresh_period", None)
                facts["cached_share"] = max(1 - miss_share, 0.0)
        return facts
