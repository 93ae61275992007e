"""The open connections to one server."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable

from edged.origin.call import OriginConnection, OriginError, Outgoing, Reply
from edged.rules.storable import IDEMPOTENT_METHODS
from edged.stats import Stats
from edged.wire.heads import FramingError

Dial = Callable[[], Awaitable[tuple[asyncio.BaseTransport, OriginConnection]]]

_MOST_IDLE = 512
_IDLE_SECONDS = 30.0
# A server may close an idle connection just as we use it, and common ones do so after two seconds.
_IDLE_SECONDS_WITHOUT_RETRY = 1.0


def repeatable(request: Outgoing) -> bool:
    """RFC 9110 §9.2.2. A streamed body cannot be sent twice."""
    return request.method in IDEMPOTENT_METHODS and not request.framing


class NotSent(OriginError):
    """No connection could be made, so any request may go to another server."""


class Pool:
    def __init__(self, dial: Dial, host: bytes, connect_timeout: float, timeout: float, stats: Stats) -> None:
        self._dial = dial
        self._host = host
        self._connect_timeout = connect_timeout
        self._timeout = timeout
        self._stats = stats
        self._idle: deque[OriginConnection] = deque()
        self._closed = False

    async def call(self, request: Outgoing) -> Reply:
        retry = repeatable(request)
        connection = self._reuse(_IDLE_SECONDS if retry else _IDLE_SECONDS_WITHOUT_RETRY)
        if connection is not None:
            try:
                return await self._begin(connection, request)
            except OriginError as error:
                if not retry or error.cause != "reset" or connection.buffer:
                    raise
        return await self._begin(await self.connect(), request)

    async def connect(self) -> OriginConnection:
        try:
            async with asyncio.timeout(self._connect_timeout):
                return (await self._dial())[1]
        except OSError as error:
            failure = OriginError.of(error, "connect")
            raise NotSent(failure.cause, str(failure)) from error

    def trim(self) -> None:
        """Close the connections that have been idle too long."""
        oldest = time.monotonic() - _IDLE_SECONDS
        while self._idle and (
            self._closed or self._idle[0].idle_since < oldest or not self._idle[0].usable()
        ):
            self._idle.popleft().transport.abort()

    def close(self) -> None:
        """Calls under way go on, and close their connections when they end."""
        self._closed = True
        self.trim()

    async def _begin(self, connection: OriginConnection, request: Outgoing) -> Reply:
        reply = Reply(connection, self._release, self._stats)
        try:
            await reply.begin(request, self._host, self._timeout)
        except BaseException as error:
            reply.close()
            if isinstance(error, OSError | FramingError):
                raise OriginError.of(error) from error
            raise
        return reply

    def _reuse(self, longest_idle: float) -> OriginConnection | None:
        while self._idle and time.monotonic() - self._idle[-1].idle_since < longest_idle:
            connection = self._idle.pop()
            if connection.usable():
                return connection
            connection.transport.abort()
        return None

    def _release(self, connection: OriginConnection) -> None:
        if self._closed or len(self._idle) >= _MOST_IDLE:
            connection.transport.abort()
        else:
            self._idle.append(connection)
