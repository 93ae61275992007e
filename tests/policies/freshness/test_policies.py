"""The policies in replay, where the true versions are known."""

import dataclasses
import math
from array import array
from random import Random

import msgspec
import numpy as np
import pytest

from edged.lab.papers import PaperOptions, freshness
from edged.lab.papers.freshness import PRICES, simulated_cost, zipf_catalogue
from edged.lab.plans import placement
from edged.lab.replay import workloads
from edged.lab.replay.simulator import Fleet, Simulation
from policies import registry
from policies.cache import Cache
from policies.freshness.model import CostModel, Prices
from policies.freshness.policy import FreshSplit
from policies.freshness.timer import FreshTimer
from policies.policy import Item, Removal, Source

ITEMS = 10**4
CATALOGUE = zipf_catalogue(ITEMS, 2, 1)
OPTIMUM = placement.optimal(CATALOGUE)


def paper_trace(requests, seed=0):
    return workloads.updating(requests, ITEMS, 2, update_rate=1, rate=5, seed=seed)


def test_with_known_rates_the_split_costs_what_the_formula_says():
    cost = simulated_cost(paper_trace(40_000), FreshSplit, len(OPTIMUM.shares), CATALOGUE)
    assert cost == pytest.approx(OPTIMUM.cost, rel=0.03)


def test_with_known_rates_the_timer_costs_what_the_formula_says():
    cost = simulated_cost(paper_trace(100_000), FreshTimer, 1, CATALOGUE)
    assert cost == pytest.approx(CATALOGUE.timer_cost(), rel=0.03)


def test_with_learned_rates_the_split_is_within_a_tenth_of_the_optimum():
    assert simulated_cost(paper_trace(30_000), FreshSplit, len(OPTIMUM.shares)) < 1.1 * OPTIMUM.cost


def test_it_still_is_when_a_tenth_of_the_broadcasts_are_lost_for_good():
    trace, fleet = paper_trace(30_000), Fleet(len(OPTIMUM.shares), overhear=True, loss=0.1)
    result = Simulation(trace, FreshSplit, ITEMS, fleet=fleet).run()
    spent = PRICES.per_fetch * result.origin_requests + PRICES.age_cost * result.versions_behind
    assert spent / trace.times[-1] < 1.1 * OPTIMUM.cost


@pytest.mark.parametrize("seed", range(4))
def test_with_learned_rates_the_timer_costs_at_most_four_fifths_of_the_optimum(seed):
    assert simulated_cost(paper_trace(60_000, seed), FreshTimer, 1) <= 0.8 * OPTIMUM.cost


@pytest.mark.parametrize(("split", "plan"), [("equal", placement.equal), ("optimal", placement.nested)])
def test_three_nodes_cost_what_their_plan_says(split, plan):
    trace, policy = (
        paper_trace(30_000),
        registry.factory("fresh-split", {"split": split, "fetch_cost": 1 / 0.9}),
    )
    result = Simulation(trace, policy, ITEMS, fleet=Fleet(3, overhear=True)).run()
    spent = PRICES.per_fetch * result.origin_requests + PRICES.age_cost * result.versions_behind
    expected = plan(CATALOGUE, 3).cost
    # Under equal shares the busiest item is on the timer, which the formula does not know of.
    assert (0.9 * expected if split == "optimal" else 0) < spent / trace.times[-1] < 1.05 * expected


def test_the_timer_learns_as_well_from_a_trace_played_a_thousand_times_faster():
    trace = paper_trace(20_000)
    fast = dataclasses.replace(trace, times=array("d", (1.8e9 + time / 1000 for time in trace.times)))
    slow_result, fast_result = (Simulation(each, FreshTimer, ITEMS).run() for each in (trace, fast))
    assert fast_result.hit_ratio == pytest.approx(slow_result.hit_ratio, abs=0.01)


@pytest.mark.parametrize(("policy", "nodes"), [(FreshTimer, 1), (FreshSplit, 3)])
def test_the_summary_estimates_the_true_costs(policy, nodes):
    simulation = Simulation(paper_trace(30_000), policy, ITEMS, fleet=Fleet(nodes, overhear=True))
    result = simulation.run()
    summaries = [cache.policy.summary() for cache in simulation.caches]
    assert all(summary.keys() == policy.metrics.keys() for summary in summaries)
    total = {name: sum(summary[name] for summary in summaries) for name in policy.metrics}
    assert total["fetch_cost_total"] == result.origin_requests
    assert total["age_cost_total"] == pytest.approx(0.01 * result.versions_behind, rel=0.25)
    assert total["load_share"] == pytest.approx(1)
    mean_age = sum(summary["load_share"] * summary["version_age"] for summary in summaries)
    assert mean_age == pytest.approx(result.versions_behind / result.requests, rel=0.3)


@pytest.mark.parametrize(("policy", "nodes"), [(FreshTimer, 1), (FreshSplit, 1), (FreshSplit, 3)])
def test_static_content_is_cached_at_least_as_well_as_by_lru(policy, nodes):
    trace = workloads.with_sizes(workloads.zipf(20_000, 2000, 0.9, clients=30), 1000, 1)
    capacity, fleet = trace.unique_bytes // 10, Fleet(nodes, overhear=True)
    fresh, lru = (
        Simulation(trace, make, capacity, fleet=fleet) for make in (policy, registry.factory("lru"))
    )
    assert fresh.run().hit_ratio > lru.run().hit_ratio
    assert all(capacity / 2 < cache.used <= capacity for cache in fresh.caches)
    assert {cache.policy.load_share() for cache in fresh.caches} == {1 / 3 if nodes == 3 else None}


def test_a_large_newcomer_displaces_many_colder_objects_but_no_hotter_one():
    cache = Cache(1000, FreshTimer)
    for key in range(1000):
        cache.request(key, key)
        cache.offer(Item(key, 1, fetched_at=key), key)
    cache.request(2000, 1000)
    assert cache.offer(Item(2000, 900, fetched_at=1000), 1000) is None
    for _ in range(50_000):
        cache.request(2000, 1001)
    assert len(cache.offer(Item(2000, 900, fetched_at=1001), 1001)) == 900


def test_a_copy_is_never_served_past_its_limit():
    cache = Cache(10, lambda host: FreshTimer(host, age_cost=0))
    cache.offer(Item(1, 1, expires=5, limit=5), 0)
    cache.offer(Item(2, 1, expires=5, limit=60), 0)
    assert [cache.request(key, 1).fresh_until for key in (1, 2)] == [5, 60]


def test_changes_that_come_with_a_purge_do_not_shorten_the_lifetime():
    cache = Cache(10, FreshTimer)
    for now in range(50):
        cache.request(1, now)
        cache.offer(Item(1, 1, fetched_at=now, version=now), now)
        cache.remove(1, Removal.PURGED, now + 0.5)
    assert not cache.policy.explain(1, 50)["seen_to_change"]


def test_history_is_bounded_and_keeps_the_busy():
    cache = Cache(10, FreshTimer, random=Random(0))
    for key in range(1, 50_000):
        cache.request(key, key)
        cache.request(0, key)
    assert len(cache.policy.traffic.history) < 33_000
    assert cache.policy.explain(0, key)["request_rate"] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("policy", [FreshTimer, FreshSplit])
def test_estimates_survive_a_restart_and_a_day_of_downtime(policy):
    trace = paper_trace(5000)
    simulation = Simulation(trace, policy, ITEMS)
    simulation.run()
    old, new, now = simulation.caches[0].policy, Cache(ITEMS, policy), trace.times[-1]
    for part in old.save():
        new.policy.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(part)), 1, now + 86400)
    for key in range(5):
        before, after = old.explain(key, now), new.policy.explain(key, now + 86400)
        assert after["update_rate"] == before["update_rate"]
        assert after["request_rate"] == pytest.approx(before["request_rate"])
    new.offer(Item(0, 1, Source.RESTORED, fetched_at=now), now + 86400)
    assert new.get(0).fresh_until < now + 100
    assert new.policy.summary()["fetch_cost_total"] == 0


@pytest.mark.parametrize(
    "option", [{"fetch_cost": "0"}, {"age_cost": "-1"}, {"age_cost": "nan"}, {"split": "x"}]
)
def test_bad_options_are_refused(option):
    with pytest.raises(registry.PolicyError, match=next(iter(option))):
        registry.factory("fresh-split", option)


def test_the_papers_figures_are_all_rerun():
    findings = list(freshness.run(PaperOptions(quick=True)))
    assert [finding.name[:8] for finding in findings[:6]] == [f"Figure {n}" for n in range(3, 9)]
    for finding in findings:
        assert finding.claims
        assert all(np.isfinite(series.y).all() for plot in finding.plots for series in plot.series)
    assert [claim.holds for claim in findings[6].claims] == [True, True]
    # R = 100, λ = 100, α = 1: 2 · 100 · √(100 / 0.01) · √(1 / 100) / 10²
    one_item = CostModel.of(np.array([100.0]), np.array([100.0]), Prices(1, 0.01))
    assert freshness.equal_shares_bound(one_item, 10) == pytest.approx(20)
    gain_at_1 = findings[0].plots[0].series[1]
    assert math.isclose(gain_at_1.y[gain_at_1.x.index(4)], 100 * (1.24798 / 0.62340 - 1), rel_tol=1e-3)


@pytest.mark.parametrize("pause", [0.001, 1, 3600])
def test_the_second_request_ever_is_a_hit(pause):
    cache, now = Cache(10, FreshTimer), 1.8e9
    cache.request(1, now)
    cache.offer(Item(1, 1, fetched_at=now), now)
    assert cache.request(1, now + pause).fresh_until > now + pause
