"""A restart keeps the estimates that were saved."""

from random import Random

import pytest

from policies import Item, Source, registry
from policies.cache import Cache
from tests.policies.restoring import restored_copy
from tests.policies.test_every_policy import catch_up, plain
from tests.support import reply

FRESH = ["fresh-timer", "fresh-split"]
BASELINES = ["lru", "s3fifo", "lfu", "gdsf"]
"""They save nothing."""
KEYS, CAPACITY, DOWN = 60, 30_000, 3600


def request(cache, key, now, version=0):
    item = cache.request(key, now)
    if item is None or now >= item.fresh_until:
        cache.offer(Item(key, 1000, Source.FETCHED, now, now + 20, now + 60, True, version), now)
    if now >= cache.wake_at:
        catch_up([cache], cache, now)


def taught(name, changing=()):
    """Ten requests a second. The `changing` keys change every 30 s."""
    cache, random, now = Cache(CAPACITY, registry.factory(name)), Random(1), 1.8e9
    for _ in range(6000):
        now += random.expovariate(10)
        key = int(KEYS * random.random() ** 2)
        request(cache, key, now, int(now / 30) if key in changing else 0)
    return cache, now


def restarted(name, old, now, edit=lambda part: part):
    cache = Cache(CAPACITY, registry.factory(name))
    for part in old.policy.save():
        cache.policy.restore(edit(plain(part)), old.policy.state_version, now)
    for item in old:
        cache.offer(restored_copy(item), now, admitted=True)
    return cache


def estimates(cache, now):
    """Leaves out what rightly depends on the time, or on the order of the cached objects."""
    facts = ((key, fact) for key in range(KEYS) for fact in cache.policy.explain(key, now).items())
    return {(key, name): value for key, (name, value) in facts if name not in ("version_age", "lowest_value")}


@pytest.mark.parametrize("name", [name for name in registry.names() if name not in BASELINES])
def test_every_learning_policy_explains_the_same_after_a_restart(name):
    old, now = taught(name)
    before = estimates(old, now)
    assert len(before) >= KEYS
    assert estimates(restarted(name, old, now), now) == {
        fact: pytest.approx(value, rel=0.05) if isinstance(value, float) else value
        for fact, value in before.items()
    }


@pytest.mark.parametrize("changing", [(), range(0, KEYS, 3)])
@pytest.mark.parametrize("name", FRESH)
def test_the_estimates_outlast_the_downtime_and_the_first_requests(name, changing):
    old, now = taught(name, changing)
    before, now = estimates(old, now), now + DOWN
    cache = restarted(name, old, now)
    assert estimates(cache, now) == pytest.approx(before, rel=0.01)
    for _ in range(20):
        request(cache, KEYS, now := now + 0.1)
        assert estimates(cache, now) == pytest.approx(before, rel=0.2)


def test_estimates_that_an_earlier_release_saved_without_the_pace_are_kept():
    old, now = taught("fresh-timer")
    before = estimates(old, now)
    cache = restarted("fresh-timer", old, now, lambda part: {k: v for k, v in part.items() if k != "pace"})
    assert estimates(cache, now) == pytest.approx(before, rel=0.2)


@pytest.mark.parametrize("name", FRESH)
def test_a_quiet_time_before_the_restart_still_counts(name):
    old, now = taught(name)
    old.advance(now := now + DOWN)
    before = estimates(old, now)
    assert estimates(restarted(name, old, now), now) == pytest.approx(before, rel=0.01)


def test_fresh_split_plans_for_the_same_objects_after_a_restart():
    old, now = taught("fresh-split", range(KEYS))

    def planned(cache):
        return sum(map(len, list(cache.policy.snapshot(now))[1:]))

    assert planned(restarted("fresh-split", old, now)) >= planned(old) > len(old)


@pytest.mark.parametrize("name", FRESH)
def test_a_static_object_stays_static_in_the_daemon(start, origin, path, name):
    node = start("--policy", name)
    origin.on(path, reply("static"))
    assert sum(node.get(path).hit for _ in range(100)) > 90
    before = node.explain(path)["estimates"]
    node.wait_until_stored()
    node.restart()
    assert node.explain(path)["estimates"]["update_rate"] == pytest.approx(before["update_rate"], rel=0.01)
    assert node.get(path).body == b"static"
    assert node.explain(path)["estimates"]["update_rate"] <= 1.01 * before["update_rate"]
