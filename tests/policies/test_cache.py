"""The index, accounting and timers that every policy relies on."""

import math

import pytest

from policies import Action, Item, Policy, Removal, registry
from policies.cache import Cache
from policies.classic.lru import Lru
from policies.hazard.policy import Hazard


def keys(items):
    return sorted(item.key for item in items)


def test_lru_evicts_the_least_recently_requested_until_the_newcomer_fits():
    cache = Cache(10, Lru)
    for key in (1, 2, 3):
        assert cache.offer(Item(key, 3), 0) == []
    cache.request(1, 1)
    assert keys(cache.offer(Item(4, 6), 2)) == [2, 3]
    assert (keys(cache), cache.used) == ([1, 4], 9)


def test_an_object_larger_than_the_cache_evicts_nothing():
    cache = Cache(10, Lru)
    cache.offer(Item(1, 5), 0)
    assert cache.offer(Item(2, 11), 0) is None
    assert keys(cache) == [1]


def test_a_policy_that_names_too_few_victims_refuses_the_newcomer():
    class Stingy(Policy):
        def victims(self, newcomer, now):
            return [self.host.get(1), self.host.get(1), Item(9, 100)]

    cache = Cache(10, Stingy)
    cache.offer(Item(1, 4), 0)
    cache.offer(Item(2, 6), 0)
    assert cache.offer(Item(3, 8), 0) is None
    assert (keys(cache), cache.used) == ([1, 2], 10)


def test_a_new_copy_renews_in_place_or_replaces_by_its_size():
    seen = []

    class Watching(Lru):
        def on_version(self, key, changed, elapsed, now):
            seen.append((changed, elapsed))

    cache = Cache(10, Watching)
    first = Item(1, 4, fetched_at=0, expires=5, version=7)
    cache.offer(first, 0)
    cache.offer(Item(1, 4, fetched_at=6, expires=11, version=7), 6)
    assert cache.get(1) is first
    assert first.fresh_until == 11
    cache.offer(Item(1, 6, fetched_at=8, version=8), 8)
    assert (cache.used, seen) == (6, [(False, 6), (True, 2)])


def test_a_policy_cannot_serve_past_the_limit():
    cache = Cache(10, Lru)
    item = Item(1, 1, expires=5, limit=8)
    cache.offer(item, 0)
    cache.serve_until(item, 100)
    assert item.fresh_until == 8


def test_timers_fire_once_at_their_latest_setting_and_die_with_their_item():
    class Timed(Lru):
        def on_timer(self, key, now):
            return {1: Action.EVICT, 2: Action.REFRESH, 3: Action.EVICT, 4: Action.PREFETCH}[key]

    cache = Cache(10, Timed)
    for key in (1, 2, 3):
        cache.offer(Item(key, 1), 0)
    for key in (1, 2, 3, 4):
        cache.set_timer(key, 5)
    cache.set_timer(1, 9)
    cache.remove(3, Removal.PURGED, 1)
    cache.offer(Item(3, 1), 2)
    assert cache.advance(5) == ([], [2, 4])
    assert cache.wake_at == 9
    assert keys(cache.advance(9).evicted) == [1]
    assert cache.wake_at == math.inf


def test_s3fifo_keeps_its_working_set_through_a_scan():
    cache = Cache(100, registry.factory("s3fifo"))
    for key in [*range(50)] * 3 + [*range(1000, 2000)]:
        if cache.request(key, 0) is None:
            cache.offer(Item(key, 1), 0)
    assert all(cache.get(key) for key in range(50))


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("lur", {}, "unknown policy 'lur'"),
        ("lru", {"size": "1"}, "unknown option 'size'"),
        ("s3fifo", {"small-share": "2"}, "small-share='2'"),
    ],
)
def test_a_bad_name_or_option_is_named(name, options, cause):
    with pytest.raises(registry.PolicyError, match=cause):
        registry.factory(name, options)


def test_a_policy_that_is_wrapped_or_subclassed_is_not_bypassed_by_its_hooks():
    class Counting(Hazard):
        def on_miss(self, key, now):
            missed.append(key)
            super().on_miss(key, now)

    class Wrapper(Policy):
        def on_miss(self, key, now):
            missed.append(key)

    missed, wrapped = [], Cache(10, Hazard)
    Cache(10, Counting).request(1, 0)
    wrapped.request(2, 0)
    wrapped.policy = Wrapper(wrapped)
    wrapped.request(3, 0)
    assert missed == [1, 3]
