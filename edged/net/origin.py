"""One request and its response, on one connection."""

from __future__ import annotations

import asyncio
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from edged.http.cacheability import SAFE_METHODS
from edged.http.headers import Headers
from edged.net import untidy
from edged.net.bodies import CHUNKED, UNTIL_CLOSE, BodyReader, Readable
from edged.net.chunked import LAST_CHUNK, chunk
from edged.net.heads import FramingError
from edged.net.stream import Stream
from edged.stats import Stats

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
        if isinstance(error, FramingError):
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


class SignIn(dict[object, "OriginConnection"]):
    """The origin connections of one client connection, by pool. NTLM and Negotiate sign a connection in."""

    closed = False

    def keep(self, pool: object, connection: OriginConnection) -> None:
        if self.closed or pool in self:
            connection.transport.abort()
        else:
            self[pool] = connection

    def close(self) -> None:
        self.closed = True
        while self:
            self.popitem()[1].transport.abort()


@dataclass(slots=True)
class OriginRequest:
    method: bytes
    target: bytes
    headers: bytes
    """Serialised, without framing; and without Host, unless `has_host`."""
    has_host: bool = False
    body: Readable | None = None
    framing: int = 0
    on_interim: Callable[[int, bytes, Headers], None] | None = None
    affinity: int | None = None
    """Requests with the same number go to the same healthy server."""
    sign_in: SignIn | None = None
    """If set, the request takes no shared connection, and gives none back."""


class OriginConnection(Stream):
    __slots__ = ("_on_lost", "idle_since", "stray")

    # An origin that refuses an upload answers and closes. Our write fails before the answer is read.
    reads_after_reset = True

    def __init__(self) -> None:
        super().__init__()
        self.idle_since = 0.0
        self.stray = False
        """What arrived seems to be left over from the exchange before."""
        self._on_lost: Callable[[], None] | None = None

    def when_lost(self, callback: Callable[[], None]) -> None:
        if self.transport.is_closing():
            callback()
        else:
            self._on_lost = callback

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._on_lost is not None:
            self._on_lost()

    def usable(self) -> bool:
        return not (self.ended or self.buffer or self.transport.is_closing())


class OriginResponse:
    """A response whose body is still to be read. Whoever holds it must `close` it."""

    __slots__ = (
        "_ends_by_close",
        "_release",
        "_reusable",
        "_stats",
        "_upload",
        "body",
        "connection",
        "headers",
        "length",
        "modern",
        "reason",
        "status",
        "upgrade",
    )

    status: int
    reason: bytes
    modern: bool
    headers: Headers
    """End-to-end fields only."""
    upgrade: bytes | None
    length: int | None
    body: BodyReader

    def __init__(
        self, connection: OriginConnection, release: Callable[[OriginConnection], None], stats: Stats
    ) -> None:
        self.connection = connection
        self._release: Callable[[OriginConnection], None] | None = release
        self._stats = stats
        self._reusable = False
        self._upload: asyncio.Task[bool] | None = None

    async def begin(self, request: OriginRequest, host: bytes, timeout: float, max_head_size: int) -> None:
        """Send the request, and read up to the end of the final response's head."""
        headers = request.headers if request.has_host else b"Host: %b\r\n%b" % (host, request.headers)
        if request.body is not None:
            chunked = request.framing == CHUNKED
            headers += (
                b"Transfer-Encoding: chunked\r\n" if chunked else b"Content-Length: %d\r\n" % request.framing
            )
        self.connection.send(b"%b %b HTTP/1.1\r\n%b\r\n" % (request.method, request.target, headers))
        if request.body is not None and not request.body.done:
            self._upload = asyncio.create_task(self._send_body(request.body, request.framing == CHUNKED))
        for _ in range(_MOST_INTERIM):
            head = untidy.parse(await self._read_head(timeout, max_head_size), request.method)
            self.status, self.reason, self.headers = head.status, head.reason, head.headers.end_to_end()
            if self.status >= 200 or self.status == 101:
                break
            if request.on_interim is not None:
                request.on_interim(self.status, self.reason, self.headers)
        else:
            raise FramingError("too many interim responses")
        self.modern, self.upgrade = head.modern, head.headers.get(b"upgrade")
        self.length = head.framing if head.framing >= 0 else None
        self.body = BodyReader(self.connection, head.framing, timeout, strict=False)
        self._ends_by_close = head.framing == UNTIL_CLOSE
        # A server that does not expect a body would read it as the next request.
        self._reusable = head.reusable and not (request.framing and request.method in SAFE_METHODS)

    @property
    def may_be_cut_off(self) -> bool:
        """The body ended with the connection, and not in good order (RFC 9112 §9.8)."""
        return self._ends_by_close and self.connection.may_be_cut_off

    async def read(self) -> bytes:
        """The next piece of the body, or nothing at its end."""
        try:
            data = await self.body.read()
        except (OSError, FramingError) as error:
            if self._ends_by_close and self._upload is not None and isinstance(error, ConnectionError):
                # A server that closes with part of an upload unread cannot but reset the connection.
                self.body.done = self.connection.may_be_cut_off = True
                return b""
            # A variable that held the new error would make a cycle, and keep the caller's spool open.
            self._stats.origin_errors[OriginError.of(error).cause] += 1
            raise OriginError.of(error) from error
        self._stats.origin["bytes"] += len(data)
        return data

    def close(self) -> None:
        release, self._release = self._release, None
        if release is None:
            return
        sent = self._upload is None or (self._upload.done() and self._upload.result())
        if self._upload is not None:
            self._upload.cancel()
        if sent and self._reusable and self.body.done:
            self.connection.idle_since = time.monotonic()
            release(self.connection)
        else:
            self.connection.transport.abort()

    async def _read_head(self, timeout: float, limit: int) -> bytes:
        connection, searched, blank = self.connection, 0, 0
        while True:
            buffer = connection.buffer
            if buffer[:1].isspace():  # Left over from the last message (RFC 9112 §2.2).
                blank += len(connection.take(len(buffer) - len(buffer.lstrip())))
            if not untidy.could_start_a_response(buffer):
                connection.stray = not untidy.is_shaped_like_a_head(buffer)
                raise FramingError(f"the response does not start with HTTP/, but {bytes(buffer[:20])!r}")
            if end := untidy.HEAD_END.search(buffer, max(0, searched - 2), limit - blank):
                return connection.take(end.end())
            if (searched := len(buffer)) + blank >= limit:
                raise FramingError(
                    f"the response's head is longer than max_response_head_size, {limit} bytes"
                )
            if not await connection.fill(timeout):
                raise ConnectionResetError("the connection was closed before a response")

    async def _send_body(self, body: Readable, chunked: bool) -> bool:
        """Runs beside the response, which may begin first. True if the whole body went."""
        while True:
            try:
                data = await body.read()
            except (OSError, FramingError) as error:
                self.connection.fail(UploadError.of(error))
                return False
            try:
                if data:
                    self.connection.send(chunk(data) if chunked else data)
                if body.done:
                    if chunked:
                        self.connection.send(LAST_CHUNK)
                    return True
                await self.connection.drain()
            except OSError:
                return False
