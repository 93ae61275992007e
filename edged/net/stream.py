"""A connection that coroutines read and write, with back-pressure both ways."""

from __future__ import annotations

import asyncio
import contextlib
import os
from time import monotonic
from typing import Any, Final

from edged.fibers import Signal, after_this_batch, in_batch
from edged.net.transport import FileRange, SocketTransport
from edged_compiled import Int

_MOST_BUFFERED: Final = 256 * 1024
_MOST_HELD: Final = 32 * 1024
_holding: list[Stream] = []


class FramingError(Exception):
    """The peer broke HTTP/1.1's syntax."""


class EndedEarly(FramingError):
    """The peer closed the connection in the middle of a body."""


class Stream(asyncio.Protocol):
    """At most one coroutine reads, and one writes. Failures are `OSError`s, timeouts among them."""

    def __init__(self) -> None:
        self.transport: Any = None
        """The socket's, or a `Tls`."""
        self.buffer = b""
        self.ended = False
        """The peer will send no more."""
        self.may_be_cut_off = False
        """It ended without TLS's close_notify."""
        self.tls = False
        self.reads_after_reset = False
        """Whether what the peer sent before it reset the connection is still wanted."""
        self.error: Exception | None = None
        self.congested = False
        self.sent_at = 0.0
        self._full = False
        self._held: list[Any] | None = None
        self._held_size: Int = 0
        self._changed: Signal | None = None
        self._timer: Any = None
        self._timer_due = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self._hold(data)
        self._wake()

    def eof_received(self) -> bool:
        self.ended = True
        self._wake()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None and self.reads_after_reset and not self.tls:
            self.buffer += unread(self.transport)
        if not self.ended and self.error is None:
            self.error = exc or ConnectionResetError("the connection was closed")
        self.ended = True
        self.congested = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        self._wake()

    def pause_writing(self) -> None:
        self.congested = True

    def resume_writing(self) -> None:
        self.congested = False
        self.sent_at = monotonic()
        if self._changed is not None:
            self._changed.notify()

    def fail(self, error: Exception) -> None:
        """Drop the connection, and raise `error` in its reader."""
        self.error = error
        self.transport.abort()

    def take(self, count: Int) -> bytes:
        """Remove up to `count` bytes from the front of the buffer."""
        data: bytes = self.buffer
        if count >= len(data):
            self.buffer = b""
        else:
            self.buffer = data[count:]
            data = data[:count]
        if self._full and len(self.buffer) < _MOST_BUFFERED // 2:
            self._resume_reading()
        return data

    async def fill(self, timeout: float) -> bool:
        """Wait for more bytes in the buffer; false at a clean end. Sending also counts as activity."""
        had: Int = len(self.buffer)
        since: float = monotonic()
        now: float = since
        if self._full:
            self._resume_reading()
        while True:
            if self.error is not None:
                raise self.error
            if self.ended:
                return False
            due: float = max(since, self.sent_at) + timeout
            if due <= now:
                raise TimeoutError(f"nothing arrived for {timeout:g} s")
            self._wake_by(due, now)
            await self._signal()
            if len(self.buffer) != had:
                return True
            now = monotonic()

    def is_closing(self) -> bool:
        if isinstance(self.transport, SocketTransport):
            direct: SocketTransport = self.transport
            return direct.is_closing()
        return bool(self.transport.is_closing())

    def send(self, data: bytes | memoryview, now: float) -> None:
        self.send_all([data], now)

    def send_all(self, pieces: list[Any], now: float) -> None:
        """It takes the list over."""
        self._begin_sending(now)
        size: Int = 0
        for piece in pieces:
            size += len(piece)
        self._held, self._held_size = pieces, size
        if size > _MOST_HELD or not in_batch():
            self.flush()
            return
        if not _holding:
            after_this_batch(_flush_all)
        _holding.append(self)

    def takes_files(self) -> bool:
        return isinstance(self.transport, SocketTransport)

    def send_file(self, head: bytes, part: FileRange) -> None:
        """If it `takes_files`. Once `drain` returns, `part` tells how far the kernel got."""
        self._begin_sending(monotonic())
        direct: SocketTransport = self.transport
        direct.write_file(head, part)

    def flush(self) -> None:
        """Give the transport what `send` is holding until the end of the batch."""
        pieces, self._held = self._held, None
        if pieces is None:
            return
        if isinstance(self.transport, SocketTransport):
            direct: SocketTransport = self.transport
            direct.write_all(pieces, self._held_size)
        elif not self.transport.is_closing():
            self.transport.write(pieces[0] if len(pieces) == 1 else b"".join(pieces))

    def close(self) -> None:
        self.flush()
        self.transport.close()

    def send_eof(self) -> None:
        self.flush()
        if not self.transport.is_closing():
            self.transport.write_eof()

    async def drain(self) -> None:
        while self.congested:
            await self._signal()

    def _begin_sending(self, now: float) -> None:
        if self.is_closing():
            raise ConnectionResetError("the connection was closed")
        self.sent_at = now
        self.flush()

    def _hold(self, data: bytes) -> None:
        self.buffer = self.buffer + data if self.buffer else data
        if len(self.buffer) >= _MOST_BUFFERED and not self._full:
            self._full = True
            self.transport.pause_reading()

    def _signal(self) -> Signal:
        if self._changed is None:
            self._changed = Signal()
        return self._changed

    def _wake(self) -> None:
        if self._changed is not None:
            self._changed.notify()

    def _wake_by(self, due: float, now: float) -> None:
        """One timer serves many waits: it is set again only when it has fired, or would fire too late."""
        if self._timer is not None:
            if self._timer_due <= due:
                return
            self._timer.cancel()
        self._timer_due = due
        self._timer = asyncio.get_running_loop().call_later(due - now + 0.001, self._timer_fired)

    def _timer_fired(self) -> None:
        self._timer = None
        self._wake()

    def _resume_reading(self) -> None:
        if not self.transport.is_closing():
            self._full = False
            self.transport.resume_reading()


def _flush_all() -> None:
    stream: Stream
    for stream in _holding:
        stream.flush()
    _holding.clear()


def unread(transport: Any) -> bytes:
    """What the kernel still holds for a connection that has just failed."""
    raw, pieces = transport.get_extra_info("socket"), []
    with contextlib.suppress(OSError, ValueError):
        while raw is not None and (piece := os.read(raw.fileno(), _MOST_BUFFERED)):
            pieces.append(piece)
    return b"".join(pieces)
