from random import Random

import msgspec
import pytest

from edged.errors import UserError
from edged.http.purges import Purge
from edged.mesh import MeshSettings, inbox, members, wire
from tests.mesh.harness import GROUP, KEY, Network, response

SOMEWHERE = ("somewhere", 1)


def recorded_traffic():
    network = Network()
    a, b = network.mesh("ab")
    a.publish(1, 100, b"a private record")
    a.publish(2, 3000)
    a.purge(Purge("tag", b"t"))
    a.send(b"note")
    network.run(1)
    assert len(b.cache.objects) == 2
    return network, a, b, [datagram for datagram in network.tape if datagram[3:19] == a.link.session]


def test_nothing_is_readable_and_no_nonce_repeats_across_restarts():
    network, a, _, _ = recorded_traffic()
    network.nodes.remove(a)
    network.join("a")
    network.run(1)
    assert not any(b"private" in datagram or b"site" in datagram for datagram in network.tape)
    assert len({datagram[:27] for datagram in network.tape}) == len(network.tape)


def test_replays_are_dropped_and_counted():
    _, _, b, tape = recorded_traffic()
    for datagram in tape:
        b.receive(datagram, SOMEWHERE)
    assert b.counters.datagrams_dropped["replayed"] == len(tape)
    assert (len(b.cache.offered), len(b.cache.messages)) == (2, 1)


@pytest.mark.parametrize("sender_lives", [True, False])
def test_replays_fail_against_a_restarted_receiver(sender_lives):
    network, a, b, tape = recorded_traffic()
    network.nodes = [a] * sender_lives
    b = network.join("b")
    for _ in range(2):
        for datagram in tape:
            b.receive(datagram, SOMEWHERE)
        network.run(2)
    assert (b.cache.offered, b.cache.messages, b.cache.peers) == ([], [], ("a",) * sender_lives)


def test_replays_do_not_revive_a_forgotten_peer():
    network, a, b, tape = recorded_traffic()
    network.nodes.remove(a)
    network.until(lambda: not b.cache.peers, seconds=9)
    for datagram in tape:
        b.receive(datagram, SOMEWHERE)
    assert (len(b.cache.offered), b.cache.peers) == (2, ())


def test_any_changed_byte_is_dropped():
    network = Network()
    a, b = network.mesh("ab")
    a.publish(1)
    datagram, before = network.tape[-1], dict(b.counters.datagrams_dropped)
    for at in range(len(datagram)):
        b.receive(datagram[:at] + bytes([datagram[at] ^ 1]) + datagram[at + 1 :], SOMEWHERE)
        b.receive(datagram[:at], SOMEWHERE)
    assert not b.cache.offered and not b.members.unverified
    assert b.counters.datagrams_dropped == before | {
        "version": 1,
        "malformed": 2 + 44,
        "forged": 2 * len(datagram) - 47,
    }


def test_another_key_is_another_mesh():
    network = Network()
    a, b = network.join("a"), network.join("b", key="another")
    a.publish(1)
    network.run(2)
    assert b.counters.datagrams_dropped["forged"] == b.counters.datagrams_received > 0
    assert not a.cache.peers and not b.cache.peers


def test_strangers_are_bounded():
    network = Network()
    (a,) = network.mesh("a")
    for _ in range(members.MAX_UNVERIFIED + 10):
        network.join("passer-by").send_heartbeat()
        network.nodes.pop()
    network.step()
    assert len(a.members.unverified) == members.MAX_UNVERIFIED


@pytest.mark.parametrize("seed", range(3))
def test_fuzzed_plaintext_under_the_right_key_never_raises(seed):
    network, random = Network(seed), Random(seed)
    a, b = network.mesh("ab")
    announcement, body = response(1)
    head = wire.encode(wire.Offer(announcement, 0, {1: 1}))

    def number():
        return random.choice([0, 1, 2, 3, 70_000, wire.TICKET, 2**63 - 1, b.link.id])

    def value():
        return random.choice([number(), number(), number(), [number()], {number(): number()}, [["all"]], "x"])

    for turn in range(8000):
        if turn % 2:
            tag = random.choice([1, 2, 3, 5, 6, 7, 8, 9, 10, 11, 12, 99])
            plaintext = bytearray(b"\x01" + msgspec.msgpack.encode([tag, *(value() for _ in range(4))]))
        else:
            stride, index = random.choice([0, 1, 50, 1400]), random.randrange(4)
            plaintext = bytearray(wire.PART_HEADER.pack(wire.PART, turn // 20, len(head), 100, stride, index))
            plaintext += (head + body)[index * stride : (index + 1) * stride]
        for _ in range(random.randrange(3)):
            plaintext[random.randrange(len(plaintext))] = random.randrange(256)
        a.link.send(bytes(plaintext[: random.choice([None, None, random.randrange(40)])]))
        b.receive(network.tape[-1], a.address)
        if turn % 50 == 0:
            network.step()
            for peer in b.members.peers.values():
                peer.parcels = min(peer.parcels, turn // 20)
        assert 0 <= b.inbox.reserved <= inbox.MAX_BYTES and len(b.inbox.assemblies) <= inbox.MAX_ASSEMBLIES
    assert b.counters.datagrams_dropped["malformed"] > 2000 and b.cache.offered


def test_two_nodes_with_one_name_are_noticed_but_a_restart_is_not():
    network = Network()
    a, b = network.mesh("ab")
    network.nodes.remove(b)
    b = network.join("b")
    network.run(2)
    assert (a.members.name_clashes(), b.members.name_clashes(), a.cache.peers) == ((), (), ("b",))
    twin = network.join("b")
    network.run(2)
    assert {node.members.name_clashes() for node in (a, b, twin)} == {("b",)}


def test_a_base_station_is_heard_but_is_no_peer_and_keeps_nothing():
    network = Network()
    a, station = network.join("a"), network.join("a", send_only=True)
    network.run(0.1)
    a.purge(Purge("all"))
    network.run(0.1)
    station.publish(1)
    a.publish(2)
    network.run(0.1)
    assert (a.cache.peers, a.members.name_clashes(), list(a.cache.objects)) == ((), (), [1])
    assert not station.cache.offered


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"key": ""}, "EDGED_MESH_KEY"),
        ({"node": "a\nb"}, "node name"),
        ({"url": "tcp://x"}, "must start with"),
        ({"url": "udp://10.0.0.1:1?interface=127.0.0.1"}, "not a multicast group"),
        ({"url": "udp://239.1.1.1?interface=127.0.0.1"}, "needs a port"),
        ({"url": "udp://239.1.1.1:99999?interface=127.0.0.1"}, "out of range"),
        ({"url": "udp://239.1.1.1:1"}, "interface"),
        ({"url": "udp://239.1.1.1:1?interface=eth0"}, "'eth0' is not an IPv4 address"),
        ({"url": GROUP + "&tll=1"}, "'tll'"),
        ({"url": "redis://:secret@host:port"}, "bad mesh URL"),
        ({"url": "redis://"}, "no Redis host"),
        ({"datagram_loss": float("nan")}, "datagram loss"),
        ({"mtu": 100}, "MTU"),
    ],
)
def test_bad_settings_name_their_cause(change, cause):
    with pytest.raises(UserError, match=cause) as raised:
        MeshSettings(**{"url": GROUP, "key": KEY, "node": "a"} | change)
    assert "secret@" not in str(raised.value) and "\n" not in str(raised.value)


def test_loopback_traffic_never_leaves_the_host():
    assert MeshSettings(GROUP + "&ttl=9", KEY, "a").group.ttl == 0
    assert MeshSettings("udp://239.1.1.1:1?interface=10.0.0.5", KEY, "a").group.ttl == 1
