"""Three daemons on real multicast. Node c hears no broadcast, so it shows what peer fetch does."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.daemon.live.fleet import (
    ONLY_CACHED,
    Fleet,
    fetch_from_peer,
    frozen,
    holds,
    meet,
    pass_time_for_directory,
    wait_until_held,
)
from tests.support import Gate, reply, wait_until

pytestmark = pytest.mark.slow

DEAF = "mesh_object_loss = 1"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory, origin):
    with Fleet(tmp_path_factory.mktemp("mesh"), origin.url) as fleet:
        yield fleet.start("", "", DEAF)


def pass_marker(origin, sender, hearer):
    """A node's broadcasts go out in order, so whatever it sent before has arrived too."""
    marker = f"/marker-{os.urandom(8).hex()}"
    origin.on(marker, reply())
    sender.get(marker)
    wait_until_held(marker, hearer)


def test_one_fetch_fills_a_peer_with_its_age_and_validators(nodes, origin, path):
    a, b, _ = nodes
    body, validators = os.urandom(300_000), {"ETag": '"v1"', "Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
    origin.on(path, reply(body, validators | {"Age": "100"}), reply(headers=validators, status=304))
    began = time.monotonic()
    a.get(path)
    wait_until_held(path, b)

    response = b.get(path)
    assert (response.hit, response.body, origin.count(path)) == (True, body, 1)
    assert 100 <= int(response["age"]) <= 101 + time.monotonic() - began
    assert b.get(path, {"If-None-Match": '"v1"'}).status == 304

    assert b.get(path, {"Cache-Control": "no-cache"}).body == body
    assert origin.last(path)["if-none-match"] == '"v1"'
    assert origin.last(path)["if-modified-since"] == validators["Last-Modified"]
    wait_until(lambda: int(a.get(path)["age"]) < 100, "b's revalidation to renew a's copy")
    assert (a.get(path).body, origin.count(path)) == (body, 2)


def test_an_overheard_variant_answers_only_the_requests_that_select_it(nodes, origin, path):
    a, b, _ = nodes
    origin.on(path, lambda request: reply(request["x-theme"], {"Vary": "X-Theme"}))
    a.get(path, {"X-Theme": "dark"})
    wait_until_held(path, b)

    assert b.get(path, {"X-Theme": "dark"} | ONLY_CACHED).body == b"dark"
    assert b.get(path, {"X-Theme": "dark"} | ONLY_CACHED, host="other.test").status == 504
    light = b.get(path, {"X-Theme": "light"})
    assert (light.hit, light.body, origin.count(path)) == (False, b"light", 2)


@pytest.mark.parametrize(
    ("answer", "headers"),
    [
        (reply(cache="private, max-age=600"), None),
        (reply(cache="no-store"), None),
        (reply(headers={"Set-Cookie": "session=1"}), None),
        (reply(headers={"Vary": "*"}), None),
        (reply(), {"Authorization": "Bearer secret"}),
        (reply(), {"Cache-Control": "no-store"}),
    ],
    ids=["private", "no-store", "set-cookie", "vary-star", "authorization", "request-no-store"],
)
def test_what_a_shared_cache_may_not_store_is_not_sent(nodes, origin, path, answer, headers):
    a, b, _ = nodes
    origin.on(path, answer)
    sent = a.metric("edged_mesh_objects_sent_total")
    assert a.get(path, headers).status == 200
    pass_marker(origin, a, b)
    assert a.metric("edged_mesh_objects_sent_total") == sent + 1
    assert not holds(b, path)


@pytest.mark.parametrize("vary", [{}, {"Vary": "Accept-Encoding"}], ids=["plain", "vary"])
def test_a_miss_is_fetched_from_a_peer_that_holds_it(nodes, origin, path, vary):
    a, _, c = nodes
    body, headers = os.urandom(20_000), {"Accept-Encoding": "gzip, br"}
    path, response = fetch_from_peer(origin, a, c, path, reply(body, {"Age": "50"} | vary), headers)
    assert (response.hit, response.body, origin.count(path)) == (False, body, 1)
    assert int(response["age"]) >= 50
    assert c.get(path, headers).hit


def test_a_client_that_wants_the_origin_gets_no_peers_copy(nodes, origin, path):
    a, _, c = nodes
    origin.on(path, reply("old"), reply("new"))
    a.get(path)
    pass_time_for_directory(a, c)
    assert c.get(path, {"Cache-Control": "no-cache"}).body == b"new"


def test_a_write_is_not_undone_by_a_peers_copy(nodes, origin, path):
    a, b, c = nodes
    origin.on(path, reply("old"), reply(status=204, cache=None), reply("new"))
    a.get(path)
    wait_until_held(path, b)
    with c.connect() as client:
        client.request(path, method="POST", body=b"edit")
        assert client.request(path).body == b"new"


def test_metrics_tell_the_four_ways_apart(nodes, origin, path):
    a, b, c = nodes

    def counts(node):
        return [
            node.metric("edged_hits_total", source="fetched"),
            node.metric("edged_hits_total", source="overheard"),
            node.metric("edged_requests_total", outcome="peer"),
            node.metric("edged_origin_requests_total"),
        ]

    def growth(node, action):
        before = counts(node)
        action()
        return [now - then for now, then in zip(counts(node), before, strict=True)]

    origin.on(path, reply())
    assert growth(a, lambda: a.get(path)) == [0, 0, 0, 1]
    assert growth(a, lambda: a.get(path)) == [1, 0, 0, 0]
    wait_until_held(path, b)
    assert growth(b, lambda: b.get(path)) == [0, 1, 0, 0]
    *others, from_origin = growth(c, lambda: fetch_from_peer(origin, a, c, path, reply()))
    assert others == [0, 0, 1]
    assert from_origin == sum(origin.count(f"{path}-{attempt}") == 2 for attempt in range(20))


def test_an_older_broadcast_does_not_replace_a_newer_copy(nodes, origin, path):
    a, b, _ = nodes
    gate = Gate()
    origin.on(path, [gate, reply("old")], reply("new"))
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(a.get, path)
        wait_until(lambda: origin.count(path) == 1)
        # Frozen, a finds its origin's answer and b's broadcast waiting together.
        with frozen(a):
            assert b.get(path).body == b"new"
            gate.set()
        assert slow.result().body == b"old"
    pass_marker(origin, a, b)
    pass_marker(origin, b, a)
    assert [node.get(path, ONLY_CACHED).body for node in (a, b)] == [b"new", b"new"]


def test_a_node_that_missed_the_newer_copy_cannot_spread_the_older(nodes, origin, path):
    a, b, c = nodes
    gate = Gate()
    origin.on(path, [gate, reply("old")], reply("new"))
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(c.get, path)
        wait_until(lambda: origin.count(path) == 1)
        a.get(path)
        wait_until_held(path, b)
        sent = c.metric("edged_mesh_objects_sent_total")
        gate.set()
        assert slow.result().body == b"old"
    pass_marker(origin, c, a)
    pass_marker(origin, c, b)
    assert c.metric("edged_mesh_objects_sent_total") == sent + 3
    assert [node.get(path, ONLY_CACHED).body for node in (a, b)] == [b"new", b"new"]


def test_a_frozen_peer_costs_one_short_wait(nodes, origin, path):
    a, _, c = nodes
    failed = c.metric("edged_mesh_fetches_failed_total")

    def ask_while_frozen():
        targets = [f"{path}-{os.urandom(4).hex()}" for _ in range(2)]
        for target in targets:
            origin.on(target, reply())
            a.get(target)
        pass_time_for_directory(a, c)
        with frozen(a), frozen(nodes[1]):
            began = time.monotonic()
            responses = [c.get(target) for target in targets]
            took = time.monotonic() - began
        assert [(each.body, each.cache_status["fwd-status"]) for each in responses] == [(b"body", "200")] * 2
        return took if c.metric("edged_mesh_fetches_failed_total") > failed else None

    # Well before the 8 s after which a silent peer is dropped.
    assert wait_until(ask_while_frozen, "a fetch from a frozen peer") < 4
    assert any(peer["avoided"] for peer in c.status()["peers"])


def test_redis_carries_broadcasts_peer_fetches_and_purges(fleet, start_redis, origin, path):
    fleet.url = start_redis().url
    a, deaf = fleet.start("", DEAF)
    body = os.urandom(200_000)
    origin.on(path, reply(body))
    deaf.get(path)
    wait_until_held(path, a)
    assert (a.get(path, ONLY_CACHED).body, origin.count(path)) == (body, 1)

    assert fetch_from_peer(origin, a, deaf, path, reply(body))[1].body == body
    a.purge(url=path)
    wait_until_held(path, deaf, held=False)


def test_a_node_with_another_key_or_origin_is_ignored(fleet, origin, path):
    (ours,) = fleet.start("")
    stranger = fleet.add(env={"EDGED_MESH_KEY": "another key, long enough"})
    origin.on(path, reply("ours"))
    origin.on(f"{path}/theirs", reply("theirs"))
    ours.get(path)
    stranger.get(f"{path}/theirs")
    stranger.purge(url=path)
    forged = ours.metric("edged_mesh_datagrams_dropped_total", reason="forged")
    wait_until(lambda: ours.metric("edged_mesh_datagrams_dropped_total", reason="forged") > forged + 1)
    assert (holds(ours, path), holds(ours, f"{path}/theirs"), ours.status()["peers"]) == (True, False, [])

    elsewhere = fleet.add(settings="preserve_host = true")
    meet(ours, elsewhere)
    elsewhere.get(f"{path}/theirs")
    wait_until(lambda: "ignoring a peer's responses, as its origin is" in ours.log)
    assert not holds(ours, f"{path}/theirs")
