"""The transports of clients' sockets."""

import asyncio
import contextlib
import os
import random
import resource
import socket

import pytest

from edged.net.stream import Stream
from edged.net.transport import Poller
from tests.support import reply, wait_until


@pytest.fixture
async def pair():
    """A stream on a transport, and the socket at its other end."""
    poller, stream, (ours, theirs) = Poller(), Stream(), socket.socketpair()
    poller.adopt(ours.detach(), "", stream)
    theirs.setblocking(False)
    with theirs:
        yield stream, theirs
    poller.close()
    assert not poller.transports


async def read_all(connection):
    pieces = []
    while piece := await asyncio.get_running_loop().sock_recv(connection, 50_000):
        pieces.append(piece)
    return b"".join(pieces)


@pytest.mark.parametrize("ending", ["write_eof", "close"])
async def test_all_that_was_written_leaves_in_order_before_the_end(pair, ending):
    (stream, other), chance = pair, random.Random(1)
    pieces = [chance.randbytes(chance.choice([0, 1, 700, 90_000])) for _ in range(300)]
    for number, piece in enumerate(pieces):
        stream.transport.write(memoryview(piece) if number % 2 else piece)
    getattr(stream.transport, ending)()
    assert stream.congested
    assert await read_all(other) == b"".join(pieces)
    assert not stream.congested


async def test_it_writes_after_the_peers_end_and_learns_when_the_peer_has_gone(pair):
    stream, other = pair
    other.shutdown(socket.SHUT_WR)
    assert not await stream.fill(5)
    stream.transport.write(bytes(5_000_000))
    assert await asyncio.get_running_loop().sock_recv(other, 1) == b"\0"
    other.close()
    await stream.drain()
    assert stream.transport.is_closing()


def test_clients_wait_while_descriptors_have_run_out(start, origin, path):
    node = start()
    origin.on(path, reply())
    node.get(path)
    node.wait_until_stored()
    limit = max(map(int, os.listdir(f"/proc/{node.process.pid}/fd"))) + 5
    resource.prlimit(node.process.pid, resource.RLIMIT_NOFILE, (limit, limit))
    with contextlib.ExitStack() as stack:
        *first, last = [stack.enter_context(node.connect()) for _ in range(limit)]
        last.ask(path)
        wait_until(lambda: "clients must wait: Too many open files" in node.log)
        for client in first:
            client.socket.close()
        assert last.response().hit
