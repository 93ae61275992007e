"""A failure in a policy, a child or a task is counted, and does not outlast its cause."""

import asyncio
import itertools
import os
import signal
from collections import defaultdict
from pathlib import Path

import pytest

from edged import failures, tasks
from tests.daemon.faulty_policy import ASKED, TOLD
from tests.support import Edged, reply, wait_until

SIZE, ROOM = 1000, 5


@pytest.fixture
def faulty(tmp_path, origin):
    """Starts a node under the faulty policy. Its log is expected to hold tracebacks."""
    info = tmp_path / "site" / "faulty-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[edged.policies]\nfaulty = faulty_policy:Faulty\n")
    places = os.pathsep.join(map(str, (info.parent, Path(__file__).parent, Path(__file__).parents[2])))
    env, nodes = {"PYTHONPATH": places, "FAULTS": str(tmp_path)}, []

    def start(workers):
        flags = "--policy", "faulty", "--workers", workers, "--capacity", SIZE * ROOM
        nodes.append(Edged(tmp_path / "node", origin.url, *flags, settings="what_if = false", env=env))
        return nodes[-1]

    yield start
    for node in nodes:
        node.kill()


def failed(node, task):
    return node.metric("edged_task_failures_total", task=task)


def visit(node, origin, path):
    """A miss, hits and a renewal of one new object, which call every hook about objects."""
    origin.on(path, reply(bytes(SIZE)))
    for headers in (None, None, None, None, {"Cache-Control": "no-cache"}):
        response = node.get(path, headers)
        assert (response.status, response.body) == (200, bytes(SIZE))
    assert "estimates" in node.explain(f"http://site.test{path}")
    brief = f"{path}/brief"
    origin.on(brief, reply(bytes(SIZE), {"ETag": '"a"'}, cache="max-age=0"))
    assert [node.get(brief).status for _ in range(2)] == [200, 200]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_each_hook_raises_once(faulty, origin, path, tmp_path, workers):
    node, paths = faulty(workers), (f"{path}/{number}" for number in itertools.count())
    for hook in (*TOLD, *ASKED):
        (tmp_path / hook).touch()
        wait_until(lambda h=hook: visit(node, origin, next(paths)) or failed(node, f"policy.{h}"), hook)
        assert failed(node, f"policy.{hook}") == 1
        assert f"a fault in {hook}" in node.log

    # The policy knows every object again: new ones push out all the old ones.
    def turned_over():
        latest = list(itertools.islice(paths, ROOM))
        for each in latest:
            origin.on(each, reply(bytes(SIZE)))
            node.get(each)
        return all(node.get(each).hit for each in latest)

    wait_until(turned_over, "the cache to hold only new objects")
    ticks = node.metric("edged_policy_ticks")
    wait_until(lambda: node.metric("edged_policy_ticks") not in (0, ticks), "the policy's timer")
    assert (node.metric("edged_objects"), node.metric("edged_occupancy_bytes")) == (ROOM, ROOM * SIZE)
    assert node.metric("edged_admissions_total") - node.metric("edged_evictions_total") == ROOM
    assert node.metric("edged_worker_restarts_total") == 0
    assert node.purge(prefix=path) == ROOM
    assert node.metric("edged_occupancy_bytes") == node.metric("edged_hot_tier_bytes") == 0
    (tmp_path / "save").touch()
    assert node.stop() == 0
    assert "a fault in save" in node.log


def test_a_hook_that_always_raises_is_counted_each_time_and_logged_once(faulty, origin, path, tmp_path):
    node = faulty(2)
    origin.on(path, reply("body"))
    node.get(path)
    (tmp_path / "on_hit.always").touch()
    assert all(node.get(path).hit for _ in range(40))
    wait_until(lambda: failed(node, "policy.on_hit") == 40, "every failure to be counted")
    assert node.log.count("policy.on_hit failed") == 1
    assert (node.metric("edged_hits_total"), node.metric("edged_worker_restarts_total")) == (40, 0)


@pytest.mark.slow
def test_planning_goes_on_after_each_step_of_it_fails(faulty, tmp_path):
    node = faulty(1)
    for count, hook in enumerate(("snapshot", "solve", "adopt"), start=1):
        (tmp_path / hook).touch()
        wait_until(lambda count=count: node.metric("edged_plan_failures_total") == count, hook)
        plans = node.metric("edged_plans_total")
        wait_until(lambda plans=plans: node.metric("edged_plans_total") > plans, "the next plan")
    assert failed(node, "planner") == node.metric("edged_planner_restarts_total") == 3


@pytest.mark.slow
def test_every_child_is_started_again_and_counted(faulty, origin, path):
    node = faulty(2)
    listing = Path(f"/proc/{node.process.pid}/task/{node.process.pid}/children")
    first = set(listing.read_text().split())
    assert len(first) == 4
    for pid in first:
        os.kill(int(pid), signal.SIGKILL)
    wait_until(lambda: len(set(listing.read_text().split()) - first) == 4, "four new children")
    assert [failed(node, task) for task in ("worker", "planner", "redis")] == [2, 1, 1]
    origin.on(path, reply("body"))
    wait_until(lambda: node.get(path).hit, "a hit")
    node.wait_until_stored()
    assert node.stop() == 0


async def test_the_pause_doubles_up_to_a_limit_and_work_that_returns_is_done(monkeypatch):
    events, pauses, runs = defaultdict(int), [], itertools.count(1)
    monkeypatch.setattr(failures, "_events", events)

    async def sleep(seconds):
        pauses.append(seconds)

    async def work():
        if (run := next(runs)) <= 11:
            raise asyncio.CancelledError if run == 3 else OSError

    monkeypatch.setattr(asyncio, "sleep", sleep)
    await tasks.Tasks().supervise("example", work, counter="example_restarts")
    assert pauses == pytest.approx([0.1 * 2**step for step in range(9)] + [30, 30])
    assert events == {("task_failures", "example"): 11, "example_restarts": 11}
