"""edged's parsers against llhttp and h11, on seeded mutations. See also `make test-sanitized`."""

import contextlib
from random import Random

import h11
import httptools
import pytest

from edged.http.headers import parse
from edged.http.messages import CHUNKED
from edged.net.chunked import Dechunker
from edged.net.request_parser import BadRequest, RequestParser, Sites
from edged.net.response_parser import ParsedResponse, head_end
from edged.net.stream import FramingError

ROUNDS = 4000
ASCII = bytes(range(128)) + b"?" * 128
REQUESTS = [
    b"GET /a?b=c HTTP/1.1\r\nHost: a.test\r\nAccept-Encoding: gzip, br\r\nCookie: a=1\r\nX_Y:\tz \r\n\r\n",
    b"POST /up HTTP/1.1\r\nhost: a.test:81\r\nContent-Length: 12\r\nConnection: close\r\n\r\n",
    b"PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nTE: trailers\r\nVia: 1\r\nvia: 2\r\n\r\n",
    b"GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
]
RESPONSES = [
    b'HTTP/1.1 200 OK\r\nContent-Length: 12\r\nETag: "1"\r\nSet-Cookie: a\r\nSet-Cookie: b\r\n\r\n',
    b"HTTP/1.1 404 Not Found\r\nTransfer-Encoding: chunked\r\nCache-Control: max-age=5\r\n\r\n",
]
BODIES = [b"3\r\nabc\r\n0\r\n\r\n", b'A;a=b;c="d e"\r\n0123456789\r\n01\r\nx\r\n0\r\nX-T: 1\r\n\r\n']
PIECES = [
    *(bytes([byte]) for byte in b'\r\n\t :,;="\\0159aF-+\x00\x01\x0b\x7f\x80\xff'),
    *(b"\r\n", b"\r\n\r\n", b"\r\n ", b"chunked", b"Content-Length: 3\r\n", b"Host: b\r\n", b"9" * 20),
    b"Transfer-Encoding: chunked\r\n",
]


def mutations(seeds, seed):
    random = Random(seed)
    for _ in range(ROUNDS):
        data = random.choice(seeds)
        for _ in range(random.choice([1, 1, 2, 3])):
            at = random.randrange(len(data) + 1)
            piece = random.choice([b"", random.randbytes(1), random.choice(PIECES), random.choice(PIECES)])
            data = data[:at] + piece + data[at + random.choice([0, 0, 1, 1, 4]) :]
        yield data


class Llhttp:
    def __init__(self, data):
        self.lines, self.body, self.headed, self.complete = [], b"", False, False
        with contextlib.suppress(httptools.HttpParserUpgrade):
            httptools.HttpRequestParser(self).feed_data(data)

    def on_header(self, name, value):
        self.lines.append((name, value.strip(b" \t")))

    def on_headers_complete(self):
        self.headed = True

    def on_body(self, data):
        self.body += data

    def on_message_complete(self):
        self.complete = True


def by_h11(role, data):
    parser = h11.Connection(role)
    if role is h11.CLIENT:
        parser.send(h11.Request(method="GET", target="/", headers=[("Host", "a")]))
    parser.receive_data(data)
    events = []
    while (event := parser.next_event()) not in (h11.NEED_DATA, h11.PAUSED):
        events.append(event)
    return events


def by_edged(data, step):
    """The request and its length, the status of a refusal, or None if more is awaited."""
    parser = RequestParser(Sites(b"http", b"own"), b"-", False)
    try:
        for end in range(step, len(data) + step, step):
            if (request := parser.parse(data[:end])) is not None:
                return request, parser.used
    except BadRequest as refusal:
        return refusal.status
    return None


def lowered(lines):
    return [(name.lower(), value.lower()) for name, value in lines]


@pytest.mark.parametrize("seed", range(3))
def test_a_request_that_edged_takes_means_the_same_to_both_peers(seed):
    taken = 0
    for data in mutations(REQUESTS, seed):
        whole, bytewise = by_edged(data, len(data)), by_edged(data, 1)
        assert isinstance(whole, tuple) == isinstance(bytewise, tuple), data
        if not isinstance(whole, tuple):
            continue
        (request, used), taken = whole, taken + 1
        # Like nginx, and unlike h11, edged takes raw UTF-8 in a target.
        line, newline, rest = data[:used].partition(b"\n")
        theirs = by_h11(h11.SERVER, line.translate(ASCII) + newline + rest)[0]
        assert (theirs.method, lowered(theirs.headers)) == (request.method, lowered(request.headers.lines)), (
            data
        )
        assert theirs.target.endswith(request.target.translate(ASCII)), data
        framing = dict(theirs.headers)
        assert request.framing == (
            CHUNKED if b"transfer-encoding" in framing else int(framing.get(b"content-length", 0))
        )
        # llhttp knows only a list of methods and versions.
        others = Llhttp(b"POST / HTTP/1.1\r\n" + data[data.index(b"\n") + 1 : used])
        assert others.headed and others.lines == request.headers.lines, data
        assert others.complete == (request.framing == 0), data
    assert taken > ROUNDS // 10


@pytest.mark.parametrize("seed", range(3))
def test_header_lines_that_both_peers_take_are_not_called_malformed(seed):
    agreed = 0
    for data in mutations(REQUESTS, seed):
        block = data[data.find(b"\r\n") + 2 : data.find(b"\r\n\r\n") + 2]
        try:
            others = Llhttp(b"POST / HTTP/1.0\r\n" + block + b"\r\n")
            by_h11(h11.SERVER, b"POST / HTTP/1.0\r\n" + block + b"\r\n")
        except (httptools.HttpParserError, h11.RemoteProtocolError):
            continue
        if others.headed and block.endswith(b"\r\n") and not block.startswith(b"\r\n"):
            assert parse(block).lines == others.lines, block
            agreed += 1
    assert agreed > ROUNDS // 10


@pytest.mark.parametrize("seed", range(3))
def test_a_response_goes_on_in_a_form_that_h11_takes(seed):
    taken = 0
    for data in mutations(RESPONSES, seed):
        try:
            parsed = ParsedResponse(data[: head_end(data, 0, 1 << 16) or len(data)], b"GET")
        except FramingError:
            continue
        if parsed.status >= 200:
            theirs, taken = by_h11(h11.CLIENT, parsed.head.pack() + b"\r\n")[0], taken + 1
            assert theirs.status_code == parsed.status, data
            assert lowered(theirs.headers) == lowered(parsed.head.headers().lines), data
            assert int(dict(theirs.headers).get(b"content-length", -1)) == max(
                -1, parsed.framing
            ) or parsed.status in (204, 304)
    assert taken > ROUNDS // 10


def dechunked(data, step):
    decoder, body, held = Dechunker(True), b"", b""
    try:
        for at in range(0, len(data), step):
            held += data[at : at + step]
            body += decoder.feed(held)
            held = held[decoder.used :]
            if decoder.done():
                return body, min(len(data), at + step) - len(held)
    except FramingError:
        pass
    return None


@pytest.mark.parametrize("seed", range(3))
def test_a_chunked_upload_ends_where_both_peers_end_it(seed):
    head, taken = b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n", 0
    for data in mutations(BODIES, seed):
        ours = dechunked(data, len(data) + 1)
        assert ours == dechunked(data, 1), data
        if ours is None:
            continue
        (body, used), taken = ours, taken + 1
        others, events = Llhttp(head + data[:used]), by_h11(h11.SERVER, head + data[:used])
        assert others.complete and isinstance(events[-1], h11.EndOfMessage), data
        assert body == others.body == b"".join(bytes(event.data) for event in events[1:-1]), data
        assert not Llhttp(head + data[: used - 1]).complete, data
    assert taken > ROUNDS // 20
