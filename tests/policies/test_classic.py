"""The classic policies, against slow and obvious references and against exact counts."""

import functools
import itertools
from array import array
from random import Random

import pytest

from edged.lab.replay.belady import belady
from edged.lab.replay.simulator import Fleet, Simulation
from edged.lab.replay.trace import Trace
from policies import Item, Objective, Removal, registry
from policies.cache import Cache


def generated(seed, requests, items, largest):
    """Built on `Random.random` alone, whose sequence is the same in every version of Python."""
    draw = Random(seed).random
    return Trace(
        times=array("d", range(requests)),
        keys=array("I", [int(items * draw() * draw() * draw()) for _ in range(requests)]),
        clients=array("I", [int(2 * draw()) for _ in range(requests)]),
        sizes=array("q", [1 + int(largest * draw() * draw()) for _ in range(items)]),
    )


def misses(name, trace, capacity, **settings):
    policy = belady(trace) if name == "belady" else registry.factory(name)
    return Simulation(trace, policy, capacity, **settings).run().origin_requests


def reference_misses(name, trace, capacity, by_size=True):
    """Sorts the whole cache on every miss."""
    held, counts, clock, missed = {}, {}, 0.0, 0

    def rank(key, position):
        worth = counts[key] / trace.sizes[key] if by_size else counts[key]
        return {"lru": 0, "lfu": counts[key], "gdsf": clock + worth}[name], position

    for position, key in enumerate(trace.keys):
        counts[key] = counts[key] + 1 if key in held else 1
        if key not in held:
            missed += 1
            kept, victims = sorted(held, key=held.get), []
            while kept and sum(trace.sizes[each] for each in [*kept, key]) > capacity:
                victims.append(kept.pop(0))
            outranked = name == "gdsf" and victims and held[victims[-1]] > rank(key, position)
            if outranked or trace.sizes[key] > capacity:
                continue
            for victim in victims:
                clock = held.pop(victim)[0]
        held[key] = rank(key, position)
    return missed


def fewest_misses(keys, capacity):
    """Tries every choice of what to keep after every request."""

    @functools.cache
    def search(position, held):
        if position == len(keys):
            return 0
        pool = sorted({*held, keys[position]})
        choices = itertools.combinations(pool, min(capacity, len(pool)))
        return (keys[position] not in held) + min(search(position + 1, kept) for kept in choices)

    return search(0, ())


@pytest.mark.parametrize("name", ["lru", "lfu", "gdsf"])
@pytest.mark.parametrize(("largest", "capacity"), [(1, 1), (1, 12), (100, 60), (100, 400)])
def test_a_policy_equals_its_reference(name, largest, capacity):
    for seed in range(3):
        trace = generated(seed, 1000, 80, largest)
        assert misses(name, trace, capacity) == reference_misses(name, trace, capacity)


def test_gdsf_ignores_size_when_the_objective_is_bytes():
    trace = generated(0, 1000, 80, 100)
    by_bytes = misses("gdsf", trace, 400, objective=Objective.BYTES)
    assert by_bytes == reference_misses("gdsf", trace, 400, by_size=False) != misses("gdsf", trace, 400)


@pytest.mark.parametrize("capacity", [1, 2, 3])
def test_belady_is_the_optimum_for_unit_sizes(capacity):
    for seed in range(15):
        trace = generated(seed, 40, 12, 1)
        assert misses("belady", trace, capacity) == fewest_misses(trace.keys, capacity)


def test_belady_follows_each_nodes_own_future():
    trace = generated(1, 80, 12, 1)
    own = [
        [key for key, client in zip(trace.keys, trace.clients, strict=True) if client == n] for n in (0, 1)
    ]
    result = Simulation(trace, belady(trace, 2), 2, fleet=Fleet(2)).run()
    assert result.origin_requests == sum(fewest_misses(keys, 2) for keys in own)


@pytest.mark.parametrize(
    ("name", "unit_sizes", "real_sizes"),
    [
        ("lru", 7520, 7480),
        ("lfu", 6493, 6279),
        ("gdsf", 6890, 5370),
        ("s3fifo", 6466, 6369),
        ("belady", 4503, 4458),
    ],
)
def test_exact_misses_on_a_fixed_trace(name, unit_sizes, real_sizes):
    assert misses(name, generated(7, 10_000, 2000, 1), 100) == unit_sizes
    assert misses(name, generated(7, 10_000, 2000, 10_000), 250_000) == real_sizes


@pytest.mark.parametrize("name", ["lfu", "gdsf"])
def test_a_purged_object_leaves_the_ranking_and_its_count(name):
    cache = Cache(2, registry.factory(name))
    for key in (1, 2):
        cache.offer(Item(key, 1), 0)
        cache.request(key, 0)
    assert cache.policy.explain(1, 0) == {"priority": 2, "requests": 2}
    cache.remove(1, Removal.PURGED, 0)
    assert cache.policy.explain(1, 0) == {}
    cache.offer(Item(1, 1), 0)
    assert [item.key for item in cache.offer(Item(3, 1), 0)] == [1]
