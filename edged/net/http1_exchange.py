"""Writes a response in HTTP/1.0 or 1.1."""

from __future__ import annotations

import contextlib
from collections.abc import Coroutine
from time import monotonic
from typing import Any, Final

from edged.compiled import Int
from edged.http.exchange import Exchange, MappedFile, Readable
from edged.http.messages import Request, ResponseHead
from edged.net.chunked import LAST_CHUNK, last_chunk
from edged.net.stream import Stream

_JOIN_BELOW: Final = 32 * 1024
_MOST_ENCRYPTED: Final = 256 * 1024


class Http1Exchange(Exchange):
    """Frames the response, and decides whether its connection can carry another."""

    def __init__(self, request: Request, body: Readable | None, began: float, stream: Stream) -> None:
        self.open(request, body, began)
        self.stream = stream
        self.keep_alive = False
        self.delimited = True
        """False if only the end of the connection marks the end of the body."""
        self._continued = False
        self._chunked = False
        self._pending: list[bytes | memoryview] | None = None

    def interim(self, head: ResponseHead) -> None:
        if (
            self.request.version == b"1.0"
            or self.status
            or self.finished
            or self.stream.transport.is_closing()
        ):
            return
        if head.status != 100 or not self._continued:
            self._continued |= head.status == 100
            self.stream.send(head.pack() + b"\r\n", monotonic())

    def start(self, head: ResponseHead, added: bytes, length: Int) -> None:
        if self.stream.ended and self.stream.transport.is_closing():
            raise ConnectionResetError("the client has left")
        status: Int = head.status
        modern: bool = self.request.version != b"1.0"
        self.status, self.latency = status, monotonic() - self.began
        pending: list[bytes | memoryview] = [head.pack(), added]
        if length >= 0 and status != 204 and status != 304:
            if head.stated_length != length:
                pending.append(head.length_line(length))
            self.length = length if self.wants_body() else 0
        elif status == 101:
            self.keep_alive = False
        elif self.wants_body():
            self._chunked = self.delimited = modern
            self.keep_alive &= modern
            if modern:
                pending.append(b"Transfer-Encoding: chunked\r\n")
        if self.body is not None and not self.body.done:
            self.keep_alive = False
        if status == 101 or (self.keep_alive and modern):
            pending.append(b"\r\n")
        else:
            pending.append(
                b"Connection: keep-alive\r\n\r\n" if self.keep_alive else b"Connection: close\r\n\r\n"
            )
        self._pending = pending

    def flush(self) -> None:
        pending = self._pending
        if pending is not None:
            self._pending = None
            self.stream.send(b"".join(pending), self.began + self.latency)

    def write(self, data: bytes | memoryview) -> None:
        size: Int = len(data)
        if size == 0:
            return
        self.sent += size
        if self._pending is not None and size < _JOIN_BELOW and not self._chunked:
            self._pending.append(data)
            self.flush()
        elif self._chunked:
            head: bytes = b"" if self._pending is None else b"".join(self._pending)
            self._pending = None
            self.stream.send(b"".join([head, b"%x\r\n" % size, data, b"\r\n"]), monotonic())
        else:
            self.flush()
            self.stream.send(data, monotonic())

    def takes_at_once(self, size: Int) -> bool:
        """TLS would encrypt a whole copy for each client, however slowly it reads."""
        return size <= _MOST_ENCRYPTED or not self.stream.tls

    def send_file(self, file: MappedFile, start: Int, stop: Int) -> Coroutine[Any, Any, None] | None:
        """By sendfile, unless the transport has something to send first."""
        stream: Stream = self.stream
        stream.flush()
        if not (stream.tls or stream.transport.is_closing() or stream.transport.get_write_buffer_size()):
            head: bytes = b"".join(self._pending or [])
            head = head[stream.send_more(head) :]
            self._pending = [head] if head else None
            if not head:
                start += self._count(stream.send_file(file.descriptor, start, stop))
                return self._send_rest(file, start, stop) if start < stop else None
        self.write(file.view[start:stop])
        return None

    async def _send_rest(self, file: MappedFile, start: Int, stop: Int) -> None:
        await self.write_file(file.descriptor, start, stop)
        self.finish()

    def takes_files(self) -> bool:
        stream: Stream = self.stream
        stream.flush()
        if (
            stream.tls
            or self._chunked
            or stream.transport.is_closing()
            or stream.transport.get_write_buffer_size()
        ):
            return False
        stream.send_more(b"")
        return True

    async def write_file(self, descriptor: Int, start: Int, stop: Int) -> Int:
        before: Int = start
        with self.stream.watching_for_room(), contextlib.suppress(EOFError):
            while start < stop:
                await self.stream.room()
                start += self._count(self.stream.send_file(descriptor, start, stop))
        return start - before

    def _count(self, sent: Int) -> Int:
        self.sent += sent
        return sent

    async def drain(self) -> None:
        await self.stream.drain()

    def finish(self) -> None:
        self.flush()
        if self._chunked:
            self.stream.send(LAST_CHUNK if self.trailers is None else last_chunk(self.trailers), monotonic())
        self.finished = True
