import subprocess
import sys

import msgspec
import numpy as np
import pytest

from edged.lab.replay import workloads
from edged.lab.replay.simulator import Fleet, Simulation
from policies import registry
from policies.cache import Cache
from policies.hybrid.predictor import Predictor
from policies.policy import Item, Objective, Removal, Source

NAMES = ["hybrid", "proactive", "e-hybrid"]
HOUR = 3600


def new_cache(name="hybrid", capacity=100, objective=Objective.REQUESTS, **options):
    return Cache(capacity, registry.factory(name, options), objective=objective)


def request(cache, keys, size=1, now=0.0):
    for key in keys:
        if cache.request(key, now) is None:
            cache.offer(Item(key, size), now)


def plan(cache, now=0.0):
    return list(cache.policy.solve(list(cache.policy.snapshot(now))))


def replan(cache, now=0.0):
    for part in plan(cache, now):
        cache.policy.adopt(part, now)


def held(cache):
    return {item.key for item in cache}


def flushed(name="hybrid", now=0.0, **options):
    """A cache whose plan wants keys 0 to 49, which a scan has just pushed out."""
    cache = new_cache(name, epoch=1000, **({"reactive_fraction": 0.5} if name == "hybrid" else {}), **options)
    request(cache, [*range(50)] * 18 + [*range(1000, 1100)], now=now)
    replan(cache, now)
    return cache


def prefetches(cache, until):
    """The time and key of each prefetch asked for."""
    asked, now = [], 0.0
    cache.advance(-1)
    cache.take_plan(float("inf"))
    cache.advance(-1)
    while (now := max(now, cache.wake_at)) <= until:
        asked += [(now, key) for key in cache.advance(now).fetch]
    return asked


def replay(trace, name, capacity, fleet=None, **options):
    simulation = Simulation(trace, registry.factory(name, options), capacity, fleet=fleet or Fleet())
    return simulation.run(), simulation.caches


@pytest.mark.parametrize("name", NAMES)
def test_it_is_lru_until_the_first_plan(name):
    trace = workloads.with_sizes(workloads.zipf(3000, 500), 100, 1)
    assert replay(trace, name, 5000, epoch=5000)[0].timeline == replay(trace, "lru", 5000)[0].timeline


def test_it_beats_both_of_its_halves_on_mixed_traffic():
    trace = workloads.mixture(20_000, 2000, 0.9, lifespan=200, new_items=10, new_skew=0.3, new_share=0.4)
    ratios = {name: replay(trace, name, 60)[0].hit_ratio for name in ("hybrid", "proactive", "lru")}
    assert ratios["hybrid"] > max(ratios["lru"], ratios["proactive"]) + 0.02


def test_the_network_learns_fading_and_is_then_used():
    trace = workloads.shot_noise(15_000, 100, lifespan=1500, decay=True)
    result, (cache,) = replay(trace, "hybrid", 15)
    summary = cache.policy.summary()
    assert summary.keys() == cache.policy.metrics.keys()
    assert 0 < summary["prediction_error"] < 0.8 * summary["moving_average_error"]
    assert cache.policy.explain(trace.keys[-300], 0)["predictor"] == "network"
    assert result.hit_ratio > replay(trace, "lru", 15)[0].hit_ratio + 0.02
    assert result.origin_requests == result.requests - result.hits + result.prefetches
    assert 0 < summary["prefetches_used_total"] <= result.prefetches - summary["prefetches_wasted_total"]


def test_a_network_that_stops_beating_the_average_is_set_aside():
    features, average = np.linspace(-1, 1, 200)[:, None], np.ones(200)
    rising, predictor = np.exp(features[:, 0]), Predictor()
    predictor.remember(features, average, rising, 200)
    assert predictor.train(1, 200, penalty=0.01)
    assert not predictor.trusted
    predictor.score(predictor.corrected(features, average), average, rising, 1)
    assert predictor.trusted
    predictor.score(predictor.corrected(features, average), average, rising[::-1], 1)
    assert not predictor.trusted


def test_the_reactive_fraction_follows_the_share_of_new_content():
    steady, fleeting = workloads.zipf(3000, 200), workloads.shot_noise(3000, 5, lifespan=30)
    low, high = (replay(each, "hybrid", 20)[1][0].policy.summary() for each in (steady, fleeting))
    assert low["reactive_fraction"] < 0.1 < 0.8 < high["reactive_fraction"]


@pytest.mark.parametrize(
    ("name", "kept", "admits"), [("hybrid", 50, 1), ("proactive", 50, 0), ("e-hybrid", 0, 1)]
)
def test_what_a_scan_does_to_placed_objects(name, kept, admits):
    cache = flushed(name)
    request(cache, [*range(50), *range(2000, 2200)])
    assert len(held(cache) & set(range(50))) == kept
    assert (2199 in held(cache)) == admits


@pytest.mark.parametrize(("objective", "placed"), [(Objective.REQUESTS, {1, 2}), (Objective.BYTES, {0})])
def test_sizes_count_by_the_objective(objective, placed):
    cache = new_cache("proactive", 100, objective)
    for _ in range(20):
        request(cache, [0] * 3, size=100)
        request(cache, [1, 2] * 2, size=50)
    replan(cache)
    assert {key for key in range(3) if cache.policy.explain(key, 0)["placed"]} == placed


def test_an_object_that_outgrew_its_plan_is_left_to_lru():
    cache = flushed()
    request(cache, [0], size=90)
    assert cache.policy.explain(0, 0)["part"] == "reactive"


def test_prefetches_keep_to_the_rate():
    times, keys = zip(*prefetches(flushed(prefetch_rate=2), 100), strict=True)
    assert sorted(keys) == list(range(50))
    assert np.diff(times).min() >= 0.45
    assert times[-1] == pytest.approx(24.5, abs=0.1)
    assert prefetches(flushed(prefetch_rate=0), 100) == []


@pytest.mark.parametrize(
    ("hours", "start", "first"), [("2-5", 0, 2), ("2-5", 5, 26), ("22-6", 3, 3), ("22-6", 6, 22)]
)
def test_prefetches_wait_for_the_off_peak_hours(hours, start, first):
    asked = prefetches(flushed(now=start * HOUR, off_peak=hours), 48 * HOUR)
    assert len(asked) == 50
    assert asked[0][0] == pytest.approx(first * HOUR)


def test_prefetches_stop_when_the_hours_end():
    times = [time for time, _ in prefetches(flushed(off_peak="0-1", prefetch_rate=0.01), 48 * HOUR)]
    assert len(times) == 50
    assert all(time % (24 * HOUR) < HOUR for time in times)


def test_prefetches_that_await_their_hours_survive_a_restart():
    old, new = flushed(off_peak="2-5"), new_cache(epoch=1000, reactive_fraction=0.5, off_peak="2-5")
    for part in old.policy.save():
        new.policy.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(part)), 1, 0)
    assert prefetches(new, 24 * HOUR) == prefetches(old, 24 * HOUR) != []


def test_prefetches_are_counted_once_as_used_or_wasted():
    cache = flushed()
    for key in (0, 1, 2, 9999):
        cache.offer(Item(key, 1, Source.PREFETCHED), 0)
    request(cache, [0, 0])
    for key in (0, 1):
        cache.remove(key, Removal.PURGED, 0)
    summary = cache.policy.summary()
    assert (summary["prefetches_used_total"], summary["prefetches_wasted_total"]) == (1, 2)


def test_a_full_cache_overhears_only_what_is_placed():
    cache = flushed()
    assert [cache.overhear(Item(key, 1, Source.OVERHEARD), 0) for key in (7, 9999)] == [True, False]


@pytest.mark.parametrize(
    "option", [{"off_peak": "25-3"}, {"off_peak": "night"}, {"prefetch_rate": "nan"}, {"epoch": 0}]
)
def test_a_bad_option_is_named(option):
    with pytest.raises(registry.PolicyError, match=next(iter(option))):
        registry.factory("hybrid", option)


def test_in_a_mesh_nodes_hold_different_sets_and_spare_the_origin():
    trace = workloads.zipf(16_000, 1000, clients=4)
    apart, alone = replay(trace, "proactive", 40, Fleet(4), epoch=500)
    together, caches = replay(trace, "proactive", 40, Fleet(4, peer_fetch=True), epoch=500)
    assert all(0 in held(cache) for cache in caches)
    assert len(set.union(*map(held, caches))) > 1.3 * len(set.union(*map(held, alone)))
    assert together.origin_requests < 0.85 * apart.origin_requests


@pytest.mark.parametrize("parts_adopted", [0, 2, -1])
def test_a_lost_plan_loses_no_history(parts_adopted):
    whole, cut = flushed(), flushed()
    for cache in (whole, cut):
        request(cache, [*range(40, 90)] * 10)
    for part in plan(cut)[:parts_adopted]:
        cut.policy.adopt(part, 0)
    cut.take_plan(0)
    for cache in (whole, cut):
        request(cache, [*range(40, 90)] * 20)
    assert cut.take_plan(0)
    for cache in (whole, cut):
        replan(cache)
    predicted = [
        [cache.policy.explain(key, 0)["predicted_requests"] for key in range(90)] for cache in (whole, cut)
    ]
    assert predicted[0] == predicted[1]


def test_saving_does_not_put_off_the_next_plan():
    cache = new_cache(epoch=100)
    for key in range(100):
        request(cache, [key])
        list(cache.policy.save())
    assert cache.take_plan(0)


def test_history_and_network_survive_a_restart():
    _, (old,) = replay(workloads.zipf(6000, 300), "hybrid", 100, epoch=700)
    new = new_cache(epoch=700)
    for part in old.policy.save():
        new.policy.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(part)), 1, 0)
    for item in old:
        new.offer(Item(item.key, item.size, Source.RESTORED), 0, admitted=True)
    assert [new.policy.explain(key, 0) for key in range(300)] == [
        old.policy.explain(key, 0) for key in range(300)
    ]
    assert plan(new) == plan(old) != []


@pytest.mark.parametrize(
    "part",
    [
        None,
        ["rows", b"short"],
        ["rows", b"\xff" * 52],
        ["forecast", b"\x01"],
        ["sizes", b"12345678"],
        ["what", 1],
    ],
)
def test_a_damaged_part_is_refused_and_planning_goes_on(part):
    cache = new_cache()
    with pytest.raises(ValueError):
        cache.policy.restore(part, 1, 0)
    request(cache, [1] * 200)
    replan(cache)
    assert cache.policy.explain(1, 0)["predicted_requests"] > 0


def test_history_is_bounded_with_or_without_a_planner():
    for planning in (True, False):
        cache, sizes = new_cache(capacity=10, epoch=1000 if planning else 16), []
        for start in range(0, 20_000, 10_000):
            for first in range(start, start + 10_000, 1000):
                request(cache, range(first, first + 1000))
                if planning:
                    replan(cache)
            sizes.append(
                sum(len(content) for kind, content in cache.policy.save() if kind in ("rows", "requests"))
            )
        assert sizes[0] == sizes[1]


def test_serving_loads_neither_scikit_learn_nor_scipy():
    code = (
        "import sys, policies.hybrid.policy, policies.markov.policy;"
        "print([name for name in ('sklearn', 'scipy') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_it_stays_near_lru_when_everything_is_short_lived():
    trace = workloads.shot_noise(20_000, 50, lifespan=500)
    assert replay(trace, "hybrid", 42)[0].hit_ratio > replay(trace, "lru", 42)[0].hit_ratio - 0.015


def test_a_long_tail_is_not_taken_for_new_content():
    trace = workloads.zipf(20_000, 2000, 0.5)
    result, (cache,) = replay(trace, "hybrid", 20)
    assert cache.policy.summary()["reactive_fraction"] < 0.2
    assert result.hit_ratio > 2.5 * replay(trace, "lru", 20)[0].hit_ratio


@pytest.mark.parametrize(
    ("name", "size", "most_misses"), [("hybrid", 1, 1), ("hybrid", 10, 130), ("proactive", 1, 350)]
)
def test_a_newly_hot_object_does_not_wait_out_a_long_epoch(name, size, most_misses):
    steady = list(workloads.zipf(60_000, 205, 1.2).keys)
    keys = steady + [key for each in steady[:1500] for key in (each, 999)]
    trace = workloads.from_columns(range(len(keys)), keys, 1000)
    before = workloads.from_columns(range(len(steady)), steady, 1000)
    trace.sizes[999] = size
    (calm, (cache,)), (result, _) = replay(before, name, 200), replay(trace, name, 200)
    assert cache.policy.explain(0, 0)["epoch_requests"] > 5000
    others = 30
    assert (result.requests - result.hits) - (calm.requests - calm.hits) <= most_misses + others
