"""A whole node in this process, on real multicast and Redis, with a bare mesh for its peer."""

import asyncio
import contextlib
import os

import msgspec
import pytest
from xxhash import xxh3_64_intdigest as checksum

from edged import clock
from edged.cache.stored import BodyError, StoredResponse
from edged.daemon import runtime
from edged.daemon.node import Node
from edged.http.purges import Purge
from edged.http.vary import Variant
from edged.listener_settings import ListenerSettings
from edged.mesh import Mesh, MeshSettings
from edged.mesh.bridge import announcement_of
from edged.mesh.journal import MeshJournal
from edged.net.sockets import bind_all
from edged.settings import Settings
from policies import Removal, Source
from tests.mesh.harness import KEY, Cache, eventually
from tests.support import Client, CutOff, free_port, ranged
from tests.support.records import record_for


class Pair:
    def __init__(self, node, peer, port):
        self.node, self.peer, self.engine, self.port = node, peer, node.engine, port

    def record(self, name, body):
        return record_for(self.engine, name, body)

    async def overhear(self, announcement, body):
        counters = self.node.bridge.mesh.counters
        heard = counters.objects_heard
        self.peer.broadcast(announcement, body, self.peer.stamp())
        await eventually(lambda: counters.objects_heard > heard)

    async def offer_stream(self, path, body, sent, etag):
        """The peer holds `body`, but its stream has only `sent`."""

        class Stream:
            async def read(self, start, stop):
                yield sent
                if len(sent) < stop:
                    raise BodyError("the peer's disk failed")

        async def lookup(key, largest):
            ticket = self.peer.streams.offer(Stream(), len(body), False, self.peer.host)
            announcement = msgspec.structs.replace(announcement_of(record), streamed=True)
            return announcement, msgspec.msgpack.encode(msgspec.structs.replace(ticket, **self.changed))

        record, self.changed = self.record(path[1:].encode(), body), {}
        record.head += b'ETag: "1"\r\n' * etag
        self.peer._host.lookup = lookup
        self.peer.holding(record.key, True)
        await eventually(lambda: self.node.bridge.mesh.holder(record.key))

    async def get(self, path):
        with Client(self.port) as client:
            return await asyncio.to_thread(client.request, path, host="site")

    async def fill(self, name, body=b"body"):
        record = self.record(name, body)
        await self.overhear(announcement_of(record), body)
        return record.key


@pytest.fixture
async def pair(tmp_path, origin, start_redis, monkeypatch):
    monkeypatch.setattr(runtime, "settle", lambda: None)
    url = f"udp://239.255.77.3:{free_port()}?interface=127.0.0.1"
    settings = Settings(
        origin=origin.url,
        redis=start_redis().url,
        data_dir=tmp_path / "a",
        policy="lru",
        mesh=url,
        mesh_key=KEY,
    )
    async with contextlib.AsyncExitStack() as stack:
        listening = stack.enter_context(bind_all([ListenerSettings(address="127.0.0.1:0")]))
        peer = Mesh(MeshSettings(url, KEY, "peer"), Cache())
        node, _ = await asyncio.gather(Node.open(settings, listening, stack), peer.start())
        stack.push_async_callback(peer.close)
        stack.push_async_callback(node.drain)
        await eventually(lambda: peer.peers and node.bridge.mesh.peers)
        yield Pair(node, peer, listening[0].settings.address.port)


@pytest.mark.parametrize("kind", ["url", "tag"])
async def test_a_full_disk_does_not_hold_back_the_purges_of_peers(pair, monkeypatch, kind):
    def full(purge):
        raise OSError("no room")

    key = await pair.fill(b"second")
    monkeypatch.setattr(pair.engine.journal, "add", full)
    for name in (b"first", b"second"):
        pair.peer.purge(Purge(kind, name if kind == "tag" else b"/" + name))
    await eventually(lambda: pair.engine.cache.get(key) is None or pair.node.stats.purges[kind] > 2)
    assert pair.engine.cache.get(key) is None


async def test_a_peers_purge_does_not_wait_for_redis_to_take_the_one_before(pair, monkeypatch):
    key, taken = await pair.fill(b"last"), asyncio.Event()
    batch = pair.engine.store.link.batch

    async def held(commands):
        await taken.wait()
        return await batch(commands)

    monkeypatch.setattr("edged.cache.purge.purger._FLUSH_SECONDS", 3600)
    monkeypatch.setattr(pair.engine.store.link, "batch", held)
    pair.engine.store.writer.delete(0)
    for name in (*(b"%d" % number for number in range(50)), b"last"):
        pair.peer.purge(Purge("tag", name))
    await eventually(lambda: pair.peer.peers[0].purges_behind == 0)
    assert pair.engine.cache.get(key) is None
    taken.set()


async def test_a_purge_is_on_disk_in_the_store_before_the_mesh_saves_it_as_applied(pair, monkeypatch):
    order, fsync = [], os.fsync
    store = (pair.node.settings.data_path() / "purges").stat().st_ino

    def note(descriptor):
        if os.fstat(descriptor).st_ino == store:
            order.append("store")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(MeshJournal, "sync", lambda journal: asyncio.to_thread(order.append, "mesh"))
    pair.peer.purge(Purge("url", b"/page"))
    await eventually(lambda: "mesh" in order)
    assert order[0] == "store"


async def test_a_copy_from_a_clock_that_is_ahead_does_not_shut_out_newer_ones(pair, monkeypatch):
    wall = clock.wall
    with monkeypatch.context() as ahead:
        ahead.setattr(clock, "wall", lambda: wall() + 3600)
        old = announcement_of(pair.record(b"page", b"old"))
    await pair.overhear(old, b"old")
    assert pair.engine.cache.get(old.key).version == checksum(b"old")
    await pair.fill(b"page", b"new")
    assert pair.engine.cache.get(old.key).version == checksum(b"new")


async def test_an_older_copy_stays_out_after_the_newer_has_left(pair):
    old = pair.record(b"page", b"old")
    old.fetched_at -= 1
    pair.engine.remove(await pair.fill(b"page", b"new"), Removal.CAPACITY)
    await pair.overhear(announcement_of(old), b"old")
    assert pair.engine.cache.get(old.key) is None


@pytest.mark.parametrize("names", [(None, b"x-a"), (b"x-a", None), (b"x-a", b"x-b")], ids=str)
@pytest.mark.parametrize("late", [False, True])
async def test_of_two_responses_with_different_vary_the_newer_stays(pair, names, late):
    old, new = records = [pair.record(b"page", b"body") for _ in names]
    old.fetched_at -= 1
    for record, name in zip(records, names, strict=True):
        record.variant = name and Variant((name,), (b"1",))
    for record in reversed(records) if late else records:
        await pair.overhear(announcement_of(record), b"body")
    assert [item.key for item in pair.engine.objects] == [new.key]


@pytest.fixture
def stored_while_joining(monkeypatch):
    """The index may still be loading when the node has told its peers all that it holds."""
    keys, catch_up = [], Mesh._catch_up

    async def then_store(mesh):
        await catch_up(mesh)
        if engine := getattr(mesh._host, "_engine", None):
            await eventually(lambda: mesh.peers and not mesh._core.holdings.busy)
            record = record_for(engine, b"page", b"body")
            engine.keep(StoredResponse(record, b"body", 4), Source.FETCHED, False)
            keys.append(record.key)

    monkeypatch.setattr(Mesh, "_catch_up", then_store)
    return keys


async def test_peers_learn_of_what_is_stored_while_the_node_joins(stored_while_joining, pair):
    await eventually(lambda: pair.peer.holder(*stored_while_joining))


async def test_a_small_overheard_response_is_routed_once(pair, monkeypatch):
    routed, route = [], pair.node.bridge._record
    monkeypatch.setattr(pair.node.bridge, "_record", lambda heard: routed.append(heard) or route(heard))
    assert pair.engine.cache.get(await pair.fill(b"page")) and len(routed) == 1


async def test_an_overheard_cookie_is_not_stored(pair):
    record = pair.record(b"page", b"body")
    record.head += b"Set-Cookie: session=1\r\n"
    await pair.overhear(announcement_of(record), b"body")
    assert pair.engine.cache.get(record.key) is None


LARGE = os.urandom(9 << 20)


@pytest.mark.parametrize(("etag", "resumed"), [(True, f"bytes={1 << 20}-{len(LARGE) - 1}"), (False, None)])
async def test_when_a_stream_breaks_the_origin_supplies_the_rest_or_all(pair, origin, path, etag, resumed):
    origin.on(path, ranged(LARGE, {"ETag": '"1"'} if etag else None))
    await pair.offer_stream(path, LARGE, LARGE[: 1 << 20], etag)
    assert (await pair.get(path)).body == LARGE
    assert (await pair.get(path)).hit
    assert [request["range"] for request in origin.requests[path]] == [resumed]


async def test_a_streamed_body_that_fails_its_checksum_is_neither_finished_nor_stored(pair, path):
    await pair.offer_stream(path, LARGE, b"x" + LARGE[1:-1] + bytes([LARGE[-1] ^ 1]), etag=True)
    with pytest.raises(CutOff):
        await pair.get(path)
    assert len(pair.engine.objects) == 0


async def test_a_peer_whose_port_is_shut_is_named_and_the_origin_answers(pair, origin, path):
    origin.on(path, ranged(LARGE))
    await pair.offer_stream(path, LARGE, LARGE, etag=False)
    pair.changed = {"port": free_port()}
    assert (await pair.get(path)).body == LARGE
    (problem,) = pair.node.bridge.mesh.health.present_problems()[:1]
    assert (problem.cause, f"peer (TCP port {pair.changed['port']}" in problem.text) == ("no-streams", True)
