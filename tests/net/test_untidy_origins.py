"""A response is taken whenever its meaning and its end are clear, and no exchange spoils the next."""

import contextlib

import pytest

from tests.support import CutOff, Gate, Origin, reply, wait_until

OK = b"HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n"
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"
TWO = b"Content-Length: 2\r\n\r\nab"


def bytewise(data):
    return [data[at : at + 1] for at in range(len(data))]


def test_responses_that_close_their_connection_never_add_up(proxy, origin, path):
    origin.on(path, [reply(bytes(12345), {"Connection": "close"}, cache="no-store"), Origin.CLOSE])
    assert [(r.status, len(r.body)) for r in (proxy.get(path) for _ in range(30))] == [(200, 12345)] * 30


@pytest.mark.parametrize("split", [lambda data: [data], bytewise], ids=["whole", "bytewise"])
@pytest.mark.parametrize(
    ("response", "seen"),
    [
        (b"HTTP/1.1 200 OK\nCache-Control: max-age=600\nX-A: b\nContent-Length: 2\n\nab", "b"),
        (OK + b"X-A: b\r\r\nContent-Length: 2\n\r\nab", "b"),
        (b"\r\n\r\n" + OK + TWO, None),
        (OK.replace(b" 200 OK", b"  200") + TWO, None),
        (OK.replace(b"HTTP/1.1 200 OK", b"http/1.0 200 O\x01K") + TWO, None),
        (OK + b"Content-Length: 2\r\n" + TWO, None),
        (OK + b"Content-Length: 002, 2 \r\n\r\nab", None),
        (OK + b"Content-Length : 2\r\nX-A\t:b\r\n\r\nab", "b"),
        (OK + b"X-A: b\x01c\x00d\x7fe\r\n" + TWO, "b c d e"),
        (OK + b"X-A: b\r\n c\r\n\td\r\n" + TWO, "b c d"),
        (OK + b"no colon\r\n: no name\r\nBad Name: x\r\nX(y): z\r\nX-A: b\r\n" + TWO, "b"),
        (OK + b"Transfer-Encoding: identity\r\n" + TWO, None),
        (OK + b"Content-Length: 99\r\nTransfer-Encoding: Chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n", None),
        (OK + b"Transfer-Encoding: chunked\r\n" * 2 + b"\r\n2\r\nab\r\n0\r\n\r\n", None),
        (CHUNKED + b"2; a=b\r\nab\r\n0\r\n\r\n", None),
        (CHUNKED + b" 01 \na\n1\t;x\r\nb\r\n000\nBad Trailer\n\n", None),
        (b"HTTP/1.1 103 Hints\nContent-Length: 7\n\n" + OK + TWO, None),
        (OK.replace(b"200 OK", b"200OK\r ") + b"Content-Length: +2,\r\n\r\nab", None),
    ],
    ids=range(18),
)
def test_an_untidy_response_is_served_and_stored_in_clean_form(proxy, origin, path, response, seen, split):
    origin.on(path, split(response))
    answers = [proxy.get(path) for _ in range(2)]
    assert [(each.status, each.body, each["x-a"]) for each in answers] == [(200, b"ab", seen)] * 2
    assert answers[1].hit and answers[1].all("content-length") == ["2"]


@pytest.mark.parametrize("framing", [b"Transfer-Encoding: chunked", b"Content-Length: 5"])
def test_a_204_that_promises_a_body_has_none_and_ends_its_connection(proxy, origin, path, framing):
    origin.on(path, b"HTTP/1.1 204 None\r\n%b\r\n\r\n" % framing, reply("next"))
    response = proxy.get(path, method="DELETE")
    assert (response.status, response["content-length"], response["transfer-encoding"]) == (204, None, None)
    assert proxy.get(path).body == b"next"
    assert origin.requests[path][0].socket is not origin.last(path).socket


def test_a_chunked_body_is_whole_at_its_last_chunk_and_not_before(proxy, origin, path):
    origin.on(path, [CHUNKED + b"2\r\nab\r\n", Origin.CLOSE], [CHUNKED + b"2\r\nab\r\n0\r\n", Origin.CLOSE])
    with pytest.raises(CutOff):
        proxy.get(path)
    assert proxy.get(path).body == b"ab"


@pytest.mark.parametrize("piece", [1000, 1 << 20])
def test_the_limit_on_a_head_is_the_same_however_it_arrives(start, origin, path, piece):
    node = start(settings='[[routes]]\nprefix = "/small"\nmax_response_head_size = 4096')

    def status(target, size):
        head = OK + b"X-A: %b\r\n" + TWO
        data = head % (b"a" * (size - len(head) + len(b"%bab")))
        origin.on(target, [data[at : at + piece] for at in range(0, len(data), piece)])
        return node.get(target).status

    assert [status(f"{path}/{size}", size) for size in (512 << 10, (512 << 10) + 1)] == [200, 502]
    assert [status(f"/small{path}/{size}", size) for size in (4096, 4097)] == [200, 502]
    assert "max_response_head_size" in node.log


def test_bytes_that_come_after_a_response_cost_no_other_request(start, origin, path):
    node = start()
    # The surplus arrives only once the next request has been sent on that connection.
    origin.on(path, reply("one", cache="no-store"), [b"surplus", Gate()], reply("two", cache="no-store"))
    assert [node.get(path).body for _ in range(4)] == [b"one", b"two", b"two", b"two"]
    assert len({id(request.socket) for request in origin.requests[path][2:]}) == 3
    assert node.metric("edged_origin_stray_bytes_total") == 1
    assert "after the end of a response" in node.log


@pytest.mark.parametrize("asked", [{"method": "HEAD"}, {"body": b"GET /x HTTP/1.1\r\n\r\n"}])
def test_a_connection_that_may_yet_carry_a_body_is_not_reused(proxy, origin, path, asked):
    origin.on(path, reply())
    for _ in range(2):
        proxy.get(path, {"Cache-Control": "no-store"}, **asked)
    assert origin.requests[path][0].socket is not origin.last(path).socket


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("scheme", ["NTLM", "Negotiate"])
def test_a_connection_that_signed_in_serves_its_own_client_alone(start, origin, path, scheme, workers):
    node, stage = start("--workers", workers), {}

    def by_connection(request):
        if request["authorization"]:
            stage[request.socket] = stage.get(request.socket, 0) + 1
        return reply("A's page") if stage.get(request.socket) == 2 else reply(status=401, cache=None)

    origin.on(path, by_connection)
    for _ in range(8):
        with node.connect() as first:
            handshake = [first.request(path, {"Authorization": f"{scheme} {step}"}).status for step in "ab"]
            assert handshake == [401, 200]
            assert node.get(path).status == 401
            assert first.request(path).body == first.request(path, None, "POST", b"x").body == b"A's page"
        assert node.get(path).status == 401


def test_requests_wait_for_room_at_the_origin_and_then_get_503(start, origin, path):
    node = start(settings="max_origin_connections = 1\nconnect_timeout = 2")
    origin.on(path, [gate := Gate(), reply(cache="no-store")])
    with node.connect() as first, node.connect() as second:
        first.ask(path)
        wait_until(lambda: origin.count(path))
        assert node.get(path + "/late").cache_status["detail"] == "origin-busy"
        second.ask(path + "/waits")
        wait_until(lambda: node.metric("edged_origin_connection_waits_total") == 2)
        gate.set()
        assert (first.response().status, second.response().status) == (200, 404)
    assert "max_origin_connections" in node.log


def test_clients_past_the_limit_are_refused_unless_an_idle_one_can_go(start, origin, path):
    node = start(settings="max_connections = 2")
    origin.on(path, [gate := Gate(), reply(cache="no-store")])
    with node.connect() as first, node.connect() as second:
        first.ask(path), second.ask(path + "?2")
        wait_until(lambda: origin.count(path) == 2)
        with contextlib.suppress(ConnectionResetError), node.connect() as third:
            assert third.closed()
        assert node.metric("edged_connections_refused_total") == 1
        gate.set()
        assert (first.response().status, second.response().status) == (200, 200)

        def served():
            with contextlib.suppress(CutOff, ConnectionError):
                return node.get(path).status == 200

        wait_until(served)
    assert "max_connections" in node.log


@pytest.mark.parametrize(
    ("name", "sent", "seen"),
    [
        ("Location", "{origin}/dir/?a=b", "http://site.test/dir/?a=b"),
        ("Location", "HTTP:{bare}", "http://site.test"),
        ("Location", "{bare}/x", "http://site.test/x"),
        ("Content-Location", "{origin}/x", "http://site.test/x"),
        ("Refresh", "5; URL='{origin}/x'", "5; URL='http://site.test/x'"),
        ("Location", "{origin}0/x", "{origin}0/x"),
        ("Location", "https:{bare}/x", "https:{bare}/x"),
        ("Location", "/next?to={origin}/", "/next?to={origin}/"),
    ],
)
def test_a_location_that_names_the_origin_names_the_site(proxy, origin, path, name, sent, seen):
    names = {"origin": origin.url, "bare": origin.url.removeprefix("http:")}
    origin.on(path, reply(headers={name: sent.format(**names)}, status=301))
    assert [proxy.get(path, method=m)[name] for m in ("GET", "GET", "POST")] == [seen.format(**names)] * 3


def test_a_refused_form_points_to_preserve_host(start, origin, path):
    origin.on(path, lambda r: reply(status=200 if r["origin"] == f"http://{r['host']}" else 403))
    plain, preserving = start(), start("--preserve-host")
    form = (path, {"Origin": "http://site.test"}, "POST", b"a=1")
    assert (plain.get(*form).status, preserving.get(*form).status) == (403, 200)
    assert "--preserve-host" in plain.log


def test_the_rewriting_can_be_turned_off(start, origin, path):
    origin.on(path, reply(headers={"Location": origin.url}, status=302))
    assert start(settings="rewrite_location = false").get(path)["location"] == origin.url
