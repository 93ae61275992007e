"""One request and its response, on one connection."""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from edged.rules.fields import Fields
from edged.stats import Stats
from edged.wire.bodies import CHUNKED, LAST_CHUNK, UNTIL_CLOSE, BodyReader, chunk
from edged.wire.heads import END, FieldParser, FramingError
from edged.wire.stream import Stream

_MOST_HEAD = 128 * 1024
_MOST_INTERIM = 100
_COMPRESSIONS = frozenset({b"gzip", b"x-gzip", b"deflate", b"compress", b"x-compress"})
_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ([1-9]\d\d)(?: ([\t\x20-\x7e\x80-\xff]*))?")
_parser = FieldParser(responses=True)

Cause = Literal["connect", "tls", "timeout", "reset", "protocol"]
CAUSES: tuple[Cause, ...] = ("connect", "tls", "timeout", "reset", "protocol")


class OriginError(Exception):
    """The origin gave no usable response, or no whole one."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
        self.status = 504 if cause == "timeout" else 502

    @classmethod
    def of(cls, error: OSError | FramingError, otherwise: Cause = "reset") -> OriginError:
        if isinstance(error, TimeoutError):
            return cls("timeout", str(error) or "timed out")
        if isinstance(error, FramingError):
            return cls("protocol", str(error))
        return cls("tls" if isinstance(error, ssl.SSLError) else otherwise, str(error))


class UploadError(Exception):
    """The client's body failed while it was being passed on. `__cause__` says how."""


@dataclass(slots=True)
class Outgoing:
    method: bytes
    target: bytes
    fields: bytes
    """Serialised, without framing; and without Host, unless `has_host`."""
    has_host: bool = False
    body: BodyReader | None = None
    framing: int = 0
    on_interim: Callable[[int, bytes, Fields], None] | None = None
    affinity: int | None = None
    """Requests with the same number go to the same healthy server."""


class OriginConnection(Stream):
    __slots__ = ("idle_since",)

    idle_since: float

    def connection_lost(self, exc: Exception | None) -> None:
        """An origin that refuses an upload answers and closes. Our write fails before the answer is read."""
        raw = self.transport.get_extra_info("socket") if exc and self.transport.can_write_eof() else None
        if raw is not None:
            with contextlib.suppress(OSError, ValueError):
                self.buffer += os.read(raw.fileno(), _MOST_HEAD)
        super().connection_lost(exc)

    def usable(self) -> bool:
        return not (self.ended or self.buffer or self.transport.is_closing())


class Reply:
    """A response whose body is still to be read. Whoever holds it must `close` it."""

    __slots__ = (
        "_release",
        "_reusable",
        "_stats",
        "_upload",
        "body",
        "connection",
        "fields",
        "length",
        "reason",
        "status",
        "upgrade",
    )

    status: int
    reason: bytes
    fields: Fields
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

    async def begin(self, request: Outgoing, host: bytes, timeout: float) -> None:
        """Send the request, and read up to the end of the final response's head."""
        fields = request.fields if request.has_host else b"Host: %b\r\n%b" % (host, request.fields)
        if request.body is not None:
            chunked = request.framing == CHUNKED
            fields += (
                b"Transfer-Encoding: chunked\r\n" if chunked else b"Content-Length: %d\r\n" % request.framing
            )
        self.connection.send(b"%b %b HTTP/1.1\r\n%b\r\n" % (request.method, request.target, fields))
        if request.body is not None and not request.body.done:
            self._upload = asyncio.create_task(self._send_body(request.body, request.framing == CHUNKED))
        for _ in range(_MOST_INTERIM):
            persistent, received = await self._read_head(timeout)
            self.fields = received.end_to_end()
            if self.status >= 200 or self.status == 101:
                break
            if request.on_interim is not None:
                request.on_interim(self.status, self.reason, self.fields)
        else:
            raise FramingError("too many interim responses")
        framing = self._framing(request.method, received)
        self.upgrade = received.get(b"upgrade")
        self.length = framing if framing >= 0 else None
        self.body = BodyReader(self.connection, framing, timeout)
        self._reusable = (
            persistent and framing != UNTIL_CLOSE and b"close" not in received.tokens(b"connection")
        )

    async def read(self) -> bytes:
        """The next piece of the body, or nothing at its end."""
        try:
            data = await self.body.read()
        except (OSError, FramingError) as error:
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
        # Bytes beyond the stated length end the connection (RFC 9112 §6.3).
        if sent and self._reusable and self.body.done and self.connection.usable():
            self.connection.idle_since = time.monotonic()
            release(self.connection)
        else:
            self.connection.transport.abort()

    async def _read_head(self, timeout: float) -> tuple[bool, Fields]:
        connection = self.connection
        while (end := connection.buffer.find(END)) < 0:
            if len(connection.buffer) > _MOST_HEAD:
                raise FramingError("the response's head is too long")
            if b"\n\n" in connection.buffer:
                raise FramingError("the lines of the response's head do not end in CRLF")
            if not await connection.fill(timeout):
                raise ConnectionResetError("the connection was closed before a response")
        line, _, block = connection.take(end + len(END)).partition(b"\r\n")
        match = _STATUS_LINE.fullmatch(line)
        if match is None:
            raise FramingError(f"bad status line {line[:40]!r}")
        self.status, self.reason = int(match[2]), match[3] or b""
        return match[1] == b"1", _parser.parse(block)

    def _framing(self, method: bytes, fields: Fields) -> int:
        """RFC 9112 §6.3. llhttp has refused both a repeated length and one beside a transfer coding."""
        if self.status == 101:
            return UNTIL_CLOSE
        if method == b"HEAD" or self.status in (204, 304):
            return 0
        if codings := fields.tokens(b"transfer-encoding"):
            if not _COMPRESSIONS.isdisjoint(codings):
                raise FramingError("the response has a compressing transfer coding, which was not offered")
            return CHUNKED if codings[-1] == b"chunked" else UNTIL_CLOSE
        length = fields.get(b"content-length")
        return UNTIL_CLOSE if length is None else int(length.lstrip(b"0") or b"0")

    async def _send_body(self, body: BodyReader, chunked: bool) -> bool:
        """Runs beside the response, which may begin first. True if the whole body went."""
        while True:
            try:
                data = await body.read()
            except (OSError, FramingError) as error:
                failure = UploadError(str(error))
                failure.__cause__ = error
                self.connection.fail(failure)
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
