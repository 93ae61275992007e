"""`hybrid` on three daemons, which share out the objects that not all of them can hold."""

import pytest

from edged.lab.replay import workloads
from edged.lab.replay.simulator import Fleet as Channel
from edged.lab.replay.simulator import Simulation
from edged.lab.traffic import TraceOrigin
from policies import registry
from tests.daemon.live.fleet import Fleet, play_timed
from tests.daemon.live.test_against_replay import SIZE


@pytest.mark.slow
async def test_the_nodes_place_different_objects_and_spare_the_origin_as_replay_says(
    tmp_path, record_property
):
    capacity, options = 30 * SIZE, {"epoch": 200, "reactive_fraction": 0.1}
    trace = workloads.with_sizes(workloads.zipf(3000, 200, 0.9, clients=3, seed=1), SIZE)
    settings = f"capacity = {capacity}\nwhat_if = false\noptions = {{epoch = 200, reactive_fraction = 0.1}}"
    async with TraceOrigin() as origin:
        with Fleet(tmp_path, origin.url) as fleet:
            nodes = fleet.start(*[settings] * 3, policy="hybrid")
            _, as_sent = await play_timed(trace, nodes, origin)
            states = [node.status() for node in nodes]
            chances = [
                each["estimates"].get("caching_probability", 0)
                for state in states
                for each in state["top_objects"]
            ]
            assert sum(node.metric("edged_plan_failures_total") for node in nodes) == 0
    fetches = sum(state["origin_requests"] for state in states)
    together, apart = (
        Simulation(as_sent, registry.factory("hybrid", options), capacity, fleet=channel)
        .run()
        .origin_requests
        for channel in (Channel(3, overhear=True, peer_fetch=True), Channel(3))
    )

    record_property("origin_requests", repr((fetches, together, apart)))
    assert any(0 < chance < 1 for chance in chances)
    assert all(state["requests"]["peer"] > 30 for state in states)
    assert fetches < 1.1 * together and fetches < 0.85 * apart
