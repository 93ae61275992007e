"""What is HTTP/2's own. tests/proxy has the conversations that it shares with HTTP/1.1."""

import gzip
import random

import pytest

from edged.net.http2.limits import CONNECTION_WINDOW, STREAM_WINDOW
from tests.support import Client, CutOff, Gate, Origin, reply, wait_until
from tests.support.http2_client import Http2Client
from tests.support.origin import _next

CHUNKED = {"Transfer-Encoding": "chunked"}


def echo(request):
    return reply(request.read(), cache="no-store")


@pytest.fixture
def client(proxy):
    with Http2Client(proxy.port) as client:
        yield client


def test_a_slow_stream_holds_up_no_other(client, origin, path):
    origin.on(path, [gate := Gate(), reply("slow")])
    origin.on(path + "/quick", reply("quick"))
    slow = client.ask(path)
    quick = [client.ask(path + "/quick") for _ in range(100)]
    assert {client.response(stream=stream).body for stream in quick} == {b"quick"}
    gate.set()
    assert client.response(stream=slow).body == b"slow"
    assert origin.count(path + "/quick") == 1


@pytest.mark.parametrize("cache", ["max-age=600", "no-store"])
def test_bodies_arrive_whole_through_a_small_window_beside_an_unread_one(proxy, origin, path, cache):
    body = random.Random(1).randbytes(700_000)
    origin.on(path, reply(body, cache=cache))
    with Http2Client(proxy.port, window=20_000) as client:
        unread = client.ask(path)
        for _ in range(2):
            assert client.response(stream=client.ask(path)).body == body
        assert client.response(stream=unread).body == body


def test_split_cookies_are_joined(client, origin, path):
    origin.on(path, reply(headers={"Vary": "Cookie"}))
    client.request(path, [("cookie", "a=1"), ("accept", "*/*"), ("cookie", "b=2; c=3")])
    assert origin.last(path).all("cookie") == ["a=1; b=2; c=3"]
    assert client.request(path, {"Cookie": "a=1; b=2; c=3"}).hit
    assert client.request(path, [("cookie", f"c{n}=1") for n in range(150)]).status == 200


@pytest.mark.parametrize(
    ("asked", "answer"),
    [
        ({"headers": {"host": "other.test"}}, 400),
        ({"host": "site.test:port"}, 400),
        ({"headers": {"a": "b" * 40_000}}, 431),
        ({"headers": {"a": "b" * 40_000}, "method": "HEAD"}, 431),
        ({"headers": [("a", "b")] * 101}, 431),
        ({"headers": {"a": "b\r\nc: d"}}, "PROTOCOL_ERROR"),
        ({"headers": {"a: b": "c"}}, "PROTOCOL_ERROR"),
        ({"headers": {"transfer-encoding": "chunked"}}, "PROTOCOL_ERROR"),
        ({"headers": {"content-length": "5"}}, "PROTOCOL_ERROR"),
        ({"method": "GET /other"}, "PROTOCOL_ERROR"),
        ({"target": "/malformed HTTP/1.1"}, "PROTOCOL_ERROR"),
        ({"target": "http://other.test/malformed"}, "PROTOCOL_ERROR"),
        ({"headers": {"authorization": "NTLM abc"}}, "HTTP_1_1_REQUIRED"),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_a_request_that_cannot_be_passed_on_is_refused(client, origin, asked, answer):
    try:
        got = client.request(**{"target": "/malformed"} | asked).status
    except CutOff as error:
        got = client.goaways[0].error_code.name if client.goaways else str(error)
    assert got == answer
    assert origin.count("/malformed") == 0


def test_a_body_that_is_not_of_its_stated_length_never_looks_whole(proxy, origin, path):
    origin.on(path, reply())
    for body in (b"abc", b"abcdefg"):
        with Http2Client(proxy.port) as client:
            client.upload(client.ask(path, {"Content-Length": 5}, "POST", more=True), body)
            with pytest.raises(CutOff):
                client.response()
    assert origin.count(path) == 0


def test_an_upload_of_no_stated_length_is_streamed(client, origin, path):
    seen = []
    origin.on(path, lambda request: [seen.append(piece) or b"" for piece in request.pieces()] + [reply("ok")])
    stream = client.ask(path, method="PUT", more=True)
    client.upload(stream, b"first", end=False)
    wait_until(lambda: seen)
    client.upload(stream, rest := bytes(2 * CONNECTION_WINDOW))
    assert (client.response().body, b"".join(seen)) == (b"ok", b"first" + rest)


def test_uploads_that_are_refused_early_give_their_window_back(client, origin, path):
    origin.on(path, lambda _: [reply("too big", status=413, cache=None), Origin.CLOSE])
    origin.on(path + "/echo", echo)
    for _ in range(CONNECTION_WINDOW // STREAM_WINDOW + 2):
        assert client.request(path, method="POST", body=bytes(2 * STREAM_WINDOW)).status == 413
    assert client.request(path + "/echo", method="POST", body=bytes(500_000)).body == bytes(500_000)


def test_an_upload_that_goes_on_after_its_response_is_told_to_stop(client, origin, path):
    origin.on(path, lambda _: reply("too big", status=413, cache=None))
    stream = client.ask(path, {"Content-Length": 10**9}, "PUT", more=True)
    assert client.response().body == b"too big"
    with pytest.raises(CutOff, match="NO_ERROR"):
        client.piece()
    assert client.ask(path) > stream


def test_interim_responses_pass(client, origin, path):
    hints = b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n"
    origin.on(path, lambda _: [hints, b"HTTP/1.1 100 Continue\r\n\r\n", echo])
    response = client.request(path, {"Expect": "100-continue"}, "PUT", b"data")
    assert [(each.status, each["link"]) for each in response.interim] == [
        (103, "</a.css>; rel=preload"),
        (100, None),
    ]
    assert response.body == b"data"


def test_a_cancelled_event_stream_lets_go_of_the_origin(client, origin, path):
    ended, head = [], reply("", {"Content-Type": "text/event-stream"}, length=False)
    origin.on(path, [head, lambda request: ended.append(request.socket.recv(1)) or Origin.CLOSE])
    stream = client.ask(path)
    client.head()
    client.codec.reset_stream(stream)
    client.flush()
    wait_until(lambda: ended == [b""])
    assert client.request("/unscripted").status == 404


@pytest.mark.parametrize("kind", [Client, Http2Client])
@pytest.mark.parametrize("method", ["GET", "POST"])
def test_an_origins_trailers_pass(proxy, origin, path, kind, method):
    trailers = b"0\r\nServer-Timing: db;dur=5\r\nSet-Cookie: a=b\r\nbad line\r\nContent-Length: 1\r\n\r\n"
    head = reply("4\r\nbody\r\n", CHUNKED | {"Trailer": "Server-Timing"}, cache="no-store", length=False)
    origin.on(path, head + trailers, [head, gate := Gate(), trailers])
    with kind(proxy.port) as client:
        for _ in range(2):
            client.ask(path, {"TE": "trailers"}, method)
            assert client.head()["trailer"] == "Server-Timing"
            if origin.count(path) == 2:
                gate.set()
            assert b"".join(iter(client.piece, b"")) == b"body"
            assert [(name.lower(), value) for name, value in client.trailers] == [
                (b"server-timing", b"db;dur=5")
            ]
    assert method == "GET" or origin.last(path)["te"] == "trailers"


def test_a_clients_trailers_pass_but_cannot_stand_in_for_headers(proxy, client, origin, path):
    def repeat_trailers(request):
        while not hasattr(event := _next(request.parser, request.socket), "headers"):
            pass
        return reply(repr(list(event.headers)))

    origin.on(path, repeat_trailers)
    stream = client.ask(path, method="PUT", more=True)
    client.upload(stream, b"a", end=False)
    client.codec.send_headers(stream, [("x-sum", "1"), ("x-forwarded-for", "192.0.2.1")], end_stream=True)
    client.flush()
    with proxy.connect() as old:
        old.ask(path, CHUNKED, "PUT")
        old.send(b"1\r\na\r\n0\r\nX-Sum: 1\r\nHost: other.test\r\nX-Real-IP: 192.0.2.1\r\n\r\n")
        assert old.response().body == client.response().body == b"[(b'x-sum', b'1')]"


def test_it_is_logged_can_be_turned_off_and_drains_with_goaway(start, origin, path):
    node = start("--access-log", "-")
    origin.on(path, [gate := Gate(), reply("finished")])
    with Http2Client(node.port) as busy, Http2Client(node.port) as idle:
        assert idle.request("/unscripted").status == 404
        wait_until(lambda: '/unscripted HTTP/2.0" 404' in node.log)
        stream = busy.ask(path)
        wait_until(lambda: origin.count(path))
        assert (node.metric("edged_http2_connections_total"), node.metric("edged_http2_requests_total")) == (
            2,
            2,
        )

        assert node.reload("http2 = false")
        with node.connect() as late:
            late.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
            assert late.response().status == 505

        node.process.terminate()
        assert idle.closed()
        assert idle.goaways[-1].error_code == 0
        while len(busy.goaways) < 2:
            busy.receive()
        assert [(each.error_code, each.last_stream_id) for each in busy.goaways] == [
            (0, 2**31 - 1),
            (0, stream),
        ]
        gate.set()
        assert busy.response().body == b"finished"
        assert busy.closed()
    assert node.process.wait(30) == 0


def test_trailers_outlast_compression_unless_they_describe_the_bytes(start, origin, path):
    node, text = start("--compress"), {"Content-Type": "text/plain"}
    ending = b"0\r\nServer-Timing: db\r\nContent-Digest: sha-256=:AA==:\r\n\r\n"
    origin.on(
        path, reply(b"400\r\n" + b"a" * 1024 + b"\r\n" + ending, CHUNKED | text, cache=None, length=False)
    )
    with Http2Client(node.port) as client:
        response = client.request(path, {"Accept-Encoding": "gzip"})
    assert (gzip.decompress(response.body), response.trailers) == (b"a" * 1024, [(b"server-timing", b"db")])
