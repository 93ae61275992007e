"""A mesh with no group: simulated, and then on real sockets of each family."""

import asyncio
import socket

import pytest

from edged.errors import UserError
from edged.http.purges import Purge
from edged.mesh import Mesh, MeshSettings, unicast, wire
from edged.net import resolver
from tests.mesh.harness import KEY, Cache, Network, eventually, response
from tests.mesh.test_diagnosis import problems
from tests.support import free_port


def test_objects_fetches_and_purges_pass_through_loss_and_a_partition():
    network = Network(unicast=True)
    a, b, c = network.mesh("abc")
    network.loss = 0.1
    for key in range(20):
        a.publish(key, 50_000)
    network.until(lambda: len(b.cache.objects) == len(c.cache.objects) == 20)
    (newcomer,) = network.mesh("d")
    network.until(lambda: newcomer.holdings.holders(7, network.now))
    assert network.fetch(newcomer, 7)[1] == response(7, 50_000)[1]

    network.loss, network.isolated = 0, {c}
    network.run(10)
    b.purge(Purge("prefix", b"/7/"))
    network.run(1)
    assert 7 in c.cache.objects and 7 not in a.cache.objects.keys() | b.cache.objects.keys()
    network.isolated = set()
    network.until(lambda: 7 not in c.cache.objects, 0.4)


def test_a_repair_goes_to_its_asker_and_no_object_goes_to_a_silent_peer():
    network = Network(unicast=True)
    a, lossy, sound, dead = network.join("a"), network.join("lossy", datagram_loss=0.3), *network.mesh("sd")
    network.nodes.remove(dead)
    network.run(4)
    sent, heard = a.counters.bytes_sent, sound.counters.bytes_received
    a.publish(1, 500_000)
    network.until(lambda: lossy.cache.objects)
    assert sound.counters.bytes_received - heard < 550_000
    assert a.counters.bytes_sent - sent < 3 * 500_000


def test_the_rate_counts_every_copy():
    network = Network(unicast=True)
    a, *_ = network.mesh("abcde", send_rate=1_000_000)
    for key in range(100):
        a.publish(key, 10_000)
    network.run(1)
    assert 900_000 < a.counters.bytes_sent < 1_100_000


def test_a_listed_node_is_missed_unless_it_said_goodbye_or_left_the_list():
    network = Network(unicast=True)
    a, b, c = network.mesh("abc")
    listed = {("nodes", 7777): [a.address, b.address, c.address, ("ghost", 7777)], ("typo", 7777): []}
    a.members.set_listed(listed)
    network.run(1.1)
    assert "from ghost:7777:" in problems(a)["no-answer"] and "for typo." in problems(a)["no-answer"]

    b.link.greet(wire.Goodbye())
    network.step()
    network.nodes = [a]
    network.run(9)
    assert (a.members.unanswered(), list(a.members.lost)) == ([("ghost", 7777)], ["c"])
    a.members.set_listed({("nodes", 7777): [a.address, b.address]})
    assert list(problems(a)) == ["no-peers"]


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("udp://0.0.0.0:7777?peers=", "from 1 to 256"),
        ("udp://0.0.0.0:7777?peers=" + ",".join(f"n{n}" for n in range(257)), "from 1 to 256"),
        ("udp://0.0.0.0?peers=a", "own address and port"),
        ("udp://here:7777?peers=a", "own address and port"),
        ("udp://239.255.0.1:7777?peers=a", "own address and port"),
        ("udp://[fe80::1]:7777?peers=a", "link-local"),
        ("udp://0.0.0.0:7777?peers=a&ttl=1", "unknown option 'ttl'"),
        ("udp://0.0.0.0:7777?peers=a:0", "'a:0' is not HOST"),
        ("udp://0.0.0.0:7777?peers=10.0.0.256", "neither a name nor"),
        ("udp://0.0.0.0:7777?peers=[::1]", "IPv4 address"),
        ("udp://[::]:7777?peers=10.0.0.1", "IPv6 address"),
        ("udp://[::]:7777?peers=2001:db8::1", r"\[ADDRESS\]:PORT"),
        ("udp://[ff02::1]:7777?interface=::1", "on IPv6, list the nodes"),
        ("redis+sentinel://127.0.0.1", "the service's name"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_url_names_its_fault(url, cause):
    with pytest.raises(UserError, match=cause):
        MeshSettings(url, KEY, "a")


@pytest.fixture
async def join():
    meshes = []

    async def join(name, url, **options):
        mesh = Mesh(MeshSettings(url, KEY, name, heartbeat=0.05, **options), cache := Cache())
        mesh.cache = cache
        await mesh.start()
        meshes.append(mesh)
        return mesh

    yield join
    await asyncio.gather(*(mesh.close() for mesh in meshes))


async def test_nodes_find_each_other_by_a_name_whose_addresses_change(join, monkeypatch):
    hosts, port, literal = ["127.0.0.2"], free_port(), resolver.Resolver._look_up

    def look_up(self):
        if self._host != "nodes.test":
            return literal(self)
        if not hosts:
            raise socket.gaierror("the DNS is down")
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (host, 0)) for host in hosts]

    monkeypatch.setattr(resolver.Resolver, "_look_up", look_up)
    monkeypatch.setattr(resolver, "_REFRESH_SECONDS", 0)
    monkeypatch.setattr(unicast, "_LOOK_GAP", 0.01)
    a = await join("a", f"udp://127.0.0.2:{port}?peers=nodes.test")
    hosts.append("127.0.0.3")
    await eventually(lambda: a._core.members.unanswered())
    assert (await a.confirmation()).unconfirmed == [f"127.0.0.3:{port}"]

    hosts.clear()
    b = await join("b", f"udp://127.0.0.3:{port}?peers=nodes.test")
    station = await join("station", f"udp://127.0.0.2:{port}?peers=127.0.0.2,127.0.0.3", send_only=True)
    await eventually(lambda: a.peers and b.peers and len(station.peers) == 2)
    await eventually(lambda: station.broadcast(*response(1), 0) and a.cache.objects and b.cache.objects)
    a.purge(Purge("all"), confirm=True)
    await eventually(lambda: not b.cache.objects and a.peers[0].purges_behind == 0)
    assert (await a.confirmation()).confirmed == ["b"]
    with pytest.raises(UserError, match=f"cannot listen for the mesh on 127.0.0.2:{port}"):
        await join("twin", a.settings.url)
