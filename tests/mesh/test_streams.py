"""Large bodies between two ends on loopback, and what a stranger or a meddler gets."""

import asyncio
import os

import pytest
from msgspec.structs import replace

from edged.cache.stored import BodyError
from edged.mesh import MeshCounters, streams
from edged.proxy.peer_stream import Unreachable, receive
from tests.mesh.harness import eventually

DATA = os.urandom(600_000)


class Body:
    def __init__(self, times=1):
        self.times, self.taken = times, 0

    async def read(self, start, stop):
        for _ in range(self.times):
            self.taken += 1
            yield DATA


@pytest.fixture
async def server():
    server = streams.StreamServer(MeshCounters(), pytest.fail)
    await server.open("127.0.0.1", 0)
    yield server
    await server.close()
    assert server.reserved == 0


async def whole(ticket):
    return b"".join([piece async for piece in receive(ticket, len(DATA))])


async def test_a_ticket_gets_the_body_once_and_nothing_else_does(server):
    ticket = server.offer(Body(), len(DATA), False, "127.0.0.1")
    with pytest.raises(BodyError, match="stopped"):
        await whole(replace(ticket, token=bytes(16)))
    assert await whole(ticket) == DATA
    with pytest.raises(BodyError, match="stopped"):
        await whole(ticket)
    await server.close()
    with pytest.raises(Unreachable, match=f"port {ticket.port}"):
        await whole(ticket)


FRAME = 4 + 256 * 1024 + 16


@pytest.mark.parametrize(
    "meddle",
    [
        lambda sent: sent[:100] + bytes([sent[100] ^ 1]) + sent[101:],
        lambda sent: sent[FRAME : 2 * FRAME] + sent[:FRAME] + sent[2 * FRAME :],
        lambda sent: b"\xff" + sent[1:],
        lambda sent: sent[: 2 * FRAME],
    ],
    ids=["flipped", "reordered", "huge-frame", "cut"],
)
async def test_the_wire_hides_the_body_and_a_change_is_noticed(server, meddle):
    ticket = server.offer(Body(), len(DATA), False, "127.0.0.1")
    reader, writer = await asyncio.open_connection(ticket.host, ticket.port)
    writer.write(ticket.token)
    sent = await reader.read()
    writer.close()
    assert len(sent) > len(DATA) and DATA[:32] not in sent

    async def replay(reader, writer):
        await reader.readexactly(16)
        writer.write(meddle(sent))
        writer.close()

    async with await asyncio.start_server(replay, "127.0.0.1", 0) as meddler:
        with pytest.raises(BodyError):
            await whole(replace(ticket, port=meddler.sockets[0].getsockname()[1]))


async def test_a_reader_that_stops_holds_up_the_body_and_frees_its_room_when_it_leaves(server):
    body = Body(times=10_000)
    pieces = receive(server.offer(body, 10_000 * len(DATA), False, "127.0.0.1"), 10_000 * len(DATA))
    await anext(pieces)
    for _ in range(2000):
        await asyncio.sleep(0)
    assert body.taken < 100
    await pieces.aclose()
    await eventually(lambda: server.reserved == 0)


async def test_offers_are_bounded_in_bytes_and_expire(server, monkeypatch):
    monkeypatch.setattr(streams, "_TICKET_SECONDS", 0.01)
    assert server.offer(Body(), streams.MAX_BYTES // 2, True, "127.0.0.1")
    assert server.offer(Body(), streams.MAX_BYTES // 2, True, "127.0.0.1") is None
    granted = [server.offer(Body(), 1 << 40, False, "127.0.0.1") for _ in range(100)]
    assert sum(map(bool, granted)) == streams.MAX_BYTES // 2 // streams.BUFFERS - 1
    await eventually(lambda: server.reserved == 0)
