"""What the cache leaves alone arrives as it was sent."""

import contextlib
import gzip
import random
import socket
import subprocess

import aiohttp
import pytest
from aiohttp import web

from tests.support import CutOff, Gate, Origin, needs, reply, wait_until

CHUNKED = {"Transfer-Encoding": "chunked"}
MIB = 1 << 20


def echo(request):
    return reply(request.read(), cache="no-store")


@pytest.mark.parametrize("method", ["POST", "DELETE", "PROPFIND", "M-SEARCH", "X-NEW", "get", "GET"])
def test_every_method_passes_with_its_body(proxy, origin, path, method):
    origin.on(path, echo)
    assert proxy.get(path, method=method, body=b"sent").body == b"sent"
    assert origin.last(path).method == method


def test_a_get_with_a_body_cannot_poison_the_cache(proxy, origin, path):
    origin.on(path, lambda request: reply(request.read() or "plain"))
    proxy.get(path, body=b"poison")
    assert proxy.get(path).body == b"plain"


@pytest.mark.parametrize("rest", ["?", "?b=2&a=%3a&a=%3A", "/../x/./%2e%2E//y", "/a;b=c|{d}^[e]", "?q=%zz#f"])
def test_the_target_passes_byte_for_byte(proxy, origin, path, rest):
    proxy.get(path + rest)
    assert origin.last((path + rest).partition("?")[0]).target == path + rest


def test_no_request_chooses_the_upstream(proxy, origin, path):
    other = Origin()
    for target in (f"{other.url}{path}", f"//127.0.0.1:{other.port}{path}", path):
        assert proxy.get(target, host=f"127.0.0.1:{other.port}").body == b"not scripted"
    assert proxy.get(f"127.0.0.1:{other.port}", method="CONNECT").status == 405
    other.close()
    assert not other.requests
    assert origin.last(path)["host"] == f"127.0.0.1:{origin.port}"


def test_fields_keep_their_order_spelling_and_bytes_and_hop_by_hop_ones_go(proxy, origin, path):
    kept = [("X-A", "1"), ("x-b", "caf\xe9"), ("x-a", "2"), ("X-Empty", "")]
    hops = [
        ("Connection", "X-Hop"),
        ("X-Hop", "1"),
        ("Keep-Alive", "5"),
        ("Proxy-Authorization", "s"),
        ("TE", "x"),
    ]
    cookies = [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")]
    origin.on(path, reply(headers=kept + hops + cookies))
    response = proxy.get(path, kept + hops)
    for message in (origin.last(path), response):
        own = [(name.decode(), value.decode("latin-1")) for name, value in message.lines if len(name) < 8]
        assert [line for line in own if line[0][:2].lower() == "x-"] == kept
        assert not any(message[name] for name, _ in hops)
    assert response.all("set-cookie") == ["a=1", "b=2"]
    assert not any(origin.last(path)[name] for name in ("accept", "accept-encoding", "user-agent"))


def test_a_compressed_body_and_a_redirect_pass_untouched(proxy, origin, path):
    squeezed = gzip.compress(b"text" * 100)
    origin.on(path, reply(squeezed, {"Content-Encoding": "gzip", "Location": "/next"}, 302, "no-store"))
    response = proxy.get(path)
    assert (response.status, response.body) == (302, squeezed)


def test_an_upload_is_streamed_and_the_next_request_follows_it(proxy, origin, path):
    seen = []
    origin.on(
        path, lambda request: [seen.append(piece) or b"" for piece in request.pieces()] + [reply("done")]
    )
    with proxy.connect() as client:
        client.ask(path, CHUNKED, "PUT")
        client.send(b"6\r\na\r\n\r\nb\r\n")
        wait_until(lambda: seen)
        client.send(b"1;note=x\r\nc\r\n0\r\nX-Trailer: t\r\n\r")
        wait_until(lambda: b"".join(seen) == b"a\r\n\r\nbc")
        client.send(b"\nGET /unscripted HTTP/1.1\r\nHost: a\r\n\r\n")
        assert [client.response().body for _ in range(2)] == [b"done", b"not scripted"]


def test_a_malformed_upload_gets_400_and_never_looks_whole_to_the_origin(proxy, origin, path):
    origin.on(path, reply())
    with proxy.connect() as client:
        client.ask(path, CHUNKED, "POST")
        client.send(b"1\r\na\r\nzz\r\n")
        assert client.response().status == 400
        assert client.closed()
    assert origin.count(path) == 0


@pytest.mark.parametrize("origin_says", [b"HTTP/1.1 100 Continue\r\n\r\n", b""])
def test_expect_gets_its_continue(proxy, origin, path, origin_says):
    origin.on(path, lambda _: [origin_says, echo])
    with proxy.connect() as client:
        client.ask(path, {"Expect": "100-continue", "Content-Length": 4}, "PUT")
        assert client.raw(25) == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.send(b"data")
        assert client.response().body == b"data"


def test_an_origin_may_refuse_an_upload_before_it_begins(proxy, origin, path):
    origin.on(path, lambda _: reply("too big", status=413, cache=None))
    with proxy.connect() as client:
        client.ask(path, {"Expect": "100-continue", "Content-Length": 10**9}, "PUT")
        response = client.response()
        assert (response.status, response["connection"]) == (413, "close")


def test_a_refusal_in_mid_upload_reaches_the_client_though_the_origin_hangs_up(proxy, origin, path):
    origin.on(path, lambda _: [reply("too big", status=413, cache=None), Origin.CLOSE])
    for _ in range(10):
        with proxy.connect() as client:
            with contextlib.suppress(ConnectionError):
                client.ask(path, method="POST", body=bytes(8 * MIB))
            assert client.response().status == 413


def test_events_arrive_one_by_one_and_are_never_stored(proxy, origin, path):
    first, second = Gate(), Gate()
    head = reply("", {"Content-Type": "text/event-stream"}, length=False)
    origin.on(path, [head, first, b"data: 1\n\n", second, b"data: 2\n\n", Origin.CLOSE])
    with proxy.connect() as client:
        client.ask(path)
        assert client.head().cache_status["detail"] == "stream"
        first.set()
        assert client.piece() == b"data: 1\n\n"
        second.set()
        assert list(iter(client.piece, b"")) == [b"data: 2\n\n"]


@pytest.mark.parametrize("workers", [1, 2])
async def test_a_websocket_carries_messages_both_ways(start, workers):
    async def shout(request):
        await (connection := web.WebSocketResponse()).prepare(request)
        async for message in connection:
            await connection.send_bytes(message.data.upper())
        return connection

    app = web.Application()
    app.router.add_get("/", shout)
    await (runner := web.AppRunner(app)).setup()
    await web.SockSite(runner, listening := socket.create_server(("127.0.0.1", 0))).start()
    node = start("--workers", workers, origin=f"http://127.0.0.1:{listening.getsockname()[1]}")
    async with aiohttp.ClientSession() as session:
        for _ in range(4):
            async with session.ws_connect(node.url) as connection:
                for message in (b"hello", b"x" * 2 * MIB):
                    await connection.send_bytes(message)
                    assert await connection.receive_bytes() == message.upper()
    await runner.cleanup()


def test_an_upgrade_to_http2_is_not_tunnelled(proxy, origin, path):
    proxy.get(path, {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AA"})
    assert (origin.last(path)["upgrade"], origin.last(path)["http2-settings"]) == (None, None)


def test_a_post_is_never_sent_twice_but_a_get_survives_a_closed_connection(proxy, origin, path):
    origin.on(path, reply(cache="no-store"), Origin.CLOSE, reply(cache="no-store"), Origin.CLOSE)
    with proxy.connect() as client:  # One worker, and so one pool of connections to the origin.
        assert [client.request(path).status for _ in range(2)] == [200, 200]
        assert client.request(path, method="POST", body=b"").status == 502
    assert origin.count(path) == 4


def test_bytes_past_the_stated_length_reach_nobody(proxy, origin, path):
    origin.on(path, reply("one", cache="no-store") + reply("smuggled"), reply("two"))
    assert [proxy.get(path).body for _ in range(2)] == [b"one", b"two"]


@pytest.mark.parametrize(
    "head",
    [
        b"Content-Length: 1\r\nContent-Length: 2",
        b"Content-Length: -1",
        b"Content-Length: 1, 2",
        b"Content-Length: 1\x01",
        b"Transfer-Encoding: chunked:",
        b"Transfer-Encoding: gzip, chunked",
        b"A: b\rCache-Control: private",
    ],
)
def test_a_malformed_response_gets_502(proxy, origin, path, head):
    origin.on(path, b"HTTP/1.1 200 OK\r\n%b\r\n\r\nab" % head)
    assert proxy.get(path).cache_status["detail"] == "origin-protocol"


def test_a_connection_whose_upload_was_too_large_is_not_used_again(start, origin, path):
    node, gate = start(), Gate()
    origin.on(path, [reply("too large", status=413, cache=None), gate, Origin.CLOSE], reply("taken"))
    assert node.get(path, method="POST", body=b"first").status == 413
    assert node.get(path, method="POST", body=b"second").body == b"taken"
    gate.set()


def test_a_passed_body_that_is_cut_off_looks_so(proxy, origin, path):
    origin.on(path, [reply("4\r\npart\r\n", CHUNKED, cache="no-store", length=False), Origin.CLOSE])
    with pytest.raises(CutOff):
        proxy.get(path)


@pytest.mark.slow
def test_memory_stays_flat_with_two_gigabytes_each_way(start, origin, path):
    node, block, count = start(), bytes(MIB), 2048
    node.get("/unscripted")
    before = node.peak_memory()
    origin.on(path, [reply("", length=count * MIB), *[block] * count])
    origin.on("/sink", lambda request: reply(str(sum(map(len, request.pieces())))))
    with node.connect() as client:
        client.ask(path)
        client.head()
        assert sum(map(len, iter(client.piece, b""))) == count * MIB
        client.ask("/sink", {"Content-Length": count * MIB}, "PUT")
        for _ in range(count):
            client.send(block)
        assert int(client.response().body) == count * MIB
    assert node.peak_memory() - before < 24 * MIB


def test_memory_stays_flat_with_readers_that_stop(start, origin, path):
    node = start(settings="client_timeout = 1")
    origin.on(path, [reply("", length=200 * MIB), *[bytes(MIB)] * 200])
    origin.on(path + "/passed", [reply("", length=900 * MIB, cache="no-store"), *[bytes(MIB)] * 900])
    origin.on(path + "/small", reply(bytes(30_000)))
    node.get(path + "/small")
    before = node.peak_memory()
    with node.connect() as stored, node.connect() as passed, node.connect() as pipelining:
        stored.ask(path)
        passed.ask(path + "/passed")
        pipelining.send(b"GET %b/small HTTP/1.1\r\nHost: site.test\r\n\r\n" % path.encode() * 2500)
        wait_until(lambda: origin.count(path) and node.explain(path)["cached"])
        wait_until(lambda: node.status()["connections"] == 0, "the stalled clients to be dropped")
    node.wait_until_stored()
    assert node.peak_memory() - before < 24 * MIB


@needs("curl")
def test_curl_downloads_resumes_and_uploads(proxy, origin, path, tmp_path):
    body, file = random.Random(3).randbytes(3 * MIB), tmp_path / "file"
    origin.on(path, reply(body, {"ETag": '"1"'}))
    origin.on(path + "/up", echo)

    def curl(*arguments):
        return subprocess.run(
            ["curl", "-sSf", "--noproxy", "*", *arguments], capture_output=True, check=True
        ).stdout

    assert curl("--http2", proxy.url + path) == curl("--http1.0", proxy.url + path) == body
    file.write_bytes(body[:MIB])
    assert b"Cache-Status: edged; hit" in curl("-C", "-", "-D", "-", "-o", file, proxy.url + path)
    assert file.read_bytes() == body
    assert curl("-T", file, proxy.url + path + "/up") == body
