"""The live what-if against full replays, in a whole node and by itself."""

from random import Random

import pytest

from edged import clock
from edged.cache.policy import what_if
from edged.cache.record import Record
from edged.http.freshness import Freshness
from edged.http.purges import Purge
from edged.lab.replay import workloads
from edged.lab.replay.simulator import Simulation
from edged.lab.traffic import TraceOrigin
from edged.settings import Settings
from edged.stats import Stats
from policies import Item, registry
from policies.cache import Cache
from policies.classic.ranked import Lfu
from tests.daemon.live.fleet import play_timed


class Node:
    """A policy and its counters, which is all of a node that the what-if looks at."""

    def __init__(self, capacity, **settings):
        settings = Settings(origin="http://origin", capacity=capacity, **{"policy": "lru"} | settings)
        self.cache, self.stats = Cache(capacity, registry.factory(settings.policy)), Stats()
        self.what_if, self.now, random = what_if.WhatIf(settings, self.stats), clock.now(), Random(0)
        self.keys = [random.getrandbits(63) for _ in range(20_000)]

    def get(self, number, size=1000, lifetime=1e9, pause=1.0):
        key, now = self.keys[number], self.now + pause
        self.now, held = now, self.cache.request(key, now)
        hit = held is not None and now < held.expires
        if not hit:
            self.cache.offer(Item(key, size, fetched_at=now, expires=now + lifetime), now)
        record = Record(b"http://site/%d" % number, b"", 200, b"", Freshness(lifetime), now, now, now)
        self.what_if.request(key, record, size, held, now, 0)
        self.stats.served("hit" if hit else "miss", 200, size, 0.0)
        self.stats.shadowed(size, 0)

    def ratios(self):
        return {(each.policy, each.scale): each.hit_ratio for each in self.what_if.estimates()}


def assert_near_replay(estimates, trace, within):
    for each in estimates:
        full = Simulation(trace, registry.factory(each["policy"]), each["capacity_bytes"]).run()
        assert each["hit_ratio"] == pytest.approx(full.hit_ratio, abs=within), each
        assert each["byte_hit_ratio"] == pytest.approx(full.byte_hit_ratio, abs=within), each


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
async def test_a_daemon_tells_what_replay_would(start, workers):
    trace = workloads.with_sizes(workloads.zipf(800, 200, 0.9, seed=1), 4000, 0.4, seed=1)
    flags = "--policy", "lru", "--capacity", 80_000, "--workers", workers
    async with TraceOrigin() as origin:
        node = start(*flags, settings='shadow_policies = ["gdsf", "s3fifo"]', origin=origin.url)
        _, as_sent = await play_timed(trace, [node], origin)
    estimates = node.status()["what_if"]
    wanted = [*(("lru", scale) for scale in what_if.SCALES), ("gdsf", 1), ("s3fifo", 1)]
    assert [(each["policy"], each["scale"]) for each in estimates] == wanted
    assert_near_replay(estimates, as_sent, 0.01)
    assert node.metric("edged_what_if_hit_ratio", policy="lru", scale="4") == estimates[4]["hit_ratio"]
    assert node.metric("edged_what_if_byte_hit_ratio", policy="gdsf") == estimates[5]["byte_hit_ratio"]

    assert not node.reload('shadow_policies = ["nonesuch"]') and "unknown policy 'nonesuch'" in node.log
    assert node.reload("what_if = false")
    assert node.status()["what_if"] == []


@pytest.mark.slow
def test_a_sample_of_many_objects_is_bounded_and_near_replay():
    trace = workloads.with_sizes(workloads.zipf(200_000, 150_000, 0.7, seed=1), 4000, 1.0, seed=1)
    node, random = Node(trace.unique_bytes // 8), Random(1)
    node.keys = [random.getrandbits(63) for _ in trace.sizes]
    for key in trace.keys:
        node.get(key, trace.sizes[key], pause=0.1)  # Within six hours, after which the cold start would fade.
    assert node.what_if.mask and len(node.what_if.objects) <= what_if.MOST_SLOTS
    assert_near_replay([each._asdict() for each in node.what_if.estimates()], trace, 0.02)


def test_more_room_does_not_help_what_expires_or_is_purged():
    kept, expiring, purged = Node(10_000), Node(10_000), Node(10_000)
    for number in list(range(30)) * 10:
        kept.get(number)
        expiring.get(number, lifetime=20)
        purged.get(number)
        list(purged.what_if.purge(Purge("url", b"/%d" % ((number - 15) % 30))))
    assert [node.ratios()["lru", 4] for node in (kept, expiring, purged)] == pytest.approx([0.9, 0, 0])


def test_it_sits_out_traffic_that_it_cannot_afford(monkeypatch):
    spent = iter(range(10**9))
    monkeypatch.setattr(what_if, "thread_time", lambda: next(spent) / 1000)
    node = Node(10_000)
    for step in range(20_000):
        node.get(step % 30, lifetime=5, pause=0.005)
    # A request costs 1 ms, and there are 100 s: 2% of those, and the half second that it began with.
    assert 2000 < node.what_if.requests < 2600
    assert node.ratios()["lru", 4] == pytest.approx(0.97, abs=0.01)


def test_the_lulls_between_bursts_earn_it_little(monkeypatch):
    spent = iter(range(10**9))
    monkeypatch.setattr(what_if, "thread_time", lambda: next(spent) / 1000)
    node = Node(10_000)
    for step in range(20_000):
        node.get(step % 30, pause=0.005 if step % 1000 else 60)
    # As above, with a quarter of a second more for each of the 20 lulls.
    assert 2000 < node.what_if.requests < 2800


def test_a_shadow_policy_that_fails_is_reported_and_left_out(monkeypatch, caplog):
    monkeypatch.setattr(Lfu, "victims", lambda *_: 1 / 0)
    node = Node(10_000, shadow_policies=["lfu", "gdsf"])
    for number in range(20):
        node.get(number)
    assert {policy for policy, _ in node.ratios()} == {"lru", "gdsf"}
    assert "lfu at 1x is no longer simulated" in caplog.text


@pytest.mark.slow
async def test_a_shadow_policy_gets_its_plans(start):
    trace = workloads.with_sizes(workloads.zipf(3000, 400, 1.1, seed=1), 2000, 0.4, seed=1)
    async with TraceOrigin() as origin:
        settings = 'shadow_policies = ["overhear-time"]'
        node = start("--policy", "lru", "--capacity", 50_000, settings=settings, origin=origin.url)
        _, as_sent = await play_timed(trace, [node], origin)
    assert_near_replay(node.status()["what_if"][-1:], as_sent, 0.02)
    assert node.metric("edged_task_failures_total", task="what_if") == 0
