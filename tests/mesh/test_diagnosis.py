"""What a node says is wrong, on a simulated network."""

import logging

from msgspec.structs import replace

from edged.http.purges import Purge
from edged.mesh import Profile, wire
from edged.mesh.api import Problem
from edged.mesh.diagnosis import ProblemLog, find_problems
from tests.mesh.harness import Network


def problems(node, fault=None):
    found = find_problems(node.settings, node.members, node.profile, fault, node.link.clock())
    return {problem.cause: problem.text for problem in found}


def test_a_sound_fleet_has_no_problem_even_after_a_goodbye_or_a_restart():
    network = Network()
    a, b, c = network.mesh("abc")
    b.link.send_control(wire.Goodbye())
    network.step()
    network.nodes.remove(b)
    network.nodes.remove(c)
    network.run(1)
    network.join("c")
    for _ in range(12):
        network.run(1)
        assert problems(a) == {}


def test_another_key_is_named_on_both_sides_until_it_is_gone():
    network = Network()
    a, _ = network.mesh("ab")
    odd = network.join("odd", key="another key, as long as any")
    network.run(1.1)
    assert list(problems(a)) == list(problems(odd)) == ["wrong-key"]
    assert "from odd:" in problems(a)["wrong-key"]
    assert "this node's mesh_key" in problems(odd)["wrong-key"]
    network.nodes.remove(odd)
    network.run(9)
    assert problems(a) == {}


def test_a_lone_node_suspects_the_group_and_a_dead_transport_explains_all():
    network = Network()
    (a,) = network.mesh("a")
    assert "multicast group 239.255.77.1:7777 is blocked" in problems(a)["no-peers"]
    assert list(problems(a, "Redis is down")) == ["transport-down"]


def test_a_peer_that_is_cut_off_is_missed_until_it_returns_or_is_forgotten():
    network = Network()
    a, b, c = network.mesh("abc", forget_after=20)
    network.isolated = {c}
    network.run(9)
    assert "from c," in problems(a)["lost-peers"]
    assert "from a, b," in problems(c)["lost-peers"]

    b.purge(Purge("all"))
    network.run(1.05)
    network.isolated = set()
    network.until(lambda: c.cache.purges, seconds=0.4)
    assert problems(a) == problems(c) == {}

    network.isolated = {c}
    network.run(21)
    assert (problems(a), list(problems(c))) == ({}, ["no-peers"])


def test_a_node_that_started_since_learns_from_its_peers_that_one_is_missing():
    network = Network()
    a, c = network.mesh("ac")
    network.isolated = {c}
    network.run(9)
    late = network.join("b")
    network.run(3)
    assert problems(late) == {}
    a.profile = replace(a.profile, problem=next(iter(problems(a))))
    network.run(3)
    assert "is missed by a," in problems(late)["fewer-peers"]


def test_a_node_that_is_heard_but_cannot_hear_is_named():
    network = Network()
    a, _ = network.mesh("ab")
    deaf = network.join("deaf", datagram_loss=1)
    network.run(6)
    for _ in range(12):
        assert "hears deaf:" in problems(a)["one-way"]
        network.run(1)
    assert list(problems(deaf)) == ["no-peers"]


def test_peers_that_differ_are_named():
    network = Network()
    a, b, c = network.mesh("abc")
    a.profile = Profile("lru", origins=1)
    b.profile = Profile("hazard", origins=1, peers=3)
    c.profile = Profile("lru", origins=2)
    network.run(1.1)
    found = problems(a)
    assert list(found) == ["fewer-peers", "mixed-policy", "other-origins"]
    assert "b (hazard)" in found["mixed-policy"]
    assert "those of c," in found["other-origins"] and "purge --all" in found["other-origins"]


def test_the_largest_heartbeat_and_proof_fit_the_smallest_datagram():
    network, most = Network(), 2**63 - 1
    a = network.join("a" * 255, mtu=576)
    a.profile = Profile(
        "p" * 48, most, True, "v" * 16, most, most, 0.1, most, most, most, 128, "transport-down"
    )
    for author in range(100):
        a.log.resume({most - author: most})
    b = network.join("b", mtu=576)
    network.until(lambda: b.members.peers and a.members.peers)
    assert b.members.caches()[0].profile == a.profile
    assert len(wire.encode(a.profile)) <= wire.MAX_PROFILE


def test_an_awaited_purge_is_confirmed_at_once_but_only_when_it_is_applied():
    network = Network()
    a, _, c = network.mesh("abc")
    c.stalled = True

    def confirmed():
        return [peer.name for peer in a.members.caches() if peer.progress.get(a.link.id) == a.sync.issued]

    for _ in range(3):
        a.purge(Purge("all"), confirm=True)
        network.run(0.02)
        assert confirmed() == ["b"]
    c.stalled = False
    network.step()
    assert sorted(confirmed()) == ["b", "c"]


def test_the_log_has_a_problem_once_it_lasts_then_a_reminder_and_its_end(caplog):
    caplog.set_level(logging.INFO)
    log, alone = ProblemLog(heartbeat=1), [Problem("no-peers", "Alone.")]
    for second in range(700):
        log.update(alone, second)
        assert log.lasting == (alone if second >= 10 else [])
    log.update([], 700)
    assert caplog.messages == ["mesh: no-peers: Alone."] * 2 + ["mesh: no-peers has ended"]
