"""The transports of clients' and origins' sockets."""

import asyncio
import contextlib
import os
import random
import resource
import socket
import struct
from types import SimpleNamespace

import pytest

from edged.cache.stored import MemoryFile
from edged.net.stream import Stream
from edged.net.transport import FileRange, Poller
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


@pytest.fixture
def file(tmp_path):
    (tmp_path / "file").write_bytes(content := random.Random(2).randbytes(3_000_000))
    with (tmp_path / "file").open("rb") as opened:
        yield SimpleNamespace(descriptor=opened.fileno(), content=content)


async def test_files_and_bytes_leave_in_the_order_given(pair, file):
    (stream, other), expected = pair, b""
    for start, stop in [(0, 10), (5, 5), (7, 2_999_999), (0, 3_000_000), (100, 200)]:
        stream.send_all([b"", b"[", memoryview(b"before"), *[b"."] * 100], 0)
        stream.send_file(b"head" * (start % 2), FileRange(file, None, start, stop))
        expected += b"[before" + b"." * 100 + b"head" * (start % 2) + file.content[start:stop]
    stream.close()
    assert await read_all(other) == expected


async def test_a_writer_waits_for_the_whole_of_a_file_and_learns_where_it_ended(pair, file):
    stream, other = pair
    stream.send_file(b"", part := FileRange(file, None, 0, 3_000_100))
    reading = asyncio.ensure_future(read_all(other))
    await stream.drain()
    assert (part.start, stream.transport.get_write_buffer_size()) == (3_000_000, 0)
    stream.send(b"after", 0)
    stream.close()
    assert await reading == file.content + b"after"


@pytest.mark.parametrize("first_client", ["reads", "lags", "leaves"])
async def test_mapped_files_share_a_pipe_and_each_client_gets_only_its_own(first_client):
    poller, chance, clients = Poller(), random.Random(3), []
    with socket.create_server(("127.0.0.1", 0)) as server, contextlib.ExitStack() as stack:
        stack.callback(poller.close)
        for lot in (first_client, "reads"):
            theirs = stack.enter_context(socket.create_connection(server.getsockname()))
            ours, stream, earlier = server.accept()[0], Stream(), 0
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 200_000)
            ours.setblocking(False)
            with contextlib.suppress(BlockingIOError):
                while lot == "lags":
                    earlier += ours.send(bytes(10_000))
            poller.adopt(ours.detach(), "", stream)
            if lot == "leaves":
                theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                theirs.close()
            file = MemoryFile(content := chance.randbytes(300_000))
            stream.send_file(b"", FileRange(file, file.view, 5, 299_999))
            stream.close()
            if lot != "leaves":
                theirs.setblocking(False)
                clients.append((theirs, bytes(earlier) + content[5:-1]))
        for theirs, expected in clients:
            assert await read_all(theirs) == expected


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
