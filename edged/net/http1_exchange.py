"""Writes a response in HTTP/1.0 or 1.1."""

from __future__ import annotations

import contextlib
import os
import socket
from time import monotonic
from typing import Final

from edged.compiled import Int
from edged.http.exchange import Exchange, Readable
from edged.http.messages import Request, ResponseHead
from edged.net.chunked import LAST_CHUNK
from edged.net.stream import Stream

_JOIN_BELOW: Final = 32 * 1024
_MOST_ENCRYPTED: Final = 256 * 1024


class Http1Exchange(Exchange):
    """Frames the response, and decides whether its connection can carry another."""

    def __init__(self, request: Request, body: Readable | None, began: float, stream: Stream) -> None:
        Exchange.__init__(self, request, body, began)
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
        now: float = monotonic()
        self.status, self.latency = status, now - self.began
        pending: list[bytes | memoryview] = [head.pack(), added]
        if length >= 0 and status != 204 and status != 304:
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

    def write_file(self, descriptor: Int, view: memoryview, start: Int, stop: Int) -> None:
        """What the socket takes at once goes by sendfile. The transport sends the rest from the mapping."""
        transport = self.stream.transport
        if not (
            self.stream.tls or self._chunked or transport.is_closing() or transport.get_write_buffer_size()
        ):
            raw = socket.socket(
                socket.AF_INET, socket.SOCK_STREAM, 0, transport.get_extra_info("socket").fileno()
            )
            head: bytes = b"".join(self._pending or [])
            with contextlib.suppress(OSError):
                head = head[raw.send(head, socket.MSG_MORE) :]
                if not head:
                    done: Int = os.sendfile(raw.fileno(), descriptor, start, stop - start)
                    start += done
                    self.sent += done
            raw.detach()
            self._pending = [head] if head else None
        self.write(view[start:stop])

    async def drain(self) -> None:
        await self.stream.drain()

    def finish(self) -> None:
        self.flush()
        if self._chunked:
            self.stream.send(LAST_CHUNK, monotonic())
        self.finished = True
