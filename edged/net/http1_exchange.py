"""Writes a response in HTTP/1.0 or 1.1."""

from __future__ import annotations

from time import monotonic
from typing import Final

from edged.http.exchange import Exchange, MappedFile, OpenFile, Readable
from edged.http.messages import Request, ResponseHead
from edged.net.chunked import LAST_CHUNK, last_chunk
from edged.net.stream import Stream
from edged.net.transport import FileRange
from edged_compiled import Int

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
        if self.request.version == b"1.0" or self.status or self.finished or self.stream.is_closing():
            return
        if head.status != 100 or not self._continued:
            self._continued |= head.status == 100
            self.stream.send(head.pack() + b"\r\n", monotonic())

    def start(self, head: ResponseHead, added: bytes, length: Int) -> None:
        if self.stream.ended and self.stream.is_closing():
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
            self.stream.send_all(pending, self.began + self.latency)

    def write(self, data: bytes | memoryview) -> None:
        size: Int = len(data)
        if size == 0:
            return
        self.sent += size
        if self._pending is not None and not self._chunked and (size < _JOIN_BELOW or not self.stream.tls):
            self._pending.append(data)
            self.flush()
        elif self._chunked:
            head, self._pending = self._pending or [], None
            self.stream.send_all([*head, b"%x\r\n" % size, data, b"\r\n"], monotonic())
        else:
            self.flush()
            self.stream.send(data, monotonic())

    def takes_at_once(self, size: Int) -> bool:
        """TLS would encrypt a whole copy for each client, however slowly it reads."""
        return size <= _MOST_ENCRYPTED or not self.stream.tls

    def takes_files(self) -> bool:
        return not self._chunked and self.stream.takes_files()

    def send_file(self, file: MappedFile, start: Int, stop: Int) -> None:
        if self.takes_files():
            self._send_range(FileRange(file, file.view, start, stop))
            self.sent += stop - start
        else:
            self.write(file.view[start:stop])

    async def write_file(self, file: OpenFile, start: Int, stop: Int) -> Int:
        part: FileRange = FileRange(file, None, start, stop)
        try:
            self._send_range(part)
            await self.stream.drain()
        finally:
            self.sent += part.start - start
        if part.start < stop and self.stream.is_closing():
            raise ConnectionResetError("the client has left")
        return part.start - start

    def _send_range(self, part: FileRange) -> None:
        head: bytes = b"".join(self._pending or [])
        self._pending = None
        self.stream.send_file(head, part)

    async def drain(self) -> None:
        await self.stream.drain()

    def finish(self) -> None:
        self.flush()
        if self._chunked:
            self.stream.send(LAST_CHUNK if self.trailers is None else last_chunk(self.trailers), monotonic())
        self.finished = True
