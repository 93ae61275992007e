import math

import msgspec
import numpy as np
import pytest

from edged.lab.replay import workloads
from edged.lab.replay.simulator import Simulation
from policies import registry
from policies.cache import Cache
from policies.markov.policy import Markov
from policies.markov.popularity import HORIZON
from policies.markov.targets import fit_weights
from policies.policy import Item, Objective, Source


def replay(trace, name, capacity, objective=Objective.REQUESTS, **options):
    simulation = Simulation(trace, registry.factory(name, options), capacity, objective=objective)
    return simulation.run(), simulation.caches[0]


@pytest.mark.parametrize("candidates", [1, 16])
def test_with_known_parameters_the_cache_converges_to_the_targets(candidates):
    targets = np.array([0.2, 0.9, 0.6, 0.5, 0.35, 0.3, 0.1, 0.05])
    pressures = np.log(workloads.popularity(8, 0.5) / fit_weights(targets)).tolist()

    class Known(Markov):
        def log_pressure(self, slot):
            return pressures[self._popularity.keys[slot]]

    cache, held = Cache(3, lambda host: Known(host, candidates=candidates, eviction_budget=1)), np.zeros(8)
    for key in workloads.zipf(50_000, 8, 0.5).keys:
        if cache.request(key, 0) is None:
            cache.offer(Item(key, 1), 0)
        held += [cache.get(each) is not None for each in range(8)]
    assert held / 50_000 == pytest.approx(targets, abs=0.025)


def test_given_targets_are_reached_with_the_popularity_estimated_and_others_stay_out():
    targets = [0.2, 0.9, 0.6, 0.5, 0.35, 0.3, 0.1, 0.05]
    given = [(probability, [key]) for key, probability in enumerate(targets, start=1)]
    cache, held = Cache(3, registry.factory("markov", {"targets": given})), np.zeros(9)
    for key in workloads.zipf(20_000, 9, 0.5).keys:
        if cache.request(key, 0) is None:
            cache.offer(Item(key, 1), 0)
        held += [cache.get(each) is not None for each in range(9)]
    assert held / 20_000 == pytest.approx([0, *targets], abs=0.04)
    assert [cache.policy.explain(key, 0)["target_probability"] for key in (0, 2)] == [0, 0.9]


@pytest.mark.parametrize(
    "trace",
    [
        workloads.zipf(15_000, 3000),
        workloads.shot_noise(15_000, 300, lifespan=3000, decay=True),
        workloads.with_sizes(workloads.mixture(15_000, 1000, lifespan=2000), 1000, 1.5),
    ],
    ids=["steady", "fading", "sized"],
)
def test_it_matches_lru_with_a_quarter_of_the_evictions(trace):
    (ours, cache), (lru, _) = (replay(trace, name, trace.unique_bytes // 100) for name in ("markov", "lru"))
    assert ours.hit_ratio >= lru.hit_ratio
    assert ours.evictions <= lru.evictions / 4
    summary = cache.policy.summary()
    assert summary.keys() == Markov.metrics.keys()
    assert 0 < summary["swaps_total"] <= ours.evictions < summary["swaps_declined_total"]


def test_a_smaller_budget_means_fewer_evictions():
    trace = workloads.shot_noise(8000, 500, lifespan=3000)
    tight, loose = (replay(trace, "markov", 40, eviction_budget=budget)[0] for budget in (0.05, 1))
    assert tight.evictions < loose.evictions / 3


def test_it_learns_what_a_first_request_promises():
    def promise(repeats):
        keys = [key for n in range(4000) for key in (n % 20, *[100 + n] * repeats)]
        _, cache = replay(workloads.from_columns(range(len(keys)), keys, 4100), "markov", 20)
        cache.request(9999, 0)
        facts = cache.policy.explain(9999, 0)
        return facts["request_probability"] * 20 * HORIZON

    assert promise(repeats=1) < 0.02
    # Two requests follow. The mix alone expects 0.4, and the correction is cautious.
    assert 1.2 < promise(repeats=3) <= 2


def test_each_objective_wins_on_its_own_measure():
    trace = workloads.with_sizes(workloads.zipf(8000, 1000), 1000, 1.2)
    requests, volume = (replay(trace, "markov", trace.unique_bytes // 20, each)[0] for each in Objective)
    assert requests.hit_ratio > volume.hit_ratio
    assert volume.byte_hit_ratio > requests.byte_hit_ratio


def test_explain_gives_the_estimated_popularity_and_target():
    _, cache = replay(workloads.zipf(10_000, 200, 1), "markov", 20)
    facts = [cache.policy.explain(key, 0) for key in range(200)]
    assert facts[0]["request_probability"] == pytest.approx(workloads.popularity(200, 1)[0], rel=0.25)
    assert facts[0]["target_probability"] > 0.99 > 0.01 > facts[150]["target_probability"]
    assert sum(each["target_probability"] for each in facts) == pytest.approx(20, abs=0.1)
    assert cache.policy.explain(999, 0) == {}


def test_a_scan_neither_flushes_the_cache_nor_grows_the_history():
    keys = [*range(20)] * 100 + [key for n in range(6000) for key in (n % 20, 100 + n)]
    _, cache = replay(workloads.from_columns(range(len(keys)), keys, 6100), "markov", 20)
    assert {item.key for item in cache} == set(range(20))
    assert sum(bool(cache.policy.explain(key, 0)) for key in range(100, 6100, 50)) < 90


def test_only_free_space_takes_what_is_overheard():
    cache = Cache(1, Markov)
    assert cache.overhear(Item(1, 1, Source.OVERHEARD), 0)
    cache.offer(Item(1, 1), 0)
    assert not cache.overhear(Item(2, 1, Source.OVERHEARD), 0)


def test_popularity_survives_a_restart():
    _, old = replay(workloads.zipf(6000, 300), "markov", 60)
    new = Cache(60, Markov)
    for part in old.policy.save():
        new.policy.restore(msgspec.msgpack.decode(msgspec.msgpack.encode(part)), Markov.state_version, 0)
    for item in old:
        new.offer(Item(item.key, item.size, Source.RESTORED), 0, admitted=True)
    for key in range(0, 100, 7):
        assert new.policy.explain(key, 0) == pytest.approx(old.policy.explain(key, 0), rel=0.05, abs=1e-4)


@pytest.mark.parametrize(
    "part",
    [
        None,
        b"short",
        b"\xff" * 40,
        [math.nan, [0.1] * 4],
        [1.0, [0.1]],
        {"predicted": [1.0], "actual": [1.0]},
        {"predicted": [math.nan] * 256, "actual": [1.0] * 256},
    ],
)
def test_a_damaged_part_is_refused(part):
    with pytest.raises(ValueError):
        Cache(10, Markov).policy.restore(part, 1, 0)


@pytest.mark.parametrize(("requests", "stored"), [(1, False), (300, True)])
def test_a_large_object_displaces_many_small_ones_only_if_it_is_worth_more(requests, stored):
    keys = [*range(1, 1001)] * 5 + [0] * requests
    trace = workloads.from_columns(range(len(keys)), keys, 1001)
    trace.sizes[0] = 800
    result, cache = replay(trace, "markov", 1000, Objective.BYTES)
    assert (cache.get(0) is not None, result.evictions) == (stored, 800 * stored)
