"""Writes a response to its client: a stored one with conditionals and ranges applied, or a relayed one."""

import contextlib
import secrets

from edged import clock
from edged.cache.record import CHUNK_SIZE
from edged.cache.stored import StoredResponse
from edged.http import ranges, validators
from edged.http.outcomes import cache_status
from edged.net.exchange import Exchange, own_response, status_line
from edged.net.origin import OriginResponse
from edged.proxy.admission import dated
from edged.proxy.lookup import LookupResult

VIA = b"Via: 1.1 edged\r\n"
_LENGTH = frozenset({b"content-length"})
_NOT_IN_206 = validators.CHECKSUMS | {b"content-range"}
_NOT_IN_HEAD = frozenset({b"content-digest"})


async def respond(exchange: Exchange, answer: LookupResult) -> None:
    exchange.outcome = answer.outcome
    ours = VIA + cache_status(*answer.status)
    if isinstance(answer.response, OriginResponse):
        answer.response.headers = dated(answer.response.headers)
        await relay(exchange, answer.response, ours)
        return
    copy = answer.response
    age = b"Age: %d\r\n" % max(0, clock.now() - copy.record.born)
    await _send_copy(exchange, copy, (age if answer.own_lines is None else answer.own_lines) + ours)


async def relay(exchange: Exchange, reply: OriginResponse, ours: bytes) -> None:
    """Stream a reply as it arrives, and close it. `ours` are the lines to add."""
    try:
        # With no body to frame, the origin's Content-Length describes the one that a GET would have.
        described = exchange.method == b"HEAD" or reply.status == 304
        head = status_line(reply.status, reply.reason) + reply.headers.serialize(() if described else _LENGTH)
        exchange.start(reply.status, head + ours, None if described else reply.length)
        if not (reply.connection.buffer or reply.body.done):
            exchange.flush()
        while exchange.wants_body and not reply.body.done:
            await exchange.write(await reply.read())
        exchange.finish()
    finally:
        reply.close()


async def _send_copy(exchange: Exchange, copy: StoredResponse, ours: bytes) -> None:
    record, request = copy.record, exchange.head.headers
    if not validators.CONDITIONALS.isdisjoint(request.values) and validators.not_modified(
        request, record.status, copy.headers, clock.wall()
    ):
        exchange.respond(304, status_line(304) + copy.headers.serialize(validators.NOT_IN_304) + ours, b"")
        return
    spans, total = wanted_spans(exchange, copy), copy.length
    if spans is None or total is None:
        head = record.head
        if exchange.method == b"HEAD":
            head = head[: head.index(b"\n") + 1] + copy.headers.serialize(_NOT_IN_HEAD)
        exchange.start(record.status, head + ours, total)
        if exchange.wants_body:
            await _write(exchange, copy, 0, None)
    elif not spans:
        head, body = own_response(
            416, "the range is outside the body", "hit" if b"; hit" in ours else "detail=range"
        )
        exchange.respond(416, head + b"Content-Range: bytes */%d\r\n" % total, body)
        return
    elif len(spans) == 1:
        head = status_line(206) + copy.headers.serialize(_NOT_IN_206) + ranges.content_range(spans[0], total)
        exchange.start(206, head + ours, len(spans[0]))
        await _write(exchange, copy, spans[0].start, spans[0].stop)
    else:
        await _write_parts(exchange, copy, spans, total, ours)
    exchange.finish()


def wanted_spans(exchange: Exchange, copy: StoredResponse) -> list[range] | None:
    """None for the whole body, and empty if no range can be satisfied."""
    request = exchange.head.headers
    if (
        b"range" not in request
        or exchange.method != b"GET"
        or copy.record.status != 200
        or copy.length is None
    ):
        return None
    if not validators.range_applies(request, copy.headers, clock.wall()):
        return None
    spans = ranges.spans(ranges.parse_range(request.get(b"range")), copy.length)
    # A client would take Content-Encoding to describe the multipart body.
    return None if spans and len(spans) > 1 and b"content-encoding" in copy.headers else spans


async def _write_parts(
    exchange: Exchange, copy: StoredResponse, spans: list[range], total: int, ours: bytes
) -> None:
    """multipart/byteranges (RFC 9110 §14.6)."""
    boundary = secrets.token_hex(16).encode()
    kind = b"".join(b"Content-Type: %b\r\n" % value for value in copy.headers.all(b"content-type"))
    openings = [
        b"\r\n--%b\r\n%b%b\r\n" % (boundary, kind, ranges.content_range(span, total)) for span in spans
    ]
    closing = b"\r\n--%b--\r\n" % boundary
    head = status_line(206) + copy.headers.serialize(_NOT_IN_206 | {b"content-type"})
    head += b"Content-Type: multipart/byteranges; boundary=%b\r\n" % boundary
    exchange.start(206, head + ours, sum(map(len, openings)) + sum(map(len, spans)) + len(closing))
    for opening, span in zip(openings, spans, strict=True):
        await exchange.write(opening)
        await _write(exchange, copy, span.start, span.stop)
    await exchange.write(closing)


async def _write(exchange: Exchange, copy: StoredResponse, start: int, stop: int | None) -> None:
    if isinstance(copy.body, bytes) and len(copy.body) <= CHUNK_SIZE:
        await exchange.write(copy.body[start:stop])
        return
    exchange.flush()
    async with contextlib.aclosing(copy.read(start, stop)) as pieces:
        async for piece in pieces:
            await exchange.write(piece)
