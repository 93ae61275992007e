"""Purges cross a mesh that loses a third of its datagrams."""

import pytest

from tests.daemon.live.fleet import ONLY_CACHED, Fleet, frozen, holds, meet, wait_until_held
from tests.support import reply, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def nodes(tmp_path_factory, origin):
    with Fleet(tmp_path_factory.mktemp("purges"), origin.url) as fleet:
        yield fleet.start(
            'purge_from = ["127.0.0.1"]', "mesh_datagram_loss = 0.3", "mesh_datagram_loss = 0.3"
        )


def fill(nodes, origin, path, headers=None):
    """Leaves no broadcast in the air, which a purge would have to stop as well."""
    meet(*nodes)
    origin.on(path, reply("old", headers))
    for node in nodes:
        node.get(path)
    origin.on(path, reply("new"))
    assert all(holds(node, path) for node in nodes)


@pytest.mark.parametrize("kind", ["url", "prefix", "tag", "post", "ban"])
def test_a_purge_reaches_every_node_and_spares_the_rest(nodes, origin, path, kind):
    a, *others = nodes
    doomed, spared = [f"{path}/doomed/{number}" for number in range(4)], f"{path}/spared"
    fill(nodes, origin, spared)
    for target in doomed:
        fill(nodes, origin, target, {"Surrogate-Key": target})
    for target in doomed:
        if kind == "post":
            a.get(target, method="POST", body=b"edit")
        elif kind == "ban":
            with a.connect() as impatient:
                impatient.ask("/", {"Cache-Tags": f"other {target}"}, "BAN")
        else:
            a.purge(**{kind: target})
    for target in doomed:
        wait_until_held(target, *nodes, held=False)
        assert [node.get(target).body for node in nodes] == [b"new"] * 3
    assert [node.get(spared, ONLY_CACHED).body for node in nodes] == [b"old"] * 3
    assert all(node.metric("edged_mesh_datagrams_dropped_total", reason="simulated") for node in others)


def test_a_soft_purge_makes_every_copy_stale(nodes, origin, path):
    fill(nodes, origin, path, {"ETag": '"old"'})
    nodes[1].purge(url=path, soft=True)
    wait_until(lambda: not any(node.explain(path)["objects"][0]["fresh"] for node in nodes))
    assert nodes[2].get(path).body == b"new"
    assert origin.last(path)["if-none-match"] == '"old"'


def test_a_purge_reaches_a_node_that_was_frozen_until_it_was_dropped(nodes, origin, path):
    a, _, c = nodes
    fill(nodes, origin, path)
    with frozen(c):
        wait_until(lambda: "c" not in [peer["name"] for peer in a.status()["peers"]], "a to drop c")
        a.purge(url=path)
    wait_until_held(path, c, held=False)


def test_a_restarted_node_applies_what_it_missed_before_it_serves(nodes, origin, path):
    a, b, _ = nodes
    purged, posted, spared = (f"{path}/{name}" for name in ("purged", "posted", "spared"))
    for target in (purged, posted, spared):
        fill(nodes, origin, target)
    a.wait_until_stored()
    assert a.stop() == 0
    b.purge(url=purged)
    b.get(posted, method="POST", body=b"edit")
    a.start()
    assert [a.get(target, ONLY_CACHED).status for target in (purged, posted, spared)] == [504, 504, 200]
