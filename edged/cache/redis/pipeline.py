"""Sends a batch of commands to one Redis server in one write, and reads the replies in bulk.

redis-py opens the connections. Its own pipeline spends several times Redis's time on each command.
"""

import contextlib
from typing import Any, Final

import hiredis
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import ResponseError

from edged.compiled import Int

_MOST_KEPT: Final = 2
_pack: Any = hiredis.pack_command


class Pipeline:
    """Keeps a reader's and a writer's connection out of the pool, as taking one costs more than a batch."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._kept: list[Any] = []

    async def execute(self, commands: list[tuple[object, ...]]) -> list[object]:
        """One reply for each command, as Redis sent it. An error comes as an exception object."""
        packed = b"".join([_pack(command) for command in commands])
        connection = await self._connection()
        try:
            await connection.send_packed_command(packed, False)
            replies = await _read(connection, len(commands))
        except BaseException:
            try:
                await connection.disconnect(nowait=True)
            finally:
                await self._pool.release(connection)
            raise
        if len(self._kept) < _MOST_KEPT:
            self._kept.append(connection)
        else:
            await self._pool.release(connection)
        return replies

    async def _connection(self) -> Any:
        if self._kept:
            connection = self._kept.pop()
            with contextlib.suppress(RedisConnectionError, OSError):
                if connection.is_connected and not await connection.can_read():
                    return connection
            # The server closed it while it was idle. The pool opens it again.
            await self._pool.release(connection)
        return await self._pool.get_connection()


async def _read(connection: Any, count: Int) -> list[object]:
    replies: list[object] = []
    while len(replies) < count:
        try:
            replies.append(await connection.read_response())
        except ResponseError as error:
            replies.append(error)
        _take_parsed(connection, replies, count)
    return replies


def _take_parsed(connection: Any, replies: list[object], count: Int) -> None:
    """Adds the replies that have arrived already. Without hiredis under redis-py, it adds none."""
    reader = getattr(getattr(connection, "_parser", None), "_reader", None)
    if not isinstance(reader, hiredis.Reader):
        return
    following = reader.gets
    while len(replies) < count:
        reply = following()
        if reply is None or (reply is not False and isinstance(reply, (bytes, int, list, ResponseError))):
            replies.append(reply)
        elif isinstance(reply, Exception):
            raise reply
        else:
            return
