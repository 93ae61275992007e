"""Three daemons fetch as one: a has one worker, b has two, and c has a disk and overhears nothing."""

import gzip
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.daemon.live.fleet import Fleet, holds, wait_until_held
from tests.support import Gate, ranged, reply, wait_until
from tests.support.daemon import patched

pytestmark = pytest.mark.slow

LARGE = os.urandom(20_000_000)
PATIENT = 'mesh_fetch_wait = 20\nroutes = [{prefix = "/text", compress = true}]\n'
# A node gives up on a peer that is silent for 0.2 s, as one that waits for a CPU can be.
FOR_A_BUSY_MACHINE = """
from edged.mesh import claims, fetches, mesh
claims.ASKS = fetches.ASKS = 50
fetches.DEADLINE = mesh.DEADLINE = mesh._CONFIRM_SECONDS = 20
"""


@pytest.fixture(scope="module")
def nodes(tmp_path_factory, origin):
    with Fleet(tmp_path_factory.mktemp("one-fetch"), origin.url) as fleet:
        disk = 'disk_capacity = "200MB"\nhot_tier = "1MB"\nmesh_object_loss = 1'
        yield fleet.start(
            PATIENT, PATIENT + "workers = 2", PATIENT + disk, command=patched(FOR_A_BUSY_MACHINE)
        )


def at_once(nodes, target, meanwhile=lambda: None):
    barrier = threading.Barrier(len(nodes))

    def get(node):
        with node.connect() as client:
            barrier.wait()
            return client.request(target)

    with ThreadPoolExecutor(len(nodes)) as pool:
        responses = pool.map(get, nodes)
        meanwhile()
        return list(responses)


def waits(nodes):
    return sum(node.metric("edged_mesh_waits_total") for node in nodes)


def test_20_new_urls_asked_of_three_nodes_at_once_take_at_most_22_fetches(nodes, origin, path):
    origin.on(path, lambda request: reply(request.target))
    for number in range(20):
        target = f"{path}?{number}"
        assert [each.body for each in at_once(nodes, target)] == [target.encode()] * 3
    assert origin.count(path) <= 22


@pytest.mark.parametrize("body", [b"small", LARGE], ids=["small", "large"])
def test_nodes_wait_for_a_fetch_that_is_under_way(nodes, origin, path, body):
    gate, before = Gate(), waits(nodes)
    origin.on(path, [gate, reply(body, {"Vary": "Accept-Encoding"})])
    responses = at_once(nodes, path, lambda: (wait_until(lambda: waits(nodes) == before + 2), gate.set()))
    assert all(each.body == body for each in responses)
    assert sorted(each.cache_status.get("detail") == "peer" for each in responses) == [False, True, True]
    assert origin.count(path) == 1


def test_a_copy_that_is_stale_everywhere_is_revalidated_once(nodes, origin, path):
    gate = Gate()
    origin.on(path, reply("old", {"ETag": '"1"'}), [gate, reply("new", {"ETag": '"2"'})])
    at_once(nodes, path)
    nodes[0].purge(url=path, soft=True)
    before = waits(nodes)
    responses = at_once(nodes, path, lambda: (wait_until(lambda: waits(nodes) >= before + 2), gate.set()))
    assert [each.body for each in responses] == [b"new"] * 3
    assert [request["if-none-match"] for request in origin.requests[path]] == [None, '"1"']


def test_a_private_response_is_never_shared_and_then_never_waited_for(nodes, origin, path):
    gate = Gate()
    origin.on(
        path, reply("first", cache="private"), *([gate, reply(each, cache="private")] for each in "xyz")
    )
    nodes[0].get(path)
    nodes[0].purge(tag="nothing")  # Once that is confirmed, the arbiter has heard too.
    responses = at_once(
        nodes, path, lambda: (wait_until(lambda: origin.count(path) == 4, timeout=10), gate.set())
    )
    assert sorted(each.body for each in responses) == [b"x", b"y", b"z"]


def test_a_request_with_credentials_waits_for_nobody(nodes, origin, path):
    gate = Gate()
    origin.on(path, [gate, reply("public")], reply("own"))
    with ThreadPoolExecutor() as pool:
        pool.submit(nodes[0].get, path)
        wait_until(lambda: origin.count(path))
        before = waits(nodes)
        assert (nodes[1].get(path, {"Authorization": "Bearer b"}).body, waits(nodes)) == (b"own", before)
        gate.set()


def test_a_fetch_that_began_before_a_purge_reaches_no_waiter(nodes, origin, path):
    a, b, c = nodes
    gate, before = Gate(), waits([b])
    origin.on(path, [gate, reply("old")], reply("new"))
    with ThreadPoolExecutor() as pool:
        pool.submit(a.get, path)
        wait_until(lambda: origin.count(path))
        c.purge(url=path)
        waiter = pool.submit(b.get, path)
        wait_until(lambda: waits([b]) > before)
        gate.set()
        assert waiter.result().body == b"new"


@pytest.mark.parametrize(("first", "headers"), [(0, {}), (1, {"ETag": '"1"'}), (2, {"ETag": '"1"'})])
def test_20_mb_asked_of_each_in_turn_takes_one_fetch(nodes, origin, path, first, headers):
    origin.on(path, reply(LARGE, headers))
    for node in nodes[first:] + nodes[:first]:
        assert node.get(path).body == LARGE
    assert origin.count(path) == 1
    assert all(holds(node, path) for node in nodes)
    nodes[first].purge(url=path)


def test_large_text_comes_from_a_peer_in_every_coding(nodes, origin, path):
    text, path = LARGE[:600_000].hex().encode(), f"/text{path}"
    origin.on(path, reply(text, {"Content-Type": "text/plain"}))
    assert nodes[1].get(path).body == text
    wait_until_held(path, nodes[1])
    for node in (nodes[0], nodes[2]):
        assert gzip.decompress(node.get(path, {"Accept-Encoding": "gzip"}).body) == text
        assert node.get(path).body == text
    assert origin.count(path) == 1


def test_slices_come_from_a_peer_too(nodes, origin, path):
    origin.on(path, ranged(LARGE[:3_000_000], {"ETag": '"1"'}))
    for node in nodes:
        assert node.get(path, {"Range": "bytes=100-"}).body == LARGE[100:3_000_000]
    assert origin.count(path) == 3


def test_killing_a_node_fails_no_request_that_waits_for_it_or_streams_from_it(nodes, origin, path):
    """Last, since it kills. The origin stalls a's fetch for good."""
    a, b, c = nodes
    body, gate, large = LARGE * 3, Gate(), f"{path}/large"
    origin.on(large, ranged(body, {"ETag": '"1"'}))
    origin.on(path, [gate, reply("never")], reply("second"))
    a.get(large)
    before = waits([b, c])
    with ThreadPoolExecutor() as pool, b.connect() as client:
        pool.submit(a.get, path)
        wait_until(lambda: origin.count(path))
        waiters = [pool.submit(node.get, path) for node in (b, c)]
        wait_until(lambda: waits([b, c]) == before + 2)
        client.ask(large)
        assert client.head().cache_status["detail"] == "peer"
        a.kill()
        assert b"".join(iter(client.piece, b"")) == body
        assert [each.result().body for each in waiters] == [b"second"] * 2
    gate.set()
    assert origin.count(path) == 2
    wait_until_held(large, b)
