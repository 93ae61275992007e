import dataclasses
from array import array

import pytest

from edged.lab.replay import comparison, workloads
from edged.lab.replay.comparison import Comparison
from edged.lab.replay.simulator import Fleet, Simulation
from policies import Action, registry
from policies.classic.lru import Lru


def trace_of(keys, clients=0, versions=None):
    """One request a second, for objects of 10 bytes."""
    trace = workloads.with_sizes(workloads.from_columns(range(len(keys)), keys, max(keys) + 1, clients), 10)
    return dataclasses.replace(trace, versions=versions and array("I", versions))


@pytest.mark.parametrize(
    ("fleet", "hits", "peer_fetches", "origin_requests"),
    [
        (Fleet(1), 3, 0, 1),
        (Fleet(2), 2, 0, 2),
        (Fleet(2, peer_fetch=True), 2, 1, 1),
        (Fleet(2, overhear=True), 3, 0, 1),
        (Fleet(2, overhear=True, loss=1), 2, 0, 2),
    ],
)
def test_where_a_request_is_served_from(fleet, hits, peer_fetches, origin_requests):
    result = Simulation(trace_of([0, 0, 0, 0], clients=[0, 1, 2, 1]), Lru, 10, fleet=fleet).run()
    assert (result.hits, result.peer_fetches, result.origin_requests) == (hits, peer_fetches, origin_requests)
    assert (result.hit_bytes, result.origin_bytes) == (10 * hits, 10 * origin_requests)


def test_loss_is_the_share_of_broadcasts_missed_and_follows_the_seed():
    trace = trace_of([n // 2 for n in range(4000)], clients=[0, 1] * 2000)
    fleet = Fleet(2, overhear=True, loss=0.3)
    hits = [Simulation(trace, Lru, 100, fleet=fleet, seed=seed).run().hits for seed in (0, 0, 1)]
    assert hits[0] == hits[1] != hits[2]
    assert hits[0] == pytest.approx(1400, rel=0.05)


def test_a_planned_prefetch_is_origin_traffic():
    class Foresees(Lru):
        def on_miss(self, key, now):
            self.host.plan_at(now)
            self.missed = key

        def snapshot(self, now):
            yield self.missed

        @staticmethod
        def solve(snapshot):
            yield snapshot[0] + 1

        def adopt(self, part, now):
            self.host.set_timer(part, now + 0.5)

        def on_timer(self, key, now):
            return Action.PREFETCH

    result = Simulation(trace_of([0, 1, 2, 3]), Foresees, 20).run()
    assert (result.hits, result.prefetches, result.origin_requests, result.evictions) == (2, 2, 4, 2)


def test_a_peers_fetch_refreshes_a_copy_that_is_behind():
    class NeverKeeps(Lru):
        def admit(self, item, now):
            return False

    trace = trace_of([0] * 5, clients=[0, 0, 1, 0, 0], versions=[0, 2, 3, 3, 4])
    behind = [
        Simulation(trace, [Lru, NeverKeeps], 10, fleet=Fleet(2, overhear)).run().versions_behind
        for overhear in (False, True)
    ]
    assert behind == [2 + 3 + 4, 2 + 0 + 1]


def test_workers_give_the_results_of_one_process(monkeypatch):
    names = ["lru", "gdsf"]
    fleet = Fleet(2, overhear=True, loss=0.5)
    trace = workloads.zipf(2000, 200, clients=2)
    cases = Comparison(trace, [*names, "belady"], registry.factories(names, {}), [5, 50], fleet=fleet)
    monkeypatch.setattr(comparison, "_REQUESTS_WORTH_A_WORKER", 1)
    told = []
    with cases.start() as collect:
        assert collect(told.append) == [cases.run_one(*case) for case in cases.cases]
    assert sum(told) == 6 * 2000


def test_a_policys_error_comes_back_from_a_worker(monkeypatch):
    class Broken(Lru):
        def on_hit(self, item, now):
            raise KeyError("broken")

    monkeypatch.setattr(comparison, "_REQUESTS_WORTH_A_WORKER", 1)
    cases = Comparison(trace_of([0, 0]), ["broken"], {"broken": Broken}, [10, 20])
    with pytest.raises(KeyError, match="broken"), cases.start() as collect:
        collect(lambda requests: None)
