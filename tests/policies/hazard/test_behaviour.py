"""What hazard does on generated traffic, through the real cache and simulator."""

import math
from array import array
from random import Random

import numpy as np
import pytest

from edged.lab.replay import workloads
from edged.lab.replay.simulator import Fleet, Simulation
from edged_compiled import COMPILED
from policies import Item, Objective, Removal, Source, registry
from policies.cache import Cache
from policies.hazard.curve import HORIZONS
from policies.hazard.policy import Hazard
from policies.worth import OBJECTIVES


def long(test):
    """It takes seconds uncompiled. The pinned misses show that the decisions are the same either way."""
    return test if COMPILED else pytest.mark.slow(test)


def replay(trace, policy, capacity, **settings):
    return Simulation(trace, registry.factory(policy), capacity, **settings).run()


def request(cache, key, now=0.0, size=1, **fields):
    item = cache.request(key, now)
    if item is not None and now < item.fresh_until:
        return True
    cache.offer(Item(key, size, fetched_at=now, **fields), now)
    return False


def hit_ratio(cache, keys):
    return np.mean([request(cache, key) for key in keys])


def warm(keys=100, objective="balanced"):
    """A cache that is full of keys which were each requested about 30 times."""
    cache = Cache(keys, Hazard, objective=objective)
    hit_ratio(cache, Random(0).choices(range(keys), k=30 * keys))
    return cache


@pytest.mark.parametrize(
    ("trace", "lead"),
    [
        (workloads.zipf(20_000, 2000), 0.0),
        (workloads.shot_noise(20_000, 500, lifespan=2000), 0.0),
        (workloads.on_off(40_000), 0.01),
    ],
    ids=["zipf", "shot noise", "on-off"],
)
@long
def test_it_leads_the_classic_policies(trace, lead):
    best = max(replay(trace, name, 50).hit_ratio for name in ("lru", "lfu", "s3fifo", "gdsf"))
    assert replay(trace, "hazard", 50).hit_ratio > best + lead


@pytest.mark.parametrize(
    ("objective", "large", "turnover"),
    [(Objective.BYTES, 100_000, 4), (Objective.BYTES, 1, 1), (Objective.REQUESTS, 100_000, 1)],
)
def test_it_looks_further_ahead_only_where_large_objects_fill_the_cache_for_their_bytes(
    objective, large, turnover
):
    cache, ahead = Cache(50 * large, Hazard, objective=objective), []
    for step, key in enumerate(Random(0).choices(range(400), k=3000)):
        request(cache, key, size=large if key % 4 == 0 else 1)
        if step >= 2000 and step % 10 == 0:
            ahead.append(cache.policy.explain(key, 0)["within_requests"] / len(cache))
    assert np.mean(ahead) == pytest.approx(HORIZONS[2] * turnover, rel=0.1)


def test_it_leads_lru_within_the_first_two_thousand_requests():
    trace = workloads.zipf(2000, 1000)
    assert replay(trace, "hazard", 50).hit_ratio > replay(trace, "lru", 50).hit_ratio + 0.05


def test_it_learns_a_rising_hazard_from_a_loop_that_defeats_lru():
    cache = Cache(100, Hazard)
    hit_ratio(cache, list(range(150)) * 40)
    assert hit_ratio(cache, list(range(150)) * 10) > 0.55


def test_the_pace_of_the_traffic_changes_nothing():
    slow, fast = (workloads.zipf(3000, 500, rate=rate) for rate in (0.001, 1e5))
    assert replay(slow, "hazard", 40).hits == replay(fast, "hazard", 40).hits


@long
def test_each_objective_wins_its_own_measure():
    trace = workloads.with_sizes(workloads.zipf(10_000, 1000), 10_000, 1.5)
    requests, bytes_ = (
        replay(trace, "hazard", trace.unique_bytes // 20, objective=each) for each in Objective
    )
    assert requests.hit_ratio > bytes_.hit_ratio + 0.05
    assert bytes_.byte_hit_ratio > requests.byte_hit_ratio + 0.03


def test_everything_is_stored_while_there_is_room():
    cache = Cache(1000, Hazard)
    assert hit_ratio(cache, range(999)) == 0
    assert cache.overhear(Item(5000, 1, Source.OVERHEARD), 0.0)
    assert hit_ratio(cache, range(999)) == 1


@long
def test_it_recovers_from_a_shift():
    cache, keys = Cache(100, Hazard), np.asarray(workloads.zipf(15_000, 2000, 1.0).keys)
    hit_ratio(cache, keys[:10_000].tolist())
    before = hit_ratio(cache, keys[10_000:].tolist())
    hit_ratio(cache, (keys[:5000] + 2000).tolist())
    assert hit_ratio(cache, (keys[10_000:] + 2000).tolist()) > before - 0.03


@pytest.mark.parametrize("objective", OBJECTIVES)
@long
def test_it_follows_lru_while_what_it_has_learned_is_wrong(objective):
    """A loop, where the latest keys are the worst to keep, gives way to news, where they are the best."""

    def hits_after_the_change(policy):
        cache, random = Cache(1000, registry.factory(policy), objective=objective), Random(0)
        hit_ratio(cache, list(range(1250)) * 24)
        return hit_ratio(cache, [10**6 + step // 3 + random.randrange(750) for step in range(10_000)])

    assert hits_after_the_change("hazard") > hits_after_the_change("lru") - 0.06


@pytest.mark.parametrize("objective", ["balanced", "requests"])
@long
def test_a_scan_does_not_flush_it(objective):
    cache = warm(objective=objective)
    hit_ratio(cache, range(1000, 21_000))
    assert sum(cache.get(key) is not None for key in range(100)) >= 95


@long
def test_a_probe_now_and_then_does_not_let_a_scan_flush_it():
    cache = warm()
    hit_ratio(cache, [key if key % 30 else 0 for key in range(1000, 21_000)])
    assert sum(cache.get(key) is not None for key in range(100)) >= 95


@pytest.mark.parametrize("flood", [9, 14])
@long
def test_a_flood_among_real_requests_does_not_flush_it(flood):
    cache, random, hits = warm(), Random(1), []
    for step in range(2000):
        hit_ratio(cache, range(1000 + flood * step, 1000 + flood * (step + 1)))
        hits.append(request(cache, random.randrange(100)))
    assert np.mean(hits) > 0.95


@long
def test_a_lasting_rise_in_first_requests_stops_being_a_scan():
    """Each new key is now wanted once more, a little later, and four one-off keys come with it."""
    cache, hits = warm(), []
    for key in range(1000, 31_000, 5):
        hit_ratio(cache, range(key, key + 5))
        hits.append(request(cache, key - 20))
    assert np.mean(hits[-1000:]) > 0.9


def test_a_scan_that_keeps_repeating_is_the_new_traffic():
    cache = warm()
    hit_ratio(cache, list(range(1000, 1080)) * 15)
    assert hit_ratio(cache, range(1000, 1080)) > 0.9


def test_a_large_popular_object_displaces_as_many_as_it_needs():
    cache = Cache(3000, Hazard, objective=Objective.BYTES)
    hit_ratio(cache, range(3000))
    assert [request(cache, 9999, size=2500) for _ in range(5)][-1]
    assert cache.used == 3000


def test_a_large_one_off_object_displaces_nothing():
    cache = warm()
    request(cache, 9999, size=60)
    assert len(cache) == 100


def test_a_young_cache_takes_a_large_newcomer_that_it_could_not_afford_to_miss_again():
    def stored(objective):
        cache = Cache(100, Hazard, objective=objective)
        hit_ratio(cache, list(range(100)) * 2)
        request(cache, 9999, size=60)
        return cache.get(9999) is not None

    assert stored("balanced") and not stored("requests")


@long
@pytest.mark.parametrize("seed", range(4))
def test_a_rare_second_request_for_a_huge_object_does_not_put_it_behind_lru(seed):
    """Nearly all such objects are asked for once, so that refusing them seems right."""
    random, trace = Random(seed), workloads.zipf(3000, 20_000, 0.6, seed=seed)
    trace.sizes = array("q", [10_000] * 20_000 + [800_000] * 30)
    for number, step in enumerate(range(100, 3000, 100)):
        trace.keys[step] = 20_000 + number
    step = 100 * random.randrange(20, 29)
    trace.keys[step + 1] = trace.keys[step]
    lru, default = replay(trace, "lru", 1_000_000), replay(trace, "hazard", 1_000_000)
    assert default.byte_hit_ratio > lru.byte_hit_ratio - 0.002


def test_newcomers_get_in_after_the_capacity_has_been_lowered():
    cache = Cache(1000, Hazard)
    hit_ratio(cache, range(100))
    cache.capacity = cache.used
    hit_ratio(cache, list(range(100, 140)) * 5)
    assert hit_ratio(cache, range(100, 140)) > 0.9


def test_restored_objects_are_valued_before_one_is_evicted():
    cache = warm()
    hit_ratio(cache, list(range(50)) * 20)
    for key in range(100):
        cache.remove(key, Removal.LOST, 0.0)
    for key in range(99, -1, -1):
        cache.offer(Item(key, 1, Source.RESTORED), 0.0, admitted=True)
    hit_ratio(cache, list(range(1000, 1010)) * 30)
    assert all(cache.get(key) for key in [*range(50), *range(1000, 1010)])


def test_the_expired_go_first_and_those_that_can_be_revalidated_last():
    cache = Cache(30, Hazard)
    for step in range(300):
        key = step % 30
        request(cache, key, step / 10, expires=100 if key < 20 else 1e6, revalidatable=key >= 10)
    for newcomers, left in ((range(100, 110), range(10, 30)), (range(110, 120), range(20, 30))):
        for key in newcomers:
            for _ in range(10):
                request(cache, key, 101.0, expires=1e6)
        assert sorted(item.key for item in cache if item.key < 30) == list(left)


@long
def test_it_spends_its_room_on_objects_that_stay_fresh():
    trace = workloads.zipf(10_000, 1000)

    def fresh_hits(told):
        cache, hits = Cache(50, Hazard), 0
        for now, key in zip(trace.times, trace.keys, strict=True):
            lifetime = 20 if key % 2 else math.inf
            held = cache.request(key, now)
            if held is not None and now < held.fetched_at + lifetime:
                hits += 1
            else:
                cache.offer(Item(key, 1, fetched_at=now, expires=now + lifetime if told else math.inf), now)
        return hits / len(trace)

    assert fresh_hits(told=True) > fresh_hits(told=False) + 0.02


@long
def test_a_quiet_night_does_not_turn_it_against_short_lifetimes():
    keys = list(workloads.zipf(16_000, 4000, 0.9).keys)

    def hits_after(lull):
        cache, hits = Cache(200, Hazard), []
        for step, key in enumerate(keys):
            now = step / 20 + lull * (step >= 12_000)
            hits.append(request(cache, key, now, expires=now + (1e7 if key % 2 else 60)))
        return np.mean(hits[12_000:])

    assert hits_after(86_400) > hits_after(61) - 0.01


def test_an_overheard_object_that_would_lose_is_turned_down_before_its_body():
    cache = warm()
    assert not any(cache.overhear(Item(key, 1, Source.OVERHEARD), 0.0) for key in range(1000, 3000))
    assert cache.policy.summary()["refused_total"] == 2000


@long
def test_overhearing_spares_the_origin():
    trace = workloads.shot_noise(8000, 100, lifespan=1000, clients=8)
    apart, together = (replay(trace, "hazard", 80, fleet=Fleet(8, overhear)) for overhear in (False, True))
    assert together.origin_requests < 2 / 3 * apart.origin_requests


def pages_and_downloads():
    """Small pages have most of the requests, and the latest few downloads most of the bytes."""
    random, trace = Random(3), workloads.zipf(5000, 1000, 0.8, seed=3)
    trace.sizes = array("q", [10_000] * 1000 + [500_000] * 30)
    for step in range(len(trace)):
        if random.random() < 0.05:
            trace.keys[step] = 1000 + step // 250 + random.randrange(3)
    return trace


def test_the_default_does_not_buy_requests_with_bytes():
    trace = pages_and_downloads()
    lru, default = replay(trace, "lru", 3_000_000), replay(trace, "hazard", 3_000_000)
    assert replay(trace, "hazard", 3_000_000, objective="requests").origin_bytes > 1.5 * lru.origin_bytes
    assert default.origin_bytes < lru.origin_bytes and default.origin_requests < lru.origin_requests


@pytest.mark.parametrize(
    ("objective", "misses"), [("balanced", 3136), ("requests", 2998), ("bytes", 4018), ("time", 3210)]
)
def test_exact_misses_on_a_fixed_trace(objective, misses):
    """The same compiled or not. A change here needs new figures from benchmarks/objectives.py."""
    random, cache, missed = Random(7), Cache(400_000, Hazard, objective=objective), 0
    for step in range(6000):
        key = int(1500 * random.random() ** 3) + step // 500
        cache.client = 1 + random.randrange(20)
        fields = {"content_type": "ab"[key % 2], "fetch_seconds": 0.01 * (1 + key % 7)}
        missed += not request(cache, key, step / 10, 100 << key % 9, expires=step / 10 + 300, **fields)
    assert missed == misses


@long
def test_it_tells_a_crawlers_new_urls_from_a_readers():
    """Readers' new URLs are soon wanted again. A crawler's one-off URLs are a thin stream among them."""

    def hit_ratio_with(crawled, clients):
        cache, random, hits = Cache(40, Hazard), Random(0), []
        for step in range(12_000):
            if random.random() < crawled:
                cache.client = 99 * clients
                request(cache, 10**6 + step)
            else:
                cache.client = (1 + random.randrange(50)) * clients
                hits.append(request(cache, step // 6 + random.randrange(36)))
        return np.mean(hits[len(hits) // 2 :])

    unknown, known = hit_ratio_with(0.5, False), hit_ratio_with(0.5, True)
    assert known > unknown + 0.05


def test_a_sole_client_is_as_none():
    """A replay cannot tell the two apart, and must decide as the node did."""

    def hits(client):
        cache = Cache(100, Hazard)
        cache.client = client
        return [request(cache, key) for key in list(range(140)) * 8]

    assert hits(7) == hits(0)


@long
def test_it_learns_which_content_types_come_back():
    def second_requests_hit(types):
        cache, hits = Cache(30, Hazard), []
        for key in range(0, 9000, 3):
            for new in range(3):
                request(cache, key + new, content_type=types[new])
            hits.append(request(cache, max(0, key - 60), content_type=types[0]))
        return np.mean(hits[1500:])

    told, untold = second_requests_hit(["image/png", "text/html", "text/html"]), second_requests_hit([""] * 3)
    assert told > untold + 0.1


def test_a_cache_that_has_just_filled_keeps_what_a_second_crawler_comes_for():
    """Favourites fade while one crawler reads new pages, and another then reads the latest of them."""
    cache = Cache(300, Hazard)
    hit_ratio(cache, Random(0).choices(range(100), k=400))
    hit_ratio(cache, range(1000, 1300))
    assert hit_ratio(cache, range(1050, 1300)) > 0.9
