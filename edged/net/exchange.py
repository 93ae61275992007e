"""One request, and the writing of its response."""

import time
from http import HTTPStatus

from edged import clock
from edged.http.dates import format_date
from edged.http.headers import Headers
from edged.http.outcomes import Outcome, cache_status
from edged.net.bodies import BodyReader
from edged.net.chunked import LAST_CHUNK, chunk
from edged.net.origin import SignIn
from edged.net.request import Head
from edged.net.stream import Stream

_JOIN_BELOW = 32 * 1024


def status_line(status: int, reason: bytes | None = None) -> bytes:
    return b"HTTP/1.1 %d %b\r\n" % (status, HTTPStatus(status).phrase.encode() if reason is None else reason)


def own_response(status: int, text: str, *parameters: str) -> tuple[bytes, bytes]:
    """The head, without its length, and the body of a response that edged makes itself."""
    head = status_line(status) + (
        b"Date: %b\r\nContent-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\n"
        b"Cache-Control: no-store\r\n%b" % (format_date(int(clock.wall())), cache_status(*parameters))
    )
    return head, f"{status} {HTTPStatus(status).phrase}: {text}\n".encode()


class Exchange:
    """A response is `start`, any number of `write`s, and `finish`. One that is not finished is cut off."""

    __slots__ = (
        "_chunked",
        "_pending",
        "began",
        "body",
        "continued",
        "delimited",
        "endless",
        "finished",
        "head",
        "keep_alive",
        "latency",
        "lru_misses",
        "method",
        "modern",
        "outcome",
        "peer",
        "sent",
        "sign_in",
        "status",
        "stream",
        "target",
    )

    def __init__(
        self,
        stream: Stream,
        peer: bytes,
        method: bytes,
        target: bytes,
        modern: bool,
        head: Head,
        timeout: float,
    ) -> None:
        self.stream = stream
        self.peer = peer
        self.method = method
        self.target = target
        self.modern = modern
        self.head = head
        self.body = BodyReader(stream, head.framing, timeout, strict=True) if head.has_body else None
        self.keep_alive = head.keep_alive
        self.began = time.monotonic()
        self.outcome: Outcome | None = Outcome.ERROR
        """None if another process accounts for this request."""
        self.lru_misses: int | None = None
        """For a storable response: how many misses of the shadow LRU this request stands for."""
        self.status = 0
        self.latency = 0.0
        self.sent = 0
        self.continued = False
        self.delimited = True
        """False if only the end of the connection marks the end of the body."""
        self.endless = False
        """The response is an event stream, which the client ends by closing."""
        self.sign_in: SignIn | None = None
        self.finished = False
        self._chunked = False
        self._pending = b""

    def interim(self, status: int, reason: bytes, headers: Headers) -> None:
        """Relay a 1xx (RFC 9110 §15.2)."""
        if not self.modern or self.status or self.finished or self.stream.transport.is_closing():
            return
        if status == 100:
            if self.continued:
                return
            self.continued = True
        self.stream.send(status_line(status, reason) + headers.serialize() + b"\r\n")

    def start(self, status: int, head: bytes, length: int | None) -> None:
        """`head` is the status line and fields, without framing. It goes out with the first write."""
        self.status = status
        self.latency = time.monotonic() - self.began
        if length is not None and status not in (204, 304):
            head += b"Content-Length: %d\r\n" % length
        elif status == 101:
            self.keep_alive = False
        elif self.wants_body:
            self._chunked = self.delimited = self.modern
            self.keep_alive &= self.modern
            head += b"Transfer-Encoding: chunked\r\n" if self.modern else b""
        if self.body is not None and not self.body.done:
            self.keep_alive = False
        if status != 101 and not (self.keep_alive and self.modern):
            head += b"Connection: keep-alive\r\n" if self.keep_alive else b"Connection: close\r\n"
        self._pending = head + b"\r\n"

    @property
    def wants_body(self) -> bool:
        return self.method != b"HEAD" and self.status not in (204, 304)

    def flush(self) -> None:
        if self._pending:
            self.stream.send(self._pending)
            self._pending = b""

    async def write(self, data: bytes) -> None:
        if data:
            self._send(data)
        if self.stream.congested:
            await self.stream.drain()

    def finish(self) -> None:
        if self._chunked:
            self._pending += LAST_CHUNK
        self.flush()
        self.finished = True

    def respond(self, status: int, head: bytes, body: bytes) -> None:
        self.start(status, head, len(body))
        if body and self.wants_body:
            self._send(body)
        self.finish()

    def fail(self, status: int, text: str, *parameters: str) -> None:
        self.outcome = Outcome.REJECTED if status < 500 else Outcome.ERROR
        self.respond(status, *own_response(status, text, *parameters))

    def _send(self, data: bytes) -> None:
        self.sent += len(data)
        if self._chunked:
            data = chunk(data)
        if len(data) < _JOIN_BELOW:
            data, self._pending = self._pending + data, b""
        self.flush()
        self.stream.send(data)
