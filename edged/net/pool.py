"""The open connections to one server."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Final

from edged.fibers import in_task
from edged.http.cacheability import IDEMPOTENT_METHODS
from edged.http.messages import CHUNKED
from edged.net.origin import (
    Lender,
    OriginConnection,
    OriginError,
    OriginRequest,
    OriginResponse,
    SignIn,
    UploadError,
)
from edged.net.stream import FramingError
from edged.net.upload import IN_MEMORY, HeldUpload
from edged.stats import Stats
from edged_compiled import Int

log = logging.getLogger("edged")

Dial = Callable[[], Awaitable[OriginConnection]]

_MOST_IDLE: Final = 512
_IDLE_SECONDS: Final = 30.0
# A server may close an idle connection just as we use it, and common ones do so after two seconds.
_IDLE_SECONDS_WITHOUT_RETRY: Final = 1.0
_GATHER_SECONDS = 0.25
_DISTRUST_SECONDS = 60.0


def repeatable(request: OriginRequest) -> bool:
    """RFC 9110 §9.2.2. A streamed body cannot be sent twice."""
    return request.method in IDEMPOTENT_METHODS and not request.framing


class NotSent(OriginError):
    """No connection could be had, so any request may go to another server."""


class OriginPool(Lender):
    """Lends connections to one server. One comes back only if nothing of its last exchange can remain."""

    def __init__(
        self,
        dial: Dial,
        host: bytes,
        connect_timeout: float,
        timeout: float,
        stats: Stats,
        max_head_size: Int = 1 << 25,
        max_connections: int = 1 << 30,
        report: Callable[[OriginError], None] | None = None,
    ) -> None:
        """`report` is told of a body that fails, since by then `call` has returned."""
        self._report = report
        self._dial = dial
        self._host = host
        self._host_line: bytes = b"Host: " + host + b"\r\n"
        self._connect_timeout = connect_timeout
        self._timeout = timeout
        self._stats = stats
        self._max_head_size = max_head_size
        self._max_connections = max_connections
        self._idle: list[OriginConnection] = []
        self._open = 0
        self._waiting: deque[asyncio.Future[None]] = deque()
        self._modern: bool | None = None
        """Whether the server's last response was at least HTTP/1.1."""
        self._distrusted_until = 0.0
        self._closed = False

    async def call(self, request: OriginRequest) -> OriginResponse:
        if request.framing == CHUNKED:
            await in_task(self._find_length(request))
        retry: bool = repeatable(request)
        connection: OriginConnection | None = self._reuse(request, retry)
        while True:
            if connection is None:
                connection, retry = await in_task(self.connect()), False
            response: OriginResponse = OriginResponse(connection, self, self._stats)
            try:
                await response.begin(request, self._host_line, self._timeout, self._max_head_size)
                self._modern = response.modern
                if request.framing == CHUNKED and not response.modern and response.status < 400:
                    raise UploadError(411, "the origin speaks HTTP/1.0, and cannot have read a chunked body")
                return response
            except (OSError, FramingError) as error:
                response.close()
                # It closed as we sent, or what came was left over from the exchange before.
                unanswered = connection.stray or (
                    OriginError.of(error).cause == "reset" and not connection.buffer
                )
                if connection.stray and connection.idle_since:
                    self._distrust()
                if not (retry and unanswered):
                    raise OriginError.of(error) from error
                connection = None
            except BaseException:
                response.close()
                raise

    async def connect(self) -> OriginConnection:
        try:
            async with asyncio.timeout(self._connect_timeout):
                await self._wait_for_room()
        except TimeoutError:
            raise NotSent(
                "busy", f"all {self._max_connections} of max_origin_connections are in use"
            ) from None
        self._open += 1
        try:
            async with asyncio.timeout(self._connect_timeout):
                connection = await self._dial()
        except BaseException as error:
            self._make_room()
            if not isinstance(error, OSError):
                raise
            failure = OriginError.of(error, "connect")
            raise NotSent(failure.cause, str(failure)) from error
        connection.when_lost(self._make_room)
        return connection

    def trim(self) -> None:
        """Close the connections that have been idle too long."""
        oldest = monotonic() - _IDLE_SECONDS
        while self._idle and (
            self._closed or self._idle[0].idle_since < oldest or not self._idle[0].usable()
        ):
            self._discard(self._idle.pop(0))

    def close(self) -> None:
        """Calls under way go on, and close their connections when they end."""
        self._closed = True
        self.trim()

    async def _wait_for_room(self) -> None:
        if self._open >= self._max_connections:
            self._stats.events["origin_connection_waits"] += 1
        while self._open >= self._max_connections:
            if self._idle:
                self._idle.pop(0).transport.abort()
            self._waiting.append(turn := asyncio.get_running_loop().create_future())
            await turn

    def _make_room(self) -> None:
        self._open -= 1
        while self._waiting:
            if not (turn := self._waiting.popleft()).done():
                turn.set_result(None)
                return

    async def _find_length(self, request: OriginRequest) -> None:
        """A chunked body gets a length if it ends soon, or the server takes no chunks (RFC 9112 §6.1)."""
        assert request.body is not None
        held = request.body = (
            request.body if isinstance(request.body, HeldUpload) else HeldUpload(request.body)
        )
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_GATHER_SECONDS):
                await held.gather(IN_MEMORY)
        wants_chunks: bool = not held.whole or bool(held.trailers())
        if wants_chunks and self._modern is None:
            with contextlib.suppress(OriginError):
                (await self.call(OriginRequest(b"OPTIONS", b"*", b"User-Agent: edged\r\n"))).close()
        if not self._modern:
            await held.gather()
        if held.whole and not (self._modern and held.trailers()):
            request.framing = held.size

    def _reuse(self, request: OriginRequest, retry: bool) -> OriginConnection | None:
        if request.sign_in is not None:
            own = request.sign_in.connections.pop(self, None)
            if own is not None and not own.usable():
                own.transport.abort()
                return None
            return own
        longest_idle: float = _IDLE_SECONDS if retry else _IDLE_SECONDS_WITHOUT_RETRY
        while self._idle:
            connection: OriginConnection = self._idle[-1]
            if monotonic() - connection.idle_since >= longest_idle:
                break
            self._idle.pop()
            if connection.usable():
                return connection
            self._discard(connection)
        return None

    def release(self, connection: OriginConnection, sign_in: SignIn | None) -> None:
        connection.idle_since = monotonic()
        if sign_in is not None:
            sign_in.keep(self, connection)
            return
        unwanted: bool = self._closed or len(self._waiting) > 0 or len(self._idle) >= _MOST_IDLE
        if (
            unwanted
            or connection.buffer
            or connection.ended
            or connection.idle_since < self._distrusted_until
        ):
            self._discard(connection)
        else:
            self._idle.append(connection)

    def body_failed(self, error: OriginError) -> None:
        if self._report is not None:
            self._report(error)

    def _discard(self, connection: OriginConnection) -> None:
        # Some servers announce that they are closing an idle connection, with a 408.
        if connection.buffer and connection.buffer[8:12] != b" 408":
            self._distrust()
        connection.transport.abort()

    def _distrust(self) -> None:
        """Stray bytes that come late could pass for the next response, so for a while nothing is reused."""
        self._stats.events["origin_stray_bytes"] += 1
        if monotonic() >= self._distrusted_until:
            log.warning(
                "origin %s sent bytes after the end of a response; for %g s its connections are not reused",
                self._host.decode(),
                _DISTRUST_SECONDS,
            )
        self._distrusted_until = monotonic() + _DISTRUST_SECONDS
        while self._idle:
            self._idle.pop().transport.abort()
