"""Framing, limits, and what a client may say of itself."""

import socket
import time

import pytest

from tests.support import Gate, reply

GET = b"GET /refused HTTP/1.1\r\nHost: a\r\n"
POST = b"POST /refused HTTP/1.1\r\nHost: a\r\n"


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (POST + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", 400),
        (POST + b"Content-Length: 1, 1\r\n\r\na", 400),
        (POST + b"Content-Length: +1\r\n\r\na", 400),
        (POST + b"Content-Length:\r\n\r\n", 400),
        (POST + b"Content-Length: " + b"9" * 5000 + b"\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Transfer-Encoding : chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Transfer-Encoding:\r\n\r\n", 400),
        (b"POST /refused HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (GET + b"A: b\r\n folded\r\n\r\n", 400),
        (GET + b"A: b\nB: c\r\n\r\n", 400),
        (GET + b"A: b\rB: c\r\n\r\n", 400),
        (GET + b"A: b\x00\r\n\r\n", 400),
        (GET + b"Host: b\r\n\r\n", 400),
        (b"GET /refused HTTP/1.1\nHost: a\n\n", 400),
        (b"GET /refused HTTP/1.1\r\n\r\n", 400),
        (b"GET /refused HTTP/1.1\r\nHost: a/b\r\n\r\n", 400),
        (b"GET /refused x HTTP/1.1\r\nHost: a\r\n\r\n", 400),
        (b"GET refused HTTP/1.1\r\nHost: a\r\n\r\n", 400),
        (b"\x16\x03\x01\x02\x00", 400),
        (b"GET /refused HTTP/2.0\r\n\r\n", 505),
        (b"GET /" + b"a" * 40_000, 414),
        (GET + b"A: " + b"a" * 400_000 + b"\r\n\r\n", 431),
        (GET + b"A: a\r\n" * 100 + b"\r\n", 431),
    ],
    ids=lambda value: str(value) if isinstance(value, int) else repr(value[-40:]),
)
def test_a_bad_request_is_refused_and_never_forwarded(proxy, origin, request_bytes, status):
    with proxy.connect() as client:
        client.send(request_bytes)
        response = client.response()
        assert (response.status, response.cache_status) == (status, {"detail": "rejected"})
        assert client.closed()
    assert origin.count("/refused") == 0


def test_pipelined_responses_keep_their_order(proxy, origin, path):
    gate = Gate()
    origin.on(path, reply("hit"))
    origin.on(path + "/slow", [gate, reply("slow")])
    proxy.get(path)
    with proxy.connect() as client:
        for target in (path, path + "/slow", path, path):
            client.ask(target)
        assert client.response().body == b"hit"
        gate.set()
        assert [client.response().body for _ in range(3)] == [b"slow", b"hit", b"hit"]


def test_a_request_may_arrive_a_byte_at_a_time_and_then_half_close(proxy, origin, path):
    origin.on(path, reply("answer"))
    with proxy.connect() as client:
        client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in b"\r\nGET %b HTTP/1.1\r\nHost: a\r\n\r\n" % path.encode():
            client.send(bytes([byte]))
        client.socket.shutdown(socket.SHUT_WR)
        assert client.response().body == b"answer"
        assert client.closed()


def test_old_clients_and_connection_close(proxy, origin, path):
    origin.on(path, reply("answer"))
    with proxy.connect() as client:
        client.send(b"GET %b HTTP/1.0\r\nConnection: keep-alive\r\n\r\n" % path.encode())
        assert client.response()["connection"] == "keep-alive"
        assert client.request(path, {"Connection": "close"}).body == b"answer"
        assert client.closed()


def test_slow_clients_are_timed_out(start, origin):
    node = start(settings="head_timeout = 0.3\nclient_timeout = 0.3\nidle_timeout = 1.5")
    with node.connect() as head, node.connect() as body:
        head.send(GET)
        body.ask("/slow-upload", {"Content-Length": 10}, "POST")
        assert (head.response().status, body.response().status) == (408, 408)
    with node.connect() as idle:
        assert idle.closed()


def test_a_silent_origin_gets_504(start, origin, path):
    origin.on(path, Gate())
    assert start(settings="origin_timeout = 0.2").get(path).status == 504


CLAIMS = {
    "X-Forwarded-For": "192.0.2.7",
    "X-Forwarded-Host": "claimed.test",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Port": "1",
    "X_Forwarded_Host": "claimed.test",
    "Forwarded": "host=claimed.test",
    "X-Original-URL": "/admin",
    "X-Real-IP": "192.0.2.7",
}


def forwarding_seen(request):
    return {name: request[name] for name in CLAIMS if request[name]}


def test_a_strangers_forwarding_fields_count_for_nothing(proxy, origin, path):
    proxy.get(path, CLAIMS)
    assert forwarding_seen(origin.last(path)) == {
        "X-Forwarded-For": "127.0.0.1",
        "X-Forwarded-Host": "site.test",
        "X-Forwarded-Proto": "http",
    }


def test_a_trusted_proxys_host_and_scheme_are_forwarded_and_in_the_key(start, origin, path):
    node = start(settings='trusted_proxies = ["127.0.0.0/8"]\npreserve_host = true')
    origin.on(path, reply())
    node.get(path, CLAIMS)
    assert origin.last(path)["host"] == "claimed.test"
    assert forwarding_seen(origin.last(path)) == {
        "X-Forwarded-For": "192.0.2.7, 127.0.0.1",
        "X-Forwarded-Host": "claimed.test",
        "X-Forwarded-Proto": "https",
        "X-Real-IP": "192.0.2.7",
    }
    assert node.get(path, {"Forwarded": 'for=192.0.2.8;host="claimed.test";proto=https'}).hit
    assert not node.get(path, host="claimed.test").hit
    assert not node.get(path).hit


def test_a_request_that_comes_round_again_is_stopped(proxy, origin, path):
    proxy.get(path)
    assert proxy.get(path, {"Via": origin.last(path)["via"]}).status == 508


@pytest.mark.slow
def test_a_reader_that_is_slow_but_steady_is_not_timed_out(start, origin, path):
    node, body = start(settings="client_timeout = 2"), bytes(8_000_000)
    origin.on(path, reply(body))
    with node.connect() as client:
        client.ask(path, {"Connection": "close"})
        client.head()
        received = 0
        # The pause is the subject here: 4 s at a rate that frees the kernel's buffer only every 10 s or so.
        for _ in range(20):
            received += len(client.socket.recv(65536))
            time.sleep(0.2)
        while data := client.socket.recv(1 << 20):
            received += len(data)
    assert received > len(body) - (1 << 18)
