"""The closed forms and optimal policies of Quan, Eryilmaz and Shroff (2024), over arrays of items.

After a request, an item is silent for its off period (s), then requested at a rate (β). A cache holds it
for a while (τ), ignores its broadcasts during a deaf period (ω), then stores it when it is overheard.

Each optimum is found by water-filling. Given a price, the hits per second that a unit of space must earn,
every item has a best rule in closed form; the price is lowered until the cache is full on average.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Catalogue:
    """The items to cache, as arrays with one value per item."""

    off_period: Floats
    """s"""
    request_rate: Floats
    """β, positive."""
    size: Floats | float = 1.0
    reward: Floats | float = 1.0
    """What a hit is worth."""

    @property
    def mean_gap(self) -> Floats:
        """E[X]"""
        return self.off_period + 1 / self.request_rate

    def overall(self, hit_ratios: Floats) -> float:
        """The items' hit ratios, weighted by their popularity (2)."""
        return float(np.average(hit_ratios, weights=self.reward / self.mean_gap))


class Rules(NamedTuple):
    """What to do with each item after a request for it, and the result."""

    keep: Floats
    """q, the chance of holding it until the next request. Otherwise it is evicted at once."""
    deaf_period: Floats
    """ω, when it is evicted."""
    hit_ratio: Floats
    occupancy: Floats
    """The share of the time that it is cached."""


class Optimum(NamedTuple):
    rules: Rules
    price: float
    """The water level: reward per second, per unit of size. Zero if there is space to spare."""
    hit_ratio: float


def timed(
    items: Catalogue, broadcast_rate: Floats | float, hold: Floats | float, deaf_period: Floats | float
) -> tuple[Floats, Floats]:
    """Theorem 1: hit ratios and occupancies for τ = `hold` ≤ ω, under Poisson broadcasts of rate λ.

    The paper's first two cases leave the time held before eviction out of the occupancy. It is counted here.
    """
    off_period, rate, heard = items.off_period, items.request_rate, np.asarray(broadcast_rate, dtype=float)
    early = np.maximum(off_period - deaf_period, 0)
    caught_early = -np.expm1(-heard * early)
    caught_late = heard / (heard + rate) * np.exp(-rate * np.maximum(deaf_period - off_period, 0))
    hit_ratio = (
        -np.expm1(-rate * np.maximum(hold - off_period, 0)) + caught_early + (1 - caught_early) * caught_late
    )
    unheard = np.divide(caught_early, heard, out=early.copy(), where=heard > 0)
    held = np.minimum(hold, off_period) + early - unheard + hit_ratio / rate
    return hit_ratio, held / items.mean_gap


def early_worth(request_rate: float, broadcast_rate: float, early: float) -> float:
    """The slope of Theorem 1: hits gained per second held, by storing an item `early` before it wakes."""
    expected = min(broadcast_rate * early, 500.0)
    wait = math.expm1(expected) / broadcast_rate if expected > 0 else early
    return request_rate / (math.exp(expected) + request_rate * wait)


def head_start(request_rate: float, broadcast_rate: float, price: float) -> float:
    """s − ω: how early `early_worth` reaches a positive price."""
    if broadcast_rate <= 0:
        return 1 / price - 1 / request_rate
    return (math.log1p(broadcast_rate / price) - math.log1p(broadcast_rate / request_rate)) / broadcast_rate


def fleet_catch_rate(request_rate: float, off_period: float, peers: float) -> float:
    """About the hit ratio of "overhear after s", if `peers` like this node follow the same rule.

    Not in the paper. Taking their misses as Poisson gives h = λ/(λ + β), with λ = peers·(1 − h)/E[X]. But
    one broadcast serves all who are awake, which spaces the misses out: in a large fleet, λ gains π/2.
    """
    return 1 - 2 / (1 + math.sqrt(1 + 2 * math.pi * peers / (1 + request_rate * off_period)))


def time_driven(items: Catalogue, broadcast_rate: Floats, capacity: float, *, keep: bool = True) -> Optimum:
    """π^T (§III-C). Without `keep`, the optimal overhearing-only policy."""
    off_period, rate = items.off_period, items.request_rate
    heard = np.maximum(broadcast_rate, 1e-12 * rate)

    def best(price: Floats) -> Rules:
        deaf = off_period - (np.log1p(heard / price) - np.log1p(heard / rate)) / heard
        kept = (deaf < 0) & keep
        deaf = np.where(rate > price, np.maximum(deaf, 0), np.inf)
        return _rules(kept, deaf, *timed(items, heard, 0.0, deaf))

    return _fill(items, best, capacity)


def event_driven(items: Catalogue, catch_rate: Floats, capacity: float, *, keep: bool = True) -> Optimum:
    """π^E (§IV-B). Without `keep`, the optimal overhearing-only policy.

    `catch_rate` is the measured hit ratio of "overhear after s". By Lemma 2 it is βs + 1 times the
    occupancy that the paper measures.
    """
    off_period, rate = items.off_period, items.request_rate
    missed = 1 - catch_rate

    def best(price: Floats) -> Rules:
        wanted = rate > price
        kept = wanted & (missed >= price * (off_period + missed / rate)) & keep
        hit_ratio = catch_rate * wanted
        return _rules(
            kept, np.where(wanted, off_period, np.inf), hit_ratio, hit_ratio / (rate * off_period + 1)
        )

    return _fill(items, best, capacity)


def upper_bound(items: Catalogue, capacity: float) -> Optimum:
    """Lemma 3: every item arrives just as it wakes. Its rules are also those of π^E-O (15)."""
    return event_driven(items, np.ones_like(items.request_rate), capacity, keep=False)


def _rules(kept: NDArray[np.bool_], deaf_period: Floats, hit_ratio: Floats, occupancy: Floats) -> Rules:
    return Rules(
        kept.astype(np.float64), deaf_period, np.where(kept, 1.0, hit_ratio), np.where(kept, 1.0, occupancy)
    )


def _fill(items: Catalogue, best: Callable[[Floats], Rules], capacity: float) -> Optimum:
    """Bisect on the price. `best` takes the hits per second that each item must earn."""
    cost = np.broadcast_to(items.size / items.reward, items.request_rate.shape)

    def space(rules: Rules) -> float:
        return float(np.sum(rules.occupancy * items.size))

    high = 2 * float(np.max(items.request_rate / cost))
    low = high * 1e-60
    more, less = best(low * cost), best(high * cost)
    if space(more) <= capacity:
        return Optimum(more, 0.0, items.overall(more.hit_ratio))
    while high > low * (1 + 1e-9):
        middle = math.sqrt(low) * math.sqrt(high)
        rules = best(middle * cost)
        if space(rules) > capacity:
            low, more = middle, rules
        else:
            high, less = middle, rules
    # Items exactly at the water level share what is left (Theorem 2).
    share = (capacity - space(less)) / (space(more) - space(less))

    def mix(above: Floats, below: Floats) -> Floats:
        return below + share * (above - below)

    later = more.deaf_period - math.log(max(share, 1e-300)) / items.request_rate
    rules = Rules(
        mix(more.keep, less.keep),
        np.where(np.isinf(less.deaf_period) & (more.keep == 0), later, less.deaf_period),
        mix(more.hit_ratio, less.hit_ratio),
        mix(more.occupancy, less.occupancy),
    )
    return Optimum(rules, high, items.overall(rules.hit_ratio))
