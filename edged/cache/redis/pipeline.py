"""Sends batches of commands to one Redis server, each in one write, and reads the replies in bulk.

redis-py opens the connections and signs in. Its own pipeline spends several times Redis's time on a command.
"""

from __future__ import annotations

import asyncio
from collections import deque
from time import monotonic
from typing import Any, Final

import hiredis
from redis._parsers import BaseParser
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import InvalidResponse

from edged.fibers import Signal
from edged_compiled import Int

_MOST_KEPT: Final = 8
_LENGTH: bytes = b"\r\n$%d\r\n"
_LENGTHS: list[bytes] = [_LENGTH % length for length in range(128)]


def _packed(commands: list[tuple[object, ...]]) -> bytes:
    """In RESP, with one copy of each body where hiredis would make three."""
    pieces: list[bytes] = []
    for command in commands:
        pieces.append(b"*%d" % len(command))
        for argument in command:
            data: bytes = argument if isinstance(argument, bytes) else str(argument).encode()
            pieces.append(_LENGTHS[len(data)] if len(data) < len(_LENGTHS) else _LENGTH % len(data))
            pieces.append(data)
        pieces.append(b"\r\n")
    return b"".join(pieces)


class Replies:
    """The answers to one batch. An error that Redis answers with is an exception object among them."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.wanted: Int = 0
        self.sent_at = 0.0
        self.failure: Exception | None = None
        self.answered = Signal()


class PipelineConnection(asyncio.Protocol):
    """Takes over a connection of redis-py's, whose pool still closes it."""

    def __init__(self, borrowed: Any) -> None:
        self.borrowed = borrowed
        self.waiting: deque[Replies] = deque()
        self._transport: Any = borrowed._writer.transport
        self._former: Any = self._transport.get_protocol()
        self._reader: Any = hiredis.Reader(protocolError=InvalidResponse, replyError=BaseParser.parse_error)
        self._transport.set_protocol(self)

    def is_open(self) -> bool:
        return not self._transport.is_closing()

    def send(self, commands: list[tuple[object, ...]], replies: Replies) -> None:
        replies.wanted, replies.sent_at = len(commands), monotonic()
        self.waiting.append(replies)
        self._transport.write(_packed(commands))

    def abort(self, cause: Exception) -> None:
        self._transport.abort()
        while self.waiting:
            replies: Replies = self.waiting.popleft()
            replies.failure = cause
            replies.answered.notify()

    def data_received(self, data: bytes) -> None:
        try:
            self._reader.feed(data)
            following = self._reader.gets
            while (value := following()) is not False:
                if not self.waiting:
                    raise InvalidResponse("Redis answered no command")
                replies: Replies = self.waiting[0]
                replies.values.append(value)
                if len(replies.values) == replies.wanted:
                    self.waiting.popleft()
                    replies.answered.notify()
        except InvalidResponse as error:
            self.abort(error)

    def connection_lost(self, exc: Exception | None) -> None:
        self.abort(RedisConnectionError(str(exc or "Connection closed by server.")))
        self._former.connection_lost(None)


class Pipeline:
    """Gives each batch a connection to itself, since one may be large. Small reads share `records`."""

    def __init__(self, pool: Any) -> None:
        self.records: PipelineConnection | None = None
        self._pool = pool
        self._kept: list[PipelineConnection] = []

    async def execute(self, commands: list[tuple[object, ...]]) -> list[Any]:
        """One reply for each command."""
        connection: PipelineConnection = await self._connection()
        replies: Replies = Replies()
        try:
            connection.send(commands, replies)
            await replies.answered
        finally:
            if connection.waiting or len(self._kept) >= _MOST_KEPT:
                await self._give_back(connection)
            else:
                self._kept.append(connection)
        if replies.failure is not None:
            raise replies.failure
        return replies.values

    async def open_records(self) -> None:
        if self.records is None or not self.records.is_open():
            closed, self.records = self.records, None
            if closed is not None:
                await self._give_back(closed)
            self.records = await self._connection()

    async def _connection(self) -> PipelineConnection:
        while self._kept:
            connection: PipelineConnection = self._kept.pop()
            if connection.is_open():
                return connection
            await self._give_back(connection)
        return PipelineConnection(await self._pool.get_connection())

    async def _give_back(self, connection: PipelineConnection) -> None:
        connection.abort(RedisConnectionError("the batch was given up"))
        try:
            await connection.borrowed.disconnect(nowait=True)
        finally:
            await self._pool.release(connection.borrowed)
