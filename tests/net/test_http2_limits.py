"""A client past each of HTTP/2's limits is closed promptly, in little memory, while another is served."""

import contextlib
import itertools
import resource
import struct
import time
from pathlib import Path

import hpack
import pytest

from edged.net.http2 import limits
from tests.support import Client, CutOff, Edged, Gate, Origin, reply, wait_until
from tests.support.http2_client import Http2Client

MIB = 1 << 20
DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, _, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(10)
END_STREAM, ACK, END_HEADERS = 1, 1, 4
MOST_SENT = 8 * MIB


def frame(kind, flags=0, stream=0, payload=b""):
    return len(payload).to_bytes(3) + struct.pack("!BBI", kind, flags, stream) + payload


def head(path, method="GET"):
    fields = [(":method", method), (":scheme", "http"), (":authority", "site.test"), (":path", path)]
    return hpack.Encoder().encode([hpack.NeverIndexedHeaderTuple(*field) for field in fields])


def request(stream, path="/limits/held", method="GET"):
    return frame(HEADERS, END_HEADERS | (END_STREAM if method == "GET" else 0), stream, head(path, method))


def opening(window=65535):
    settings = frame(SETTINGS, payload=struct.pack("!HI", 4, window)) + frame(SETTINGS, ACK)
    return b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", settings


def connect(node, window=65535):
    client, (preface, settings) = Client(node.port), opening(window)
    client.send(preface + settings[:-9])
    client.raw(9)
    client.send(settings[-9:])
    return client


def memory(node, name):
    lines = Path(f"/proc/{node.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(name))


@pytest.fixture(scope="module")
def capped(tmp_path_factory, origin):
    """It cannot allocate more than 160 MiB beyond what it has at the start."""
    timeouts = "client_timeout = 1\nhead_timeout = 1\nidle_timeout = 2\norigin_timeout = 3"
    node = Edged(tmp_path_factory.mktemp("limits"), origin.url, "--policy", "lru", settings=timeouts)
    origin.on("/limits/held", [gate := Gate(), reply()])
    origin.on("/limits/small", reply("small"))
    origin.on("/limits/large", reply(bytes(2 * MIB)))
    origin.on("/limits/passed", [reply("", length=64 * MIB, cache="no-store"), *[bytes(MIB)] * 64])
    for target in ("/limits/small", "/limits/large") * 3:
        node.get(target)
    node.wait_until_stored()
    resource.prlimit(node.process.pid, resource.RLIMIT_DATA, (memory(node, "VmData") + 160 * MIB,) * 2)
    yield node
    gate.set()
    node.kill()
    assert "Traceback" not in node.log, node.log


@contextlib.contextmanager
def costing_at_most(node, size, record_property):
    Path(f"/proc/{node.process.pid}/clear_refs").write_text("5")
    before, began = node.peak_memory(), time.monotonic()
    yield
    record_property(
        "cost", f"{time.monotonic() - began:.2f} s, {(node.peak_memory() - before) / MIB:.1f} MiB"
    )
    assert node.peak_memory() - before < size


def streams():
    return itertools.count(1, 2)


def repeated(first, again):
    return itertools.chain([first], itertools.repeat(again))


OPEN_HEAD = frame(HEADERS, END_STREAM, 1, head("/"))
LARGE_FIELD = hpack.Encoder().encode([("a", "b" * 4000)])
BAD_FIELD = b"\x00\x01a\x01\n"
FLOODS = {
    "rapid-reset": ("resets", lambda: (request(n) + frame(RST_STREAM, 0, n, bytes(4)) for n in streams())),
    "provoked-resets": (
        "protocol",
        lambda: (request(n) + frame(WINDOW_UPDATE, 0, n, (2**31 - 1).to_bytes(4)) for n in streams()),
    ),
    "malformed-requests": (
        "protocol",
        lambda: (frame(HEADERS, 5, n, head("/") + BAD_FIELD) for n in streams()),
    ),
    "streams": ("protocol", lambda: map(request, streams())),
    "empty-continuations": ("head", lambda: repeated(OPEN_HEAD, frame(CONTINUATION, 0, 1))),
    "endless-head": ("head", lambda: repeated(OPEN_HEAD, frame(CONTINUATION, 0, 1, LARGE_FIELD * 4))),
    "expanding-head": (
        "head",
        lambda: (frame(HEADERS, 5, n, head("/") + LARGE_FIELD + b"\xbe" * 10_000) for n in streams()),
    ),
    "pings": ("control", lambda: itertools.repeat(frame(PING, payload=bytes(8)))),
    "settings": ("control", lambda: itertools.repeat(frame(SETTINGS))),
    "empty-data": ("control", lambda: repeated(request(1, method="POST"), frame(DATA, 0, 1))),
    "priorities": ("control", lambda: (frame(PRIORITY, 0, n, bytes(5)) for n in streams())),
    "unknown-frames": ("control", lambda: itertools.repeat(frame(0x42))),
    "window-dribble": (
        "control",
        lambda: repeated(request(1, "/limits/large"), frame(WINDOW_UPDATE, 0, 0, (1).to_bytes(4))),
    ),
}


@pytest.mark.parametrize("name", FLOODS)
def test_a_flood_is_cut_short(capped, name, record_property):
    cause, frames = FLOODS[name][0], FLOODS[name][1]()
    before, sent = capped.metric("edged_http2_errors_total", cause=cause), 0
    with (
        costing_at_most(capped, 16 * MIB, record_property),
        Http2Client(capped.port) as other,
        connect(capped) as flooder,
        pytest.raises(ConnectionError),
    ):
        while sent < MOST_SENT:
            flooder.send(burst := b"".join(itertools.islice(frames, 50)))
            sent += len(burst)
            assert other.request("/limits/small").hit
    assert capped.metric("edged_http2_errors_total", cause=cause) == before + 1
    assert "closed 127.0.0.1 in HTTP/2" in capped.log


def test_a_client_within_the_limits_is_left_alone(capped):
    with Http2Client(capped.port, window=1000) as client:
        for _ in range(3):
            for stream in [client.ask("/limits/large") for _ in range(limits.MOST_STREAMS)]:
                client.codec.reset_stream(stream)
                client.codec.ping(bytes(8))
        assert len(client.response(stream=client.ask("/limits/large")).body) == 2 * MIB
        assert not client.goaways


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "window", "connection_window", "most"),
    [
        ("/limits/large", 0, 0, 8 * MIB),
        ("/limits/large", 2**30, 0, 8 * MIB),
        ("/limits/large", 2**30, 2**30, 8 * MIB),
        ("/limits/passed", 1, 0, limits.MOST_STREAMS * MIB),
    ],
    ids=["no-stream-window", "no-connection-window", "unread-socket", "passed"],
)
def test_a_client_that_reads_nothing_is_dropped(
    capped, target, window, connection_window, most, record_property
):
    with costing_at_most(capped, most, record_property), connect(capped, window) as stalled:
        if connection_window:
            stalled.send(frame(WINDOW_UPDATE, payload=connection_window.to_bytes(4)))
        stalled.send(b"".join(request(n, target) for n in range(1, 2 * limits.MOST_STREAMS, 2)))
        wait_until(
            lambda: capped.get("/limits/small").hit and not capped.status()["connections"],
            "the stalled client to be dropped",
        )


@pytest.mark.slow
def test_silence_is_timed_out(capped):
    with (
        Http2Client(capped.port) as idle,
        Http2Client(capped.port) as uploader,
        connect(capped) as unfinished,
    ):
        unfinished.send(OPEN_HEAD)
        uploader.ask("/limits/upload", {"Content-Length": 5}, "POST", more=True)
        assert uploader.response().status == 408
        assert idle.closed()
        assert [each.error_code for each in idle.goaways] == [0]
        assert unfinished.raw(1000).endswith(struct.pack("!I", 11))  # GOAWAY, with ENHANCE_YOUR_CALM


def test_an_upload_waits_at_its_window_while_the_origin_does_not_read(capped, origin, path, record_property):
    gate, sent = Gate(), 0
    origin.on(path, lambda _: [gate, Origin.CLOSE])
    with costing_at_most(capped, 8 * MIB, record_property), Http2Client(capped.port) as client:
        stream = client.ask(path, {"Content-Length": 1 << 30}, "PUT", more=True)
        client.socket.settimeout(0.5)
        with pytest.raises((TimeoutError, CutOff)):
            while sent < 64 * MIB:
                client.upload(stream, bytes(MIB), end=False)
                sent += MIB
    gate.set()
