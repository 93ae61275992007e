"""The policies behind a real cache."""

import dataclasses
import math
from array import array

import msgspec
import numpy as np
import pytest

from edged.lab.papers.overhearing import bench
from edged.lab.papers.overhearing.bench import ITEMS
from edged.lab.replay import workloads
from edged.lab.replay.belady import belady
from edged.lab.replay.simulator import Fleet, Simulation
from policies.cache import Cache
from policies.classic.lru import Lru
from policies.overhearing import model
from policies.overhearing.estimator import Known
from policies.overhearing.policy import OverhearEvent, OverhearHetero, OverhearTime
from policies.policy import Item, Objective, Source

ALL = [OverhearTime, OverhearEvent, OverhearHetero]


def request(cache, key, now, size=1):
    hit = cache.request(key, now) is not None
    if not hit:
        cache.offer(Item(key, size), now)
    return hit


def overhear(cache, key, now):
    item = Item(key, 1, Source.OVERHEARD)
    return cache.overhear(item, now) and cache.offer(item, now, admitted=True) is not None


def held(cache):
    return sorted(item.key for item in cache)


@pytest.fixture
def full():
    """A full cache of two, with a plan. Keys 0 to 5 sleep for 100 seconds, and broadcasts are frequent."""
    rates = [0.05, 0.04, 0.03, 0.02, 0.01, 0.001]
    cache = Cache(2, OverhearTime.knowing({key: Known(100, rate, 1) for key, rate in enumerate(rates)}))
    for key in (0, 1, 2, 3, 4, 5):
        overhear(cache, key, 0)
    for part in OverhearTime.solve(list(cache.policy.snapshot(0))):
        cache.policy.adopt(part, 0)
    return cache


def test_a_requested_item_is_evicted_then_ignored_then_overheard(full):
    assert request(full, 0, 10) and held(full) == [0, 1]
    assert [item.key for item in full.advance(10).evicted] == [0]
    facts = full.policy.explain(0, 20)
    assert facts["rule"] == "overhear" and 80 < facts["deaf_period"] < 100
    assert facts["deaf_for"] == pytest.approx(facts["deaf_period"] - 10)
    assert not overhear(full, 0, 9 + facts["deaf_period"])
    assert overhear(full, 0, 11 + facts["deaf_period"])
    assert request(full, 0, 130)
    summary = full.policy.summary()
    assert (summary["active_evictions_total"], summary["deaf_refusals_total"]) == (1, 1)
    assert summary.keys() == OverhearTime.metrics.keys()


def test_eviction_waits_until_the_room_is_needed(full):
    for key in (0, 1):
        request(full, key, 10)
        full.advance(10)
    assert held(full) == [1]
    assert overhear(full, 3, 11) and held(full) == [1, 3]
    assert overhear(full, 2, 12) and held(full) == [2, 3]


def test_a_better_broadcast_displaces_and_a_worse_one_does_not(full):
    request(full, 0, 10)
    full.advance(10)
    assert overhear(full, 2, 11)
    assert not overhear(full, 3, 12) and held(full) == [1, 2]
    assert overhear(full, 0, 120) and held(full) == [0, 1]


def test_impossible_parameters_are_refused():
    with pytest.raises(ValueError, match="key 3 needs a positive request rate"):
        Cache(1, OverhearEvent.knowing({3: Known(1, 0)}))


@pytest.mark.parametrize(("objective", "kept"), [(Objective.REQUESTS, [1, 2]), (Objective.BYTES, [0])])
def test_sizes_count_as_the_objective_says(objective, kept):
    trace = workloads.on_off(2000, request_rates=[0.3, 0.2, 0.2], off_periods=[0, 0, 0])
    known = {0: Known(0, 0.3), 1: Known(0, 0.2), 2: Known(0, 0.2)}
    trace.sizes = array("q", [100, 50, 50])
    simulation = Simulation(trace, OverhearEvent.knowing(known), 100, objective=objective)
    simulation.run()
    assert held(simulation.caches[0]) == kept


def test_a_large_favourite_displaces_many_small_items():
    cache = Cache(300, OverhearEvent, objective=Objective.BYTES)
    for key in range(300):
        request(cache, key, key)
    assert [request(cache, 1000, now, size=300) for now in range(300, 310)][-1]
    assert held(cache) == [1000]


@pytest.mark.parametrize("known", [False, True])
def test_overhear_time_displacing_beats_refusing_and_estimating_costs_little(known):
    policy = OverhearTime.knowing(bench.truth(2)) if known else OverhearTime
    fleet = Fleet(station=bench.station(30_000, 2, 0))
    trace, rules = bench.requests(30_000, 1, 0), model.time_driven(ITEMS, 2 * ITEMS.request_rate, 50).rules
    refusing = bench.follow(trace, rules, capacity=50, broadcasts=fleet.station).hit_ratio
    assert bench.replay(trace, policy, 50, 0, fleet) > refusing - (0 if known else 0.01)


def test_a_lone_node_keeps_the_most_popular():
    trace = bench.requests(30_000, 1, 0)
    for policy in (OverhearTime, OverhearEvent):
        assert bench.replay(trace, policy, 50, 0) == pytest.approx(0.4213, abs=0.012)


@pytest.mark.parametrize("policy", ALL)
def test_with_many_users_it_keeps_the_most_popular(policy):
    best = workloads.popularity(1000, 0.8)[:50].sum()
    assert bench.replay(workloads.zipf(15_000, 1000), policy, 50, 0) > best - 0.025


def test_passing_fashions_are_followed_at_least_as_well_as_by_lru():
    trace = workloads.shot_noise(15_000, 200, lifespan=500)
    assert bench.replay(trace, OverhearEvent, 40, 0) > bench.replay(trace, Lru, 40, 0)


def test_overhear_hetero_learns_each_nodes_own_tastes():
    shares = workloads.popularity(200, 0.8)
    rates = np.array([shares if node % 2 else shares[::-1] for node in range(10)])
    trace = workloads.on_off(3000, clients=10, request_rates=rates)
    simulation = Simulation(trace, OverhearHetero, 15, fleet=Fleet(10, overhear=True))
    assert simulation.run().hit_ratio > 1.5 * Simulation(trace, Lru, 15, fleet=Fleet(10)).run().hit_ratio
    for cache, liked in zip(simulation.caches[:2], (197, 2), strict=True):
        facts = cache.policy.explain(liked, 3000)
        assert facts["off_period"] == pytest.approx(1 / shares[2], rel=0.15)
        assert cache.policy.explain(199 - liked, 3000)["request_rate"] < facts["request_rate"] / 5
        rules = [cache.policy.explain(key, 3000) for key in range(200)]
        listening = [rule for rule in rules if rule.get("rule") == "overhear"]
        assert listening and all(rule["deaf_period"] == rule["off_period"] for rule in listening)


class Late(OverhearEvent):
    """Adopts each plan 500 time units after it was made, and loses every other one."""

    lose = True

    def adopt(self, part, now):
        self.lose = not self.lose
        if not self.lose:
            self.pending = part
            self.host.set_timer(-1, now + 500)

    def on_timer(self, key, now):
        return super().adopt(self.pending, now) if key < 0 else super().on_timer(key, now)


def test_jitter_and_late_plans_on_a_fast_clock_cost_little():
    trace, fleet = bench.requests(6000, 4, 0), Fleet(4, overhear=True)
    times = np.asarray(trace.times) + np.random.default_rng(0).exponential(3, len(trace))
    shaken = workloads.from_columns(times, trace.keys, 1000, trace.clients)
    fast = dataclasses.replace(trace, times=array("d", (1.8e9 + 0.002 * now for now in trace.times)))
    steady = Simulation(trace, OverhearEvent, 50, fleet=fleet).run().hit_ratio
    assert Simulation(shaken, Late, 50, fleet=fleet).run().hit_ratio == pytest.approx(steady, abs=0.01)
    assert Simulation(fast, OverhearEvent, 50, fleet=fleet).run().hit_ratio == pytest.approx(
        steady, abs=0.005
    )


def test_history_is_bounded_and_keeps_what_matters():
    cache = Cache(10, OverhearEvent)
    for now in range(25_000):
        overhear(cache, 1000 + now, now)
        if now % 5 == 0:
            request(cache, now % 100, now)
    assert cache.policy.summary()["tracked_keys"] <= 16_384 + 10
    assert all(cache.policy.explain(key, 25_000)["gaps_seen"] == 249 for key in range(0, 100, 5))


def test_an_abandoned_item_loses_its_place():
    cache = Cache(1, OverhearEvent)
    for now in range(0, 1000, 10):
        request(cache, 0, now)
    assert [request(cache, 1, now) for now in range(1000, 20_000, 100)][-1]


def test_estimates_survive_a_restart_and_the_downtime_is_no_gap():
    simulation = Simulation(bench.requests(5000, 2, 0), OverhearEvent, 50, fleet=Fleet(2, overhear=True))
    simulation.run()
    before, after = simulation.caches[0], Cache(50, OverhearEvent)
    for part in before.policy.save():
        after.policy.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(part)), 1, 5000)
    for item in before:
        after.offer(Item(item.key, 1, Source.RESTORED), 5000, admitted=True)
    assert held(after) == held(before)
    for key in range(1000):
        assert after.policy.explain(key, 5000) == before.policy.explain(key, 5000)
    request(after, 0, 1e6)
    assert after.policy.explain(0, 1e6)["request_rate"] == pytest.approx(ITEMS.request_rate[0], rel=0.3)
    assert all(math.isfinite(value) for value in after.policy.summary().values())


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_twenty_nodes_that_know_nothing_beat_a_lone_clairvoyant():
    """A fifth of the documented run, so the cold start weighs five times as much."""
    fleet = Simulation(bench.requests(30_000, 20, 0), OverhearEvent, 50, fleet=Fleet(20, overhear=True))
    alone = bench.requests(150_000, 1, 0)
    assert Simulation(alone, Lru, 50).run().hit_ratio == pytest.approx(0.171, abs=0.003)
    assert Simulation(alone, belady(alone), 50).run().hit_ratio == pytest.approx(0.432, abs=0.003)
    assert fleet.run().hit_ratio >= 0.44
