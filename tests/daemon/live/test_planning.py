"""Policies that plan, in the daemon: prefetches, the planner's process, and estimates across a restart."""

import os
import signal
from collections import Counter
from pathlib import Path
from random import Random

import pytest

from tests.support import reply, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]

VISITOR = {
    "Cookie": "session=secret",
    "Authorization": "Bearer secret",
    "X-Api-Key": "secret",
    "Accept-Language": "de",
}
PUBLIC = reply(b"x" * 1000, cache="public, max-age=600")
ROOM = "capacity = 20000"


class Visitors:
    """Requests by Zipf's law for 60 objects, of which a node has room for 20."""

    def __init__(self, node, origin, path):
        self.paths = [f"{path}/{rank}" for rank in range(60)]
        self._node, self._random = node, Random(1)
        for each in self.paths:
            origin.on(each, PUBLIC)

    def visit(self, count=100):
        """Returns the number of hits."""
        weights = [1 / rank for rank in range(1, len(self.paths) + 1)]
        with self._node.connect() as client:
            targets = self._random.choices(self.paths, weights, k=count)
            responses = [client.request(target, VISITOR) for target in targets]
        assert {response.status for response in responses} == {200}
        return sum(response.hit for response in responses)

    def until(self, condition, what):
        return wait_until(lambda: condition() or (self.visit() and False), what, timeout=200)

    def until_prefetched(self, path):
        """For one epoch only: while a planner starts, more visits would rightly make it forget the path."""
        self.visit(self._node.explain(path)["estimates"]["epoch_requests"])
        wait_until(lambda: self._node.explain(path)["cached"], "a prefetch", timeout=200)


def evict_everything(node):
    """A purge would not do: what is purged is not prefetched."""
    assert node.reload("capacity = 1") and node.reload(ROOM)


def has_loaded(pid, package):
    return f"/{package}/" in Path(f"/proc/{pid}/maps").read_text()


def test_hybrid_prefetches_plans_elsewhere_and_remembers(start, origin, path):
    node = start("--policy", "hybrid", settings=ROOM)
    visitors = Visitors(node, origin, path)
    top = visitors.paths[0]

    def planner():
        return node.status()["processes"]["planner"]

    def asked():
        return [request for each in visitors.paths for request in origin.requests[each]]

    # A placed object that goes missing is fetched again by the plan, with no request for it.
    visitors.until(lambda: node.explain(top)["estimates"].get("placed"), "the top object to be placed")
    visitors.paths.remove(top)
    evict_everything(node)
    visitors.until_prefetched(top)
    visitors.paths.insert(0, top)
    assert node.explain(top)["objects"][0]["source"] == "prefetched"
    assert node.get(top).hit
    assert node.metric("edged_hits_total", source="prefetched") >= 1
    assert node.metric("edged_policy_prefetches_used_total") >= 1

    def all_counted():
        by_agent = Counter(request["user-agent"] for request in asked())
        counted = node.metric("edged_prefetches_total"), node.metric("edged_origin_requests_total")
        return counted == (by_agent["edged"], by_agent.total())

    wait_until(all_counted, "prefetches to count as origin traffic")
    prefetches = [request for request in asked() if request["user-agent"] == "edged"]
    assert origin.last(top) in prefetches
    assert not any(b"secret" in value for request in prefetches for _, value in request.lines)
    assert not any(request["x-forwarded-for"] for request in prefetches)

    # Only the planner's process trains.
    visitors.until(lambda: node.metric("edged_policy_prediction_error") > 0, "the network to be trained")
    assert has_loaded(planner(), "sklearn")
    assert not has_loaded(node.process.pid, "sklearn") and not has_loaded(node.process.pid, "scipy")

    # Without a planner, the last plan holds.
    first = planner()
    os.kill(first, signal.SIGSTOP)
    assert visitors.visit(300) > 150
    os.kill(first, signal.SIGKILL)
    assert node.explain(top)["estimates"]["placed"] and node.get(top).hit
    plans = node.metric("edged_plans_total")
    visitors.until(lambda: node.metric("edged_plans_total") > plans, "a plan from a new planner")
    assert planner() not in (None, first)
    assert node.metric("edged_planner_restarts_total") == 1

    node.restart()
    estimates = node.explain(top)["estimates"]
    assert estimates["placed"] and estimates["predicted_requests"] > 0


def test_a_variant_that_a_credential_selects_is_never_prefetched(start, origin, path):
    node = start("--policy", "proactive", "--option", "epoch=50", settings=ROOM)
    visitors = Visitors(node, origin, path)
    *personal, public = varying = visitors.paths[:3]
    for each, name in zip(varying, ("Cookie", "X-Api-Key", "Accept-Language"), strict=True):
        origin.on(each, reply(b"x" * 1000, {"Vary": name}, cache="public, max-age=600"))

    def placed():
        return all(node.explain(each)["estimates"].get("placed") for each in varying)

    visitors.until(placed, "all three to be placed")
    del visitors.paths[:3]
    evict_everything(node)
    visitors.until_prefetched(public)
    assert (origin.last(public)["user-agent"], origin.last(public)["accept-language"]) == ("edged", "de")
    assert not any(request["user-agent"] for each in personal for request in origin.requests[each])


def test_overhearing_estimates_are_shown_and_survive_a_restart(fleet, origin, path):
    a, b = fleet.start(*["capacity = 20000"] * 2, policy="overhear-event")
    visitors = Visitors(a, origin, path)
    visitors.until(lambda: a.metric("edged_policy_plans_total"), "a plan")
    top, rare = visitors.paths[0], f"{path}/rare"
    origin.on(rare, PUBLIC)
    b.get(rare)
    wait_until(lambda: a.explain(rare)["estimates"].get("broadcast_rate"), "a to hear of b's fetch")

    before, keys = a.explain(top)["estimates"], a.metric("edged_policy_tracked_keys")
    assert before["gaps_seen"] >= 2 and before["request_rate"] > 0 and keys > 20
    assert a.metric("edged_policy_space_price") > 0
    a.restart()
    after = a.explain(top)["estimates"]
    assert (after["gaps_seen"], after["off_period"]) == pytest.approx(
        (before["gaps_seen"], before["off_period"])
    )
    assert after["request_rate"] > 0
    assert a.metric("edged_policy_tracked_keys") == keys
