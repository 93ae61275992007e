"""A connection that a task reads and writes, with back-pressure both ways."""

import asyncio
import contextlib
import os
import time
from typing import cast

_MOST_BUFFERED = 256 * 1024


class Stream(asyncio.Protocol):
    """At most one task reads, and one writes. Failures are `OSError`s, timeouts among them."""

    __slots__ = (
        "_full",
        "_readable",
        "_writable",
        "buffer",
        "congested",
        "ended",
        "error",
        "may_be_cut_off",
        "sent_at",
        "tls",
        "transport",
    )

    reads_after_reset = False
    """Whether what the peer sent before it reset the connection is still wanted."""

    transport: asyncio.Transport

    def __init__(self) -> None:
        self.buffer = bytearray()
        self.ended = False
        """The peer will send no more."""
        self.may_be_cut_off = False
        """It ended without TLS's close_notify."""
        self.tls = False
        self.error: Exception | None = None
        self.congested = False
        self.sent_at = 0.0
        self._full = False
        self._readable: asyncio.Future[None] | None = None
        self._writable: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        if len(self.buffer) >= _MOST_BUFFERED and not self._full:
            self._full = True
            self.transport.pause_reading()
        _wake(self._readable)

    def eof_received(self) -> bool:
        self.ended = True
        _wake(self._readable)
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None and self.reads_after_reset and not self.tls:
            self.buffer += unread(self.transport)
        if not self.ended and self.error is None:
            self.error = exc or ConnectionResetError("the connection was closed")
        self.ended = True
        self.congested = False
        _wake(self._readable)
        _wake(self._writable)

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self.sent_at = time.monotonic()
        _wake(self._writable)

    def fail(self, error: Exception) -> None:
        """Drop the connection, and raise `error` in its reader."""
        self.error = error
        self.transport.abort()

    def send_eof(self) -> None:
        if not self.transport.is_closing():
            self.transport.write_eof()

    def take(self, count: int) -> bytes:
        """Remove up to `count` bytes from the front of the buffer."""
        data = bytes(self.buffer if count >= len(self.buffer) else self.buffer[:count])
        del self.buffer[:count]
        if len(self.buffer) < _MOST_BUFFERED // 2:
            self._resume_reading()
        return data

    async def fill(self, timeout: float) -> bool:
        """Wait for more bytes in the buffer; false at a clean end. Sending also counts as activity."""
        loop = asyncio.get_running_loop()
        had, since = len(self.buffer), time.monotonic()
        self._resume_reading()
        while len(self.buffer) == had:
            if self.error is not None:
                raise self.error
            if self.ended:
                return False
            left = max(since, self.sent_at) + timeout - time.monotonic()
            if left <= 0:
                raise TimeoutError(f"nothing arrived for {timeout:g} s")
            self._readable = waiter = loop.create_future()
            timer = loop.call_later(left, _wake, waiter)
            try:
                await waiter
            finally:
                timer.cancel()
        return True

    def send(self, data: bytes) -> None:
        if self.transport.is_closing():
            raise ConnectionResetError("the connection was closed")
        self.sent_at = time.monotonic()
        self.transport.write(data)

    async def drain(self) -> None:
        while self.congested:
            self._writable = asyncio.get_running_loop().create_future()
            await self._writable

    def _resume_reading(self) -> None:
        if self._full and not self.transport.is_closing():
            self._full = False
            self.transport.resume_reading()


def unread(transport: asyncio.Transport) -> bytes:
    """What the kernel still holds for a connection that has just failed."""
    raw, pieces = transport.get_extra_info("socket"), []
    with contextlib.suppress(OSError, ValueError):
        while raw is not None and (piece := os.read(raw.fileno(), _MOST_BUFFERED)):
            pieces.append(piece)
    return b"".join(pieces)


def _wake(waiter: asyncio.Future[None] | None) -> None:
    if waiter is not None and not waiter.done():
        waiter.set_result(None)
