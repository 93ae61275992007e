"""Daemons do what replay says they will. Replay gets the times at which the requests were really sent."""

import pytest

from edged.lab.replay import workloads
from edged.lab.replay.simulator import Fleet as Channel
from edged.lab.replay.simulator import Simulation
from edged.lab.traffic import TraceOrigin
from policies import registry
from tests.daemon.live.fleet import Fleet, play_timed

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

SIZE = 1000
"""Above the size of a response's head, which is the least that the daemon charges."""
EXACT = ("lru", "lfu", "gdsf", "s3fifo")
"""These draw no lots and make no plans, so a short trace tells as much as a long one."""


@pytest.mark.parametrize("policy", registry.names())
async def test_a_daemon_is_within_a_point_of_replay(start, policy, record_property):
    requests, capacity = 1500 if policy in EXACT else 8000, 100 * SIZE
    trace = workloads.with_sizes(workloads.zipf(requests, 400, 1.1, seed=1), 2 * SIZE, 0.4, seed=1)
    async with TraceOrigin() as origin:
        node = start("--policy", policy, "--capacity", capacity, origin=origin.url)
        live, as_sent = await play_timed(trace, [node], origin)
    replayed = Simulation(as_sent, registry.factory(policy), capacity).run()

    record_property("hit_ratios", repr((live.hit_ratio, replayed.hit_ratio)))
    assert live.hit_ratio == pytest.approx(replayed.hit_ratio, abs=0.01)
    assert node.metric("edged_hit_ratio") == pytest.approx(live.hit_ratio)
    assert node.metric("edged_plan_failures_total") == 0
    assert replayed.evictions > 0


async def test_overhearing_on_real_multicast_is_within_two_points_of_replay(tmp_path, record_property):
    """The paper's workload, with a fifth of its nodes and objects."""
    nodes, capacity = 4, 10 * SIZE
    trace = workloads.with_sizes(workloads.on_off(3000, 200, clients=nodes, seed=1), SIZE)
    async with TraceOrigin() as origin:
        with Fleet(tmp_path, origin.url) as fleet:
            settings = f"capacity = {capacity}\nmesh_peer_fetch = false"
            daemons = fleet.start(*[settings] * nodes, policy="overhear-event")
            live, as_sent = await play_timed(trace, daemons, origin)
            overheard = sum(node.metric("edged_hits_total", source="overheard") for node in daemons)
    replayed, lru = (
        Simulation(as_sent, registry.factory(policy), capacity, fleet=channel).run().hit_ratio
        for policy, channel in (("overhear-event", Channel(nodes, overhear=True)), ("lru", Channel(nodes)))
    )

    record_property("hit_ratios", repr((live.hit_ratio, replayed, lru, overheard / live.hits)))
    assert live.hit_ratio == pytest.approx(replayed, abs=0.02)
    assert live.hit_ratio > 2 * lru
    assert overheard > live.hits / 10
