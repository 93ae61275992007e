"""The one writer of responses: a stored one with conditionals and ranges applied, or a relayed one.

Each function writes what it can at once, and returns the work that is left, if any.
"""

from __future__ import annotations

import contextlib
import secrets
from collections.abc import Coroutine
from typing import Any, Final

from edged import clock
from edged.cache.stored import BodyError, MemoryFile, StoredResponse
from edged.http import cache_control, freshness, ranges, validators
from edged.http.cache_control import Directives
from edged.http.exchange import Exchange
from edged.http.headers import Headers, mask
from edged.http.messages import CHUNKED, ResponseHead, usual_head
from edged.http.outcomes import Outcome
from edged.net.origin import OriginResponse
from edged.proxy import filters
from edged.stats import HIT_OUTCOMES
from edged_compiled import Int
from policies.item import Item

Work = Coroutine[Any, Any, None] | None

_COPIED_BELOW: Final = 16 * 1024
_CONDITIONALS: Int = validators.CONDITIONALS
_RANGE: Int = mask([b"range"])
_IF_RANGE: Int = mask([b"if-range"])
_DIGEST: Int = mask([b"content-digest"])
_TYPE: Int = mask([b"content-type"])
_HIT_LINES: bytes = b"Age: %d\r\n" + filters.to_client("hit; ttl=%d")
_NO_DIRECTIVES: Directives = cache_control.NONE


class Result:
    """What a search has found, and how to account for it."""

    def __init__(
        self, response: StoredResponse | OriginResponse, outcome: Outcome | None, added: bytes
    ) -> None:
        self.response = response
        self.outcome = outcome
        """None if another worker has accounted for it."""
        self.added = added
        """The header lines that it gains."""
        self.is_hit = False
        """It is fresh, and the owner is still to be told of the request."""


def is_fresh(response: StoredResponse, directives: Directives, now: float) -> bool:
    """Whether a response that is in the index answers a request with these directives as it stands."""
    item: Item | None = response.item
    if item is None:
        assert response.entry is not None
        item = response.entry.item
    if now >= item.fresh_until:
        return False
    if directives is _NO_DIRECTIVES:
        return True
    record = response.record
    return (
        freshness.reuse(record.freshness, directives, now - record.born, now - item.expires, True)
        is freshness.Reuse.FRESH
    )


def age_line(response: StoredResponse, now: float) -> bytes:
    born: float = response.record.born
    age: Int = int(max(0.0, now - born))
    return b"Age: %d\r\n" % age


def hit_lines(response: StoredResponse, now: float) -> bytes:
    if now >= response.hit_lines_until:
        record = response.record
        born: float = record.born
        age: Int = int(max(0.0, now - born))
        lifetime: float = record.freshness.lifetime
        whole: Int = int(lifetime + 0.5)
        response.hit_lines = _HIT_LINES % (age, whole - age)
        response.hit_lines_until = born + age + 1
    return response.hit_lines


def send_stored(exchange: Exchange, response: StoredResponse, added: bytes) -> Work:
    return _send(exchange, response, added, exchange.request.headers.present & _RANGE != 0)


def send_whole(exchange: Exchange, response: StoredResponse, added: bytes) -> Work:
    """Whatever Range says."""
    return _send(exchange, response, added, False)


def _send(exchange: Exchange, response: StoredResponse, added: bytes, ranged: bool) -> Work:
    request: Headers = exchange.request.headers
    head: ResponseHead = response.head
    exchange.stored = response
    total: Int = response.length
    if request.present & _CONDITIONALS and _not_modified(request, response):
        if response.head_of_304 is None:
            response.head_of_304 = usual_head(304, response.headers().without(validators.NOT_IN_304))
            response.etag = response.headers().first(b"etag")
        exchange.respond(response.head_of_304, added, b"")
        return None
    spans: list[range] | None = wanted_spans(exchange, response) if ranged else None
    if spans is None:
        if exchange.request.method == b"HEAD":
            head = head.without(_DIGEST)
        exchange.begin(head, added, total)
        return _send_body(exchange, response, 0, total)
    if not spans:
        outcome = exchange.outcome
        detail = "hit" if outcome in HIT_OUTCOMES else "detail=range"
        exchange.fail(
            416,
            "the range is outside the body",
            detail,
            clock.wall(),
            b"Content-Range: bytes */%d\r\n" % total,
        )
        exchange.outcome = outcome
        return None
    if response.head_of_206 is None:
        response.head_of_206 = usual_head(206, response.headers().without(validators.OF_ONE_MESSAGE))
    if len(spans) > 1:
        return _send_parts(exchange, response, response.head_of_206, spans, added)
    start: Int = spans[0].start
    stop: Int = spans[0].stop
    exchange.begin(response.head_of_206, ranges.content_range(start, stop, total) + added, stop - start)
    return _send_body(exchange, response, start, stop)


def wanted_spans(exchange: Exchange, response: StoredResponse) -> list[range] | None:
    """None for the whole body, and empty if no range can be satisfied."""
    request: Headers = exchange.request.headers
    if exchange.request.method != b"GET" or response.head.status != 200 or response.length < 0:
        return None
    if request.present & _IF_RANGE and not validators.range_applies(
        request, response.headers(), clock.wall()
    ):
        return None
    spans: list[range] | None = ranges.spans(ranges.parse_range(request.get(b"range")), response.length)
    # A client would take Content-Encoding to describe the multipart body.
    return None if spans and len(spans) > 1 and b"content-encoding" in response.headers() else spans


def relay(exchange: Exchange, response: OriginResponse, added: bytes) -> Work:
    """Pass a response on as it arrives, and close it."""
    head: ResponseHead = response.head
    streaming: bool = False
    try:
        # With no body to frame, the origin's Content-Length describes the one that a GET would have.
        described: bool = exchange.request.method == b"HEAD" or response.status == 304
        if response.trailer_names is not None and response.length == CHUNKED:
            added += b"Trailer: %b\r\n" % response.trailer_names
        exchange.begin(head, added, -1 if described else response.length)
        if exchange.wants_body():
            exchange.write(response.take())
            streaming = not response.body.done
        if streaming:
            return _relay_rest(exchange, response)
        _finish_relay(exchange, response)
        return None
    finally:
        if not streaming:
            response.close()


async def _relay_rest(exchange: Exchange, response: OriginResponse) -> None:
    try:
        exchange.flush()
        while not response.body.done:
            await exchange.drain()
            exchange.write(await response.read())
        _finish_relay(exchange, response)
    finally:
        response.close()


def _finish_relay(exchange: Exchange, response: OriginResponse) -> None:
    if response.length == CHUNKED and exchange.wants_body():
        exchange.trailers = response.body.trailers()
    exchange.finish()


def _not_modified(request: Headers, response: StoredResponse) -> bool:
    if response.etag is not None and request.get(b"if-none-match") == response.etag:
        return True
    return validators.not_modified(request, response.head.status, response.headers(), clock.wall())


def _send_body(exchange: Exchange, response: StoredResponse, start: Int, stop: Int) -> Work:
    """A negative `stop` means to the end."""
    body = response.body
    if not exchange.wants_body():
        pass
    elif not (response.in_memory() and exchange.takes_at_once(stop - start)):
        return _stream(exchange, response, start, stop)
    elif isinstance(body, MemoryFile):
        exchange.send_file(body, response.offset + start, response.offset + stop)
    elif isinstance(body, bytes):
        data: bytes = body
        start, stop = response.offset + start, response.offset + stop
        exchange.write(
            data[start:stop]
            if stop - start < _COPIED_BELOW or stop - start == len(data)
            else memoryview(data)[start:stop]
        )
    exchange.finish()
    return None


async def _stream(exchange: Exchange, response: StoredResponse, start: Int, stop: Int) -> None:
    exchange.flush()
    if response.file is not None and exchange.takes_files():
        # What cannot be sent from the file is read in the usual way, which may have another source.
        with contextlib.suppress(BodyError):
            while start < stop:
                end: Int = min(stop, await response.file.ready(start))
                start += await exchange.write_file(response.file, start, end)
                if start < end:
                    break
    if start != stop:
        await _write(exchange, response, start, None if stop < 0 else stop)
    exchange.finish()


async def _write(exchange: Exchange, response: StoredResponse, start: int, stop: int | None) -> None:
    async with contextlib.aclosing(response.read(start, stop)) as pieces:
        async for piece in pieces:
            exchange.write(piece)
            await exchange.drain()


async def _send_parts(
    exchange: Exchange, response: StoredResponse, head: ResponseHead, spans: list[range], added: bytes
) -> None:
    """multipart/byteranges (RFC 9110 §14.6)."""
    boundary = secrets.token_hex(16).encode()
    kind = b"".join([b"Content-Type: %b\r\n" % value for value in head.headers().all(b"content-type")])
    openings = [
        b"\r\n--%b\r\n%b%b\r\n"
        % (boundary, kind, ranges.content_range(span.start, span.stop, response.length))
        for span in spans
    ]
    closing = b"\r\n--%b--\r\n" % boundary
    added = b"Content-Type: multipart/byteranges; boundary=%b\r\n%b" % (boundary, added)
    exchange.begin(head.without(_TYPE), added, sum(map(len, openings)) + sum(map(len, spans)) + len(closing))
    for opening, span in zip(openings, spans, strict=True):
        exchange.write(opening)
        await _write(exchange, response, span.start, span.stop)
    exchange.write(closing)
    exchange.finish()
