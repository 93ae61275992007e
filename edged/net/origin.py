"""One request to an origin and its response, on one connection.

edged has a client of its own because a proxy must pass targets, header bytes and 1xx responses exactly as
they came, and general-purpose clients normalise all three.
"""

from __future__ import annotations

import ssl
from collections.abc import Callable
from time import monotonic
from typing import Any, Literal, get_args

from edged.fibers import Fiber
from edged.http.cacheability import SAFE_METHODS
from edged.http.exchange import Exchange, Readable
from edged.http.messages import CHUNKED, UNTIL_CLOSE, ResponseHead
from edged.net.bodies import BodyReader
from edged.net.chunked import chunk, last_chunk
from edged.net.response_parser import ParsedResponse, could_start_a_response, head_end, is_shaped_like_a_head
from edged.net.stream import EndedEarly, FramingError, Stream
from edged.stats import Stats
from edged_compiled import Int

_MOST_INTERIM = 100

Cause = Literal["connect", "tls", "timeout", "reset", "protocol", "busy"]
CAUSES: tuple[Cause, ...] = get_args(Cause)


class OriginError(Exception):
    """The origin gave no usable response, or no whole one."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
        self.status = {"timeout": 504, "busy": 503}.get(cause, 502)

    @classmethod
    def of(cls, error: OSError | FramingError, otherwise: Cause = "reset") -> OriginError:
        if isinstance(error, TimeoutError):
            return cls("timeout", str(error) or "timed out")
        if isinstance(error, FramingError) and not isinstance(error, EndedEarly):
            return cls("protocol", str(error))
        return cls("tls" if isinstance(error, ssl.SSLError) else otherwise, str(error))


class UploadError(Exception):
    """The client's body could not be passed on. The client gets this status."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status

    @classmethod
    def of(cls, error: OSError | FramingError) -> UploadError:
        if isinstance(error, TimeoutError):
            return cls(408, "the request's body stopped arriving")
        return cls(400, f"the request's body is malformed: {error}")


class OriginConnection(Stream):
    """A connection to one server of an origin."""

    def __init__(self) -> None:
        Stream.__init__(self)
        # An origin that refuses an upload answers and closes. Our write fails before the answer is read.
        self.reads_after_reset = True
        self.idle_since = 0.0
        self.stray = False
        """What arrived seems to be left over from the exchange before."""
        self._on_lost: Callable[[], None] | None = None

    def when_lost(self, callback: Callable[[], None]) -> None:
        if self.is_closing():
            callback()
        else:
            self._on_lost = callback

    def connection_lost(self, exc: Exception | None) -> None:
        if self._on_lost is not None:
            self._on_lost()
        Stream.connection_lost(self, exc)

    def usable(self) -> bool:
        return not (self.ended or self.buffer or self.is_closing())


class SignIn:
    """The origin connections of one client connection, by pool. NTLM and Negotiate sign a connection in."""

    def __init__(self) -> None:
        self.connections: dict[object, OriginConnection] = {}
        self._closed = False

    def keep(self, pool: object, connection: OriginConnection) -> None:
        if self._closed or pool in self.connections:
            connection.transport.abort()
        else:
            self.connections[pool] = connection

    def close(self) -> None:
        self._closed = True
        while self.connections:
            self.connections.popitem()[1].transport.abort()


class OriginRequest:
    """What is sent. `lines` are its header lines, without framing; and without Host, unless `has_host`."""

    def __init__(self, method: bytes, target: bytes, lines: bytes, has_host: bool = False) -> None:
        self.method = method
        self.target = target
        self.lines = lines
        self.has_host = has_host
        self.body: Readable | None = None
        self.framing: Int = 0
        self.client: Exchange | None = None
        """Gets any interim responses."""
        self.affinity: int | None = None
        """Requests with the same number go to the same healthy server."""
        self.sign_in: SignIn | None = None
        """If set, the request takes no shared connection, and gives none back."""


class Lender:
    """Where a connection goes when its response has been read."""

    def release(self, connection: OriginConnection, sign_in: SignIn | None) -> None:
        raise NotImplementedError

    def body_failed(self, error: OriginError) -> None:
        """The connection will not come back."""


class BodyTap:
    """Sees a response's body go by."""

    def add(self, data: bytes) -> None:
        raise NotImplementedError

    def end(self, whole: bool) -> None:
        raise NotImplementedError


class OriginResponse:
    """A response whose body is still to be read. Whoever holds it must `close` it."""

    head: ResponseHead
    body: BodyReader

    def __init__(self, connection: OriginConnection, lender: Lender, stats: Stats) -> None:
        self.connection = connection
        self.status: Int = 0
        self.length: Int = -1
        """Negative if the body has no stated length."""
        self.modern = True
        self.upgrade: bytes | None = None
        self.trailer_names: bytes | None = None
        self.tap: BodyTap | None = None
        self._lender: Lender | None = lender
        self._stats = stats
        self._sign_in: SignIn | None = None
        self._reusable = False
        self._ends_by_close = False
        self._upload: Fiber | None = None
        self._sent = True

    async def begin(
        self, request: OriginRequest, host_line: bytes, timeout: float, max_head_size: Int
    ) -> None:
        """Send the request, and read up to the end of the final response's head."""
        connection: OriginConnection = self.connection
        self._send_head(request, host_line)
        interim: Int = 0
        searched: Int = 0
        room: Int = max_head_size
        while True:
            if (
                connection.buffer and connection.buffer[0] <= 32
            ):  # Left from the last message (RFC 9112 §2.2).
                room -= len(connection.take(len(connection.buffer) - len(connection.buffer.lstrip())))
            end: Int = self._find_head(searched, room, max_head_size)
            if end == 0:
                searched = max(0, len(connection.buffer) - 2)
                if not await connection.fill(timeout):
                    raise ConnectionResetError("the connection was closed before a response")
                continue
            parsed: ParsedResponse = ParsedResponse(connection.take(end), request.method)
            if parsed.status >= 200 or parsed.status == 101:
                break
            if request.client is not None:
                request.client.interim(parsed.head)
            interim, searched, room = interim + 1, 0, max_head_size
            if interim >= _MOST_INTERIM:
                raise FramingError("too many interim responses")
        self.head, self.status, self.modern, self.upgrade = (
            parsed.head,
            parsed.status,
            parsed.modern,
            parsed.upgrade,
        )
        self.length, self.trailer_names = parsed.framing, parsed.trailer_names
        self.body = BodyReader(connection, parsed.framing, timeout, False)
        self._ends_by_close = parsed.framing == UNTIL_CLOSE
        # A server that does not expect a body would read it as the next request. One that finds it too large
        # may close unannounced (RFC 9110 §15.5.14).
        unread: bool = request.framing != 0 and (request.method in SAFE_METHODS or parsed.status == 413)
        self._reusable = parsed.reusable and not unread

    def may_be_cut_off(self) -> bool:
        """The body ended with the connection, and not in good order (RFC 9112 §9.8)."""
        return self._ends_by_close and self.connection.may_be_cut_off

    def take(self) -> bytes:
        """What has arrived of the body, which may be nothing."""
        try:
            data: bytes = self.body.take()
        except FramingError as error:
            raise self._failure(error) from error
        return self._count(data)

    async def read(self) -> bytes:
        """The next piece of the body, or nothing at its end."""
        try:
            data = await self.body.read()
        except (OSError, FramingError) as error:
            if self._ends_by_close and self._upload is not None and isinstance(error, ConnectionError):
                # A server that closes with part of an upload unread cannot but reset the connection.
                self.body.done = self.connection.may_be_cut_off = True
                return b""
            raise self._failure(error) from error
        return self._count(data)

    def close(self) -> None:
        lender: Lender | None = self._lender
        if lender is None:
            return
        self._lender = None
        if self.tap is not None:
            self.tap.end(self.body.done)
        if self._upload is not None:
            self._upload.cancel()
            self._upload = None
        if self._sent and self._reusable and self.body.done:
            lender.release(self.connection, self._sign_in)
        else:
            self.connection.transport.abort()

    def _count(self, data: bytes) -> bytes:
        self._stats.origin["bytes"] += len(data)
        if self.tap is not None:
            self.tap.add(data)
        return data

    def _failure(self, error: Any) -> OriginError:
        failure = OriginError.of(error)
        self._stats.origin_errors[failure.cause] += 1
        if self._lender is not None:
            self._lender.body_failed(failure)
        return failure

    def _send_head(self, request: OriginRequest, host_line: bytes) -> None:
        own_host: bytes = b"" if request.has_host else host_line
        parts: list[bytes] = [request.method, b" ", request.target, b" HTTP/1.1\r\n", own_host, request.lines]
        if request.body is not None:
            chunked: bool = request.framing == CHUNKED
            parts.append(
                b"Transfer-Encoding: chunked\r\n" if chunked else b"Content-Length: %d\r\n" % request.framing
            )
        parts.append(b"\r\n")
        self._sign_in = request.sign_in
        self.connection.send(b"".join(parts), monotonic())
        if request.body is not None and not request.body.done:
            self._sent = False
            self._upload = Fiber(self._send_body(request.body, request.framing == CHUNKED))
            self._upload.start()

    def _find_head(self, searched: Int, room: Int, limit: Int) -> Int:
        """Where the head in the buffer ends, or 0 if more is needed."""
        buffer: bytes = self.connection.buffer
        if buffer and not could_start_a_response(buffer):
            self.connection.stray = not is_shaped_like_a_head(buffer)
            raise FramingError(f"the response does not start with HTTP/, but {buffer[:20]!r}")
        end: Int = head_end(buffer, searched, room)
        if end == 0 and len(buffer) >= room:
            raise FramingError(f"the response's head is longer than max_response_head_size, {limit} bytes")
        return end

    async def _send_body(self, body: Readable, chunked: bool) -> None:
        """Runs beside the response, which may begin first."""
        connection: OriginConnection = self.connection
        while not self._sent and self._lender is not None:
            try:
                data = await body.read()
            except (OSError, FramingError) as error:
                connection.fail(UploadError.of(error))
                return
            try:
                if data:
                    connection.send(chunk(data) if chunked else data, monotonic())
                if body.done and chunked:
                    connection.send(last_chunk(body.trailers()), monotonic())
                self._sent = body.done
                await connection.drain()
            except OSError:
                return
