"""Reads from Redis. The records wanted in one turn of the event loop go in one call."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Callable
from typing import Any

from edged.cache.record import CHUNK_SIZE, Corrupt, Record, decode_chunk
from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink, Unavailable
from edged.cache.stored import BodyError
from edged.tasks import Tasks

Deliver = Callable[[bytes | None, Any], None]
"""Takes the value, or None if it is missing or Redis is down, and the caller's own argument."""

_MOST_IN_A_CALL = 128
_CHUNKS_AHEAD = 2


class RedisReader:
    def __init__(self, link: RedisLink, layout: KeyLayout) -> None:
        self._link = link
        self._layout = layout
        self._names: list[bytes] = []
        self._waiting: list[tuple[Deliver, Any]] = []
        self._tasks = Tasks()

    def request(self, key: int, deliver: Deliver, argument: Any) -> None:
        if not self._names or len(self._names) >= _MOST_IN_A_CALL:
            self._names, self._waiting = [], []
            self._tasks.spawn(self._read(self._names, self._waiting))
        self._names.append(self._layout.record(key))
        self._waiting.append((deliver, argument))

    async def get(self, key: int) -> bytes | None:
        arrival: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self.request(key, _resolve, arrival)
        return await arrival

    async def _read(self, names: list[bytes], waiting: list[tuple[Deliver, Any]]) -> None:
        if names is self._names:
            self._names, self._waiting = [], []
        try:
            values = await self._link.get_many(names)
        except Unavailable:
            values = [None] * len(names)
        for value, (deliver, argument) in zip(values, waiting, strict=True):
            try:
                deliver(value, argument)
            except Exception as error:
                asyncio.get_running_loop().call_exception_handler(
                    {"message": "a hit failed", "exception": error}
                )


def _resolve(value: bytes | None, arrival: asyncio.Future[bytes | None]) -> None:
    if not arrival.done():
        arrival.set_result(value)


class Chunks:
    """A large body in Redis. While it is being read, its chunks are not deleted."""

    def __init__(self, link: RedisLink, layout: KeyLayout, key: int, record: Record) -> None:
        self.on_lost: Callable[[], None] = lambda: None
        self.readers = 0
        self._link = link
        self._names = layout.all_chunks(key, record.chunks, record.size)
        self._id = record.chunks
        self._size = record.size

    async def present(self) -> bool:
        return await self._link.count(self._names) == len(self._names)

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[bytes, None]:
        self.readers += 1
        try:
            async with contextlib.aclosing(self._read(start, self._size if stop is None else stop)) as pieces:
                async for piece in pieces:
                    yield piece
        finally:
            self.readers -= 1

    async def _read(self, start: int, stop: int) -> AsyncGenerator[bytes, None]:
        indices = range(start // CHUNK_SIZE, (stop - 1) // CHUNK_SIZE + 1)
        for first in indices[::_CHUNKS_AHEAD]:
            try:
                values = await self._link.get_many(
                    self._names[first : min(first + _CHUNKS_AHEAD, indices.stop)]
                )
                pieces = [decode_chunk(self._id, first + n, value or b"") for n, value in enumerate(values)]
            except Unavailable as error:
                raise BodyError(f"Redis is down: {error}") from None
            except Corrupt as error:
                self.on_lost()
                raise BodyError(str(error)) from None
            del values
            for index, piece in enumerate(pieces, start=first):
                base = index * CHUNK_SIZE
                yield piece[max(0, start - base) : stop - base]
