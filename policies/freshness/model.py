"""The costs of "Optimal Load-Splitting and Distributed-Caching for Dynamic Content over the Wireless Edge".

An item is requested at `request_rate` (R) and changes at `update_rate` (λ). The nodes that do not hold it
get its `miss_share` (1 − q) of the requests. They fetch it, and their broadcasts refresh the holders.
Costs are per unit of time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Prices(NamedTuple):
    fetch_cost: float
    """c_f, the price of one fetch."""
    age_cost: float
    """c_a, the price of serving a copy that is one version behind."""
    reliability: float = 1.0
    """α, the chance that a transmission arrives."""

    @property
    def per_fetch(self) -> float:
        """c_f/α: a fetch, with the attempts that fail."""
        return self.fetch_cost / self.reliability


def refresh_period(request_rate: float, update_rate: float, prices: Prices) -> float:
    """τ: a lone cache does best to fetch on the first request later than this after its last fetch."""
    ageing = prices.age_cost * update_rate
    if ageing <= 0:
        return math.inf
    # (√(1 + 2Rb) − 1)/R, written so that it holds at R = 0.
    break_even = prices.per_fetch / ageing
    if break_even == math.inf:
        return math.inf
    return 2 * break_even / (1 + math.sqrt(1 + 2 * request_rate * break_even))


def best_miss_share(request_rate: float, update_rate: float, prices: Prices) -> float:
    """1 − q of (20), not capped: from 1 up, the item is not worth caching."""
    fetching = prices.per_fetch * request_rate
    return math.sqrt(prices.age_cost * update_rate / fetching) if fetching > 0 else math.inf


@dataclass(frozen=True)
class CostModel:
    """Many items, each reduced to the two numbers that its cost depends on."""

    fetching: Floats
    """c_f R/α: the cost of never caching the item."""
    ageing: Floats
    """c_a λ."""

    @classmethod
    def of(cls, request_rates: Floats, update_rates: Floats, prices: Prices) -> "CostModel":
        """With several user groups, pass their request rates summed (Proposition 2)."""
        return cls(prices.per_fetch * request_rates, prices.age_cost * update_rates)

    def __len__(self) -> int:
        return len(self.fetching)

    def __getitem__(self, chosen: NDArray[np.bool_] | Integers) -> "CostModel":
        return CostModel(self.fetching[chosen], self.ageing[chosen])

    def best_miss_shares(self) -> Floats:
        """1 − q of (20)."""
        best = np.ones(len(self))
        np.divide(np.sqrt(self.ageing), np.sqrt(self.fetching), out=best, where=self.ageing < self.fetching)
        return best

    def costs(self, miss_shares: Floats) -> tuple[float, float]:
        """The fetching and the ageing term of (1). An item that changes and is never fetched costs ∞."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ageing = self.ageing * (1 - miss_shares) / miss_shares
        return float((self.fetching * miss_shares).sum()), float(ageing[self.ageing > 0].sum())

    def timer_cost(self) -> float:
        """Σ c_a λ R τ: one node holds every item, and refreshes each after its `refresh_period`."""
        root = np.sqrt(self.ageing)
        return float((root * (np.sqrt(self.ageing + 2 * self.fetching) - root)).sum())

    def equal_replicas(self, nodes: int) -> Integers:
        """r of (25): on how many of `nodes` equally loaded nodes to hold each item."""
        exact = nodes + 0.5 - np.hypot(0.5, nodes * self.best_miss_shares())
        # Rounding must not put an item that changes on every node, where nothing would refresh it.
        return np.clip(np.floor(exact), 0, nodes - (self.ageing > 0)).astype(np.int64)

    def nearest_levels(self, levels: Floats) -> Integers:
        """For each item, the index of the cheapest of these ascending miss shares.

        Cost is convex in the miss share, and equal at two shares whose geometric mean is the best one.
        """
        borders = np.sqrt(levels[:-1] * levels[1:])
        return np.searchsorted(borders, self.best_miss_shares()).astype(np.int64)

    def merged(self, groups: int) -> "CostModel":
        """At most `groups` + 1 items that stand for those worth caching, by ascending best miss share.

        Items that get the same miss share cost what their sum costs, so merging near neighbours loses little.
        """
        best = self.best_miss_shares()
        cached, best = self[best < 1], best[best < 1]
        distinct = np.unique(best)
        if len(distinct) > groups:
            distinct = np.geomspace(max(distinct[distinct > 0][0], 1e-6), 1, groups)
        group = np.searchsorted(distinct, best)
        fetching = np.bincount(group, cached.fetching).astype(np.float64)
        ageing = np.bincount(group, cached.ageing).astype(np.float64)
        return CostModel(fetching[fetching > 0], ageing[fetching > 0])
