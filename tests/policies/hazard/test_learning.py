"""The curve's mathematics, the limits on memory, and what is saved and reported."""

import math
from array import array

import msgspec
import numpy as np
import pytest

from edged.lab.replay import workloads
from policies import Item, Source
from policies.cache import Cache
from policies.hazard import examples, history
from policies.hazard.curve import ENTRY_COST, HORIZONS, Curve, hit_density
from policies.hazard.policy import Hazard
from policies.hazard.record import FEATURES, new_features
from policies.hazard.rows import Rows
from policies.table import multiplier_for

KEYS = workloads.on_off(24_000).keys


def play(cache, keys):
    missed = 0
    for key in keys:
        if cache.request(key, 0.0) is None:
            missed += 1
            cache.offer(Item(key, 1), 0.0)
    return 1 - missed / len(keys)


def restarted(cache, parts):
    fresh = Cache(cache.capacity, Hazard)
    for part in parts:
        fresh.policy.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(part)), Hazard.state_version, 0.0)
    for item in cache:
        fresh.offer(Item(item.key, item.size, Source.RESTORED), 0.0, admitted=True)
    return fresh


@pytest.fixture
def trained():
    cache = Cache(50, Hazard)
    play(cache, KEYS[:3000])
    return cache


def test_the_curve_finds_true_hazards_from_censored_waits():
    random = np.random.default_rng(0)
    curve, rates = Curve(), (0.05, 0.8)
    inputs = [array("d", [1, rate > 0.1] + [0] * (FEATURES - 2)) for rate in rates]
    for step in range(16_000):
        wait, watched = random.exponential(1 / rates[step % 2]), random.uniform(0, 10)
        curve.learn(inputs[step % 2], 0, 0, min(wait, watched), wait < watched)
    for features, rate in zip(inputs, rates, strict=True):
        curve.predict(features, 0)
        assert curve.hazards[1] == pytest.approx(rate, rel=0.2)


def test_hit_density_follows_a_falling_hazard_and_looks_past_a_silence():
    chance = 1 - math.exp(-2 * HORIZONS[1])
    assert hit_density(array("d", [2, 0.5, 0.1, 0.1])) == pytest.approx(chance / (chance / 2 + ENTRY_COST))
    assert hit_density(array("d", [1e-8, 1, 1, 1])) == pytest.approx(1 / (ENTRY_COST + HORIZONS[1] + 1))


@pytest.mark.parametrize(("objects", "remembered"), [(600_000, history.MOST), (1_000_000, 1 << 17)])
def test_the_history_gives_up_room_to_a_very_large_cache(objects, remembered):
    absent = history.EvictedHistory(Rows(), multiplier_for(0))
    absent.rescale(objects, objects)
    for key in range(0, 256 * 2000, 256):  # One of the 256 shards.
        absent.touch(key)
    assert absent.count == remembered // 256


def test_history_is_bounded():
    cache = Cache(10, Hazard)
    for key in range(2 * history.FEWEST):
        cache.request(key, 0.0)
    assert cache.policy.summary()["history_keys"] == history.FEWEST
    assert not cache.policy.explain(0, 0.0)["known"]
    assert cache.policy.explain(key, 0.0)["known"]


def ends(table):
    return table.rows[examples.REQUESTED_AT :: examples.WIDTH].tolist()


def test_only_the_latest_examples_are_watched():
    table = examples.Examples(multiplier_for(0))
    for key in range(examples.MOST + 10):
        table.add(key, new_features(), 0, key, math.inf)
    for key in range(11):
        table.requested(key, 1e6)
    assert [key for key, end in zip(table.keys, ends(table), strict=True) if end != math.inf] == [10]


def test_a_request_ends_all_of_a_keys_waits_and_no_other():
    table = examples.Examples(multiplier_for(0))
    keys = [7, *range(100, 100 + examples.MOST - 2), 7, 8, 7]
    for key in keys:
        table.add(key, new_features(), 0, 0, math.inf)
    table.requested(7, 1e6)
    table.requested(7, 2e6)
    assert [key for key, end in zip(table.keys, ends(table), strict=True) if end == 1e6] == [7, 7]


def test_a_restart_keeps_every_estimate(trained):
    def estimates(cache):
        facts = [cache.policy.explain(key, 0.0) for key in range(300)]
        return [
            [each.get(name) for name in ("requests", "idle_requests", "request_chance")] for each in facts
        ]

    again = restarted(trained, trained.policy.save())
    assert estimates(again) == estimates(trained)
    assert play(again, KEYS[3000:4000]) > play(restarted(trained, []), KEYS[3000:4000]) + 0.02


def test_requests_may_be_served_while_it_saves(trained):
    parts = []
    for part in trained.policy.save():
        parts.append(part)
        play(trained, KEYS[:300])
    again = restarted(trained, parts)
    assert all(again.policy.explain(key, 0.0).get("idle_requests", 0) >= 0 for key in range(1000))
    assert play(again, KEYS[3000:4000]) > 0.3


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: b"\xff" * len(data), lambda _: 7])
@pytest.mark.parametrize("field", ["state", "rows", "records"])
def test_damaged_state_is_refused(trained, field, damage):
    part = next(part for part in trained.policy.save() if field in part)
    with pytest.raises(ValueError):
        restarted(trained, [part | {field: damage(part[field])}])


def test_state_of_another_version_is_refused(trained):
    with pytest.raises(ValueError, match="version 99"):
        Cache(50, Hazard).policy.restore(next(iter(trained.policy.save())), 99, 0.0)


def test_explain_tells_a_popular_key_from_a_rare_one(trained):
    rare = next(key for key in range(999, 0, -1) if key in KEYS[:3000])
    first, second = (trained.policy.explain(key, 0.0) for key in (0, rare))
    assert first["requests"] == pytest.approx(KEYS[:3000].count(0), rel=0.05)
    assert first["request_chance"] > 0.7 > 0.2 > second["request_chance"]
    assert first["value"] > first["lowest_value"]
    assert trained.policy.explain(10**9, 0.0) == {"known": False}
    assert trained.policy.summary().keys() == Hazard.metrics.keys()
