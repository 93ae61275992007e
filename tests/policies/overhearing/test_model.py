"""The closed forms, against independently computed values and against simulation."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from edged.lab.papers.overhearing import bench
from edged.lab.papers.overhearing.bench import ITEMS
from policies.overhearing import model
from policies.overhearing.model import Catalogue


def digits(value):
    return pytest.approx(value, abs=5.1e-5)


def test_caching_only_and_the_bound():
    assert bench.caching_only(ITEMS, 50).hit_ratio == digits(0.4213)
    assert model.upper_bound(ITEMS, 50).hit_ratio == digits(0.5258)


@pytest.mark.parametrize(
    ("total_rate", "optimum", "overhearing_only"),
    [
        (0.1, 0.4259, 0.1449),
        (0.5, 0.4418, 0.3421),
        (1, 0.4573, 0.4240),
        (2, 0.4780, 0.4740),
        (5, 0.5031, 0.5031),
        (20, 0.5197, 0.5197),
    ],
)
def test_time_driven_optimum_by_broadcast_rate(total_rate, optimum, overhearing_only):
    rates = total_rate * ITEMS.request_rate
    assert model.time_driven(ITEMS, rates, 50).hit_ratio == digits(optimum)
    assert model.time_driven(ITEMS, rates, 50, keep=False).hit_ratio == digits(overhearing_only)


@pytest.mark.parametrize(("capacity", "expected"), [(10, 0.2567), (200, 0.6936), (500, 0.8891)])
def test_time_driven_optimum_by_capacity(capacity, expected):
    optimum = model.time_driven(ITEMS, ITEMS.request_rate, capacity)
    assert optimum.hit_ratio == digits(expected)
    assert optimum.rules.occupancy.sum() == pytest.approx(capacity)


def test_without_broadcasts_the_most_popular_are_kept():
    optimum = model.time_driven(ITEMS, np.zeros(1000), 50)
    assert optimum.hit_ratio == digits(0.4213)
    assert np.flatnonzero(optimum.rules.keep > 0.5).tolist() == list(range(50))


def test_space_to_spare_is_free():
    optimum = model.time_driven(ITEMS, ITEMS.request_rate, 1000)
    assert (optimum.price, optimum.hit_ratio) == (0, 1)


@pytest.mark.parametrize(
    ("hold", "deaf"), [(0, 0), (0.5, 1), (0.5, 3), (2.5, 4), (2.5, math.inf), (math.inf, math.inf)]
)
def test_theorem_1_matches_drawn_cycles(hold, deaf):
    random = np.random.default_rng(0)
    gaps = 2 + random.exponential(1 / 0.7, 200_000)
    overheard = deaf + random.exponential(1 / 0.4, 200_000)
    held = np.minimum(gaps, hold) + np.maximum(gaps - overheard, 0)
    hit_ratio, occupancy = model.timed(Catalogue(np.array([2.0]), np.array([0.7])), 0.4, hold, deaf)
    assert hit_ratio[0] == pytest.approx(np.mean((gaps < hold) | (gaps > overheard)), abs=0.005)
    assert occupancy[0] == pytest.approx(held.sum() / gaps.sum(), abs=0.005)


@pytest.mark.parametrize("by_bytes", [False, True])
def test_water_filling_matches_a_linear_program_over_all_timers(by_bytes):
    random = np.random.default_rng(1)
    off, rate, heard, size = random.uniform(0.2, 3, (4, 8))
    items = Catalogue(off, rate, size, size if by_bytes else 1.0)
    grid = [*np.linspace(0, 4, 60), math.inf]
    results = np.array(
        [model.timed(items, heard, hold, deaf) for hold in grid for deaf in grid if hold <= deaf]
    )
    popularity = items.reward / items.mean_gap / np.sum(items.reward / items.mean_gap)
    best = linprog(
        -(results[:, 0] * popularity).ravel(),
        A_ub=[(results[:, 1] * size).ravel()],
        b_ub=[6],
        A_eq=np.tile(np.eye(8), len(results)),
        b_eq=np.ones(8),
    )
    assert 0 <= model.time_driven(items, heard, 6).hit_ratio + best.fun + 1e-7 < 1e-3


@pytest.mark.parametrize("heard", [0, 0.01, 3])
def test_one_items_rule_follows_from_the_price(heard):
    early = model.head_start(0.5, heard, 0.2)
    assert model.early_worth(0.5, heard, early) == pytest.approx(0.2)
    if heard:
        items = Catalogue(np.array([10.0, 10.0]), np.array([0.5, 0.5]))
        hits, occupancy = model.timed(items, heard, 0, 10 - early + np.array([0, 1e-5]))
        assert np.diff(hits) / np.diff(occupancy) / 12 == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize(("total_rate", "capacity"), [(0.5, 50), (1, 200), (5, 50)])
def test_time_driven_rules_do_in_simulation_what_theory_says(total_rate, capacity):
    optimum = model.time_driven(ITEMS, total_rate * ITEMS.request_rate, capacity)
    station = bench.station(30_000, total_rate, 0)
    outcome = bench.follow(bench.requests(30_000, 4, 0), optimum.rules, broadcasts=station)
    assert outcome.hit_ratio == pytest.approx(optimum.hit_ratio, abs=0.006)
    assert outcome.occupancy == pytest.approx(capacity, rel=0.02)


@pytest.mark.parametrize(
    ("nodes", "duration", "on_average", "refusing"),
    [
        (2, 60_000, 0.439, 0.429),
        (10, 15_000, 0.464, 0.450),
        (50, 4500, 0.488, 0.472),
        (200, 2000, 0.503, 0.485),
    ],
)
def test_event_driven_optimum_by_number_of_caches(nodes, duration, on_average, refusing):
    optimum = model.event_driven(ITEMS, bench.catch_rates(bench.requests(duration, nodes, 1)), 50)
    trace = bench.requests(duration, nodes, 0)
    outcome = bench.follow(trace, optimum.rules)
    assert optimum.hit_ratio == pytest.approx(on_average, abs=0.01)
    assert outcome.hit_ratio == pytest.approx(optimum.hit_ratio, abs=0.01)
    assert outcome.occupancy == pytest.approx(50, rel=0.03)
    assert bench.follow(trace, optimum.rules, capacity=50).hit_ratio == pytest.approx(refusing, abs=0.01)


@pytest.mark.parametrize("nodes", [1, 3, 20])
def test_the_prior_catch_rate_is_near_the_measured_one(nodes):
    items = Catalogue(np.ones(1), np.ones(1))
    measured = bench.catch_rates(bench.requests(3000, nodes, 0, items), items)[0]
    assert model.fleet_catch_rate(1, 1, nodes - 1) == pytest.approx(measured, abs=0.06)
