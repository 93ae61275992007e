"""Requests that go to the origin as they are: uploads, upgrades, and whatever else the cache leaves alone."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from edged.http.headers import Headers
from edged.net.exchange import Exchange, status_line
from edged.net.origin import OriginError, OriginRequest, OriginResponse
from edged.net.stream import Stream

# An origin that knows nothing of Expect never sends the 100 that its client is waiting for.
_CONTINUE_SECONDS = 1.0


async def forward(
    exchange: Exchange, request: OriginRequest, call: Callable[[OriginRequest], Awaitable[OriginResponse]]
) -> OriginResponse:
    """Send the client's body along with `request`, and relay any interim responses."""
    head = exchange.head
    request.body, request.framing, request.on_interim = exchange.body, head.framing, exchange.interim
    request.sign_in = exchange.sign_in
    if head.upgrade:
        request.headers += b"Connection: upgrade\r\nUpgrade: %b\r\n" % head.upgrade
    prompt = None
    if head.framing and b"100-continue" in head.headers.tokens(b"expect"):
        loop = asyncio.get_running_loop()
        prompt = loop.call_later(_CONTINUE_SECONDS, exchange.interim, 100, b"Continue", Headers([]))
    try:
        reply = await call(request)
    finally:
        if prompt is not None:
            prompt.cancel()
    if reply.status == 101 and not head.upgrade:
        reply.close()
        raise OriginError("protocol", "the origin switched protocols unasked")
    return reply


async def tunnel(exchange: Exchange, reply: OriginResponse, ours: bytes, timeout: float) -> None:
    """After a 101, copy bytes both ways until both sides have ended, or are silent for `timeout`."""
    head = status_line(101, reply.reason) + reply.headers.serialize() + ours
    upward = asyncio.create_task(_copy_up(exchange.stream, reply.connection, timeout))
    try:
        exchange.start(101, head + b"Connection: upgrade\r\nUpgrade: %b\r\n" % (reply.upgrade or b""), None)
        exchange.flush()
        reply.body.timeout = timeout
        with contextlib.suppress(OriginError):
            while data := await reply.read():
                await exchange.write(data)
            exchange.stream.send_eof()
            await upward
        exchange.finish()
    finally:
        upward.cancel()
        reply.close()


async def _copy_up(client: Stream, origin: Stream, timeout: float) -> None:
    with contextlib.suppress(OSError):
        while client.buffer or await client.fill(timeout):
            origin.send(client.take(len(client.buffer)))
            await origin.drain()
        origin.send_eof()
