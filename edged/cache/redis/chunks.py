"""Large bodies in Redis, as a key for each chunk."""

from __future__ import annotations

import asyncio
import weakref
from collections.abc import AsyncGenerator, Callable

from edged import clock
from edged.cache.entry import IndexEntry
from edged.cache.record import CHUNK_SIZE, Corrupt, chunk_count, decode_chunk, encode_chunk
from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink, Unavailable
from edged.cache.redis.writer import RedisWriter, StoreWatcher, time_to_live
from edged.cache.stored import BodyError, Piece, StoredResponse
from edged.cache.tier import Tier
from edged.fibers import in_task

_CHUNKS_AHEAD = 2


class Chunks:
    """A large body in Redis. While it is being read, its chunks are not deleted."""

    def __init__(self, link: RedisLink, layout: KeyLayout, entry: IndexEntry, watcher: StoreWatcher) -> None:
        self.entry = entry
        """The latest to have these chunks: a revalidation keeps them."""
        self.readers = 0
        self._link = link
        self._watcher = watcher
        self._names = layout.all_chunks(entry.key, entry.chunks, entry.length)

    async def present(self) -> bool:
        return await self._link.count(self._names) == len(self._names)

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        stop = self.entry.length if stop is None else stop
        indices = range(start // CHUNK_SIZE, (stop - 1) // CHUNK_SIZE + 1)
        self.readers += 1
        try:
            for first in indices[::_CHUNKS_AHEAD]:
                pieces = await in_task(self._fetch(first, min(first + _CHUNKS_AHEAD, indices.stop)))
                for index, piece in enumerate(pieces, start=first):
                    base = index * CHUNK_SIZE
                    yield piece[max(0, start - base) : stop - base]
        finally:
            self.readers -= 1

    async def _fetch(self, first: int, stop: int) -> list[memoryview]:
        entry = self.entry
        try:
            values = await self._link.get_many(self._names[first:stop])
            return [decode_chunk(entry.chunks, first + n, value or b"") for n, value in enumerate(values)]
        except Unavailable as error:
            raise BodyError(f"Redis is down: {error}") from None
        except Corrupt as error:
            self._watcher.lost(entry.key, entry.generation)
            raise BodyError(str(error)) from None


class ChunkTier(Tier):
    """One process's reads and writes of chunks."""

    def __init__(
        self, link: RedisLink, layout: KeyLayout, writer: RedisWriter, watcher: StoreWatcher
    ) -> None:
        self.opened: weakref.WeakValueDictionary[int, Chunks] = weakref.WeakValueDictionary()
        self._link = link
        self._layout = layout
        self._writer = writer
        self._watcher = watcher
        self._turns = asyncio.Semaphore(2)

    async def open(self, entry: IndexEntry) -> Chunks | None:
        chunks = self.opened.get(entry.chunks)
        if chunks is None:
            chunks = self.opened[entry.chunks] = Chunks(self._link, self._layout, entry, self._watcher)
        chunks.entry = entry
        try:
            if await chunks.present():
                return chunks
        except Unavailable:
            return None
        self._watcher.lost(entry.key, entry.generation)
        return None

    async def write(self, key: int, response: StoredResponse, wanted: Callable[[], bool]) -> bool:
        record = response.record
        try:
            async with self._turns:
                for index in range(chunk_count(record.size)):
                    if not wanted():
                        return False
                    span = index * CHUNK_SIZE, min((index + 1) * CHUNK_SIZE, record.size)
                    value = encode_chunk(
                        record.chunks, index, b"".join([each async for each in response.read(*span)])
                    )
                    name, seconds = (
                        self._layout.chunk(key, record.chunks, index),
                        time_to_live(record.keep_until, clock.now()),
                    )
                    if not self._writer.check(await self._link.batch([("SET", name, value, "EX", seconds)])):
                        return False
        except (Unavailable, BodyError):
            return False
        return True

    def delete(self, key: int, chunks: int, size: int) -> None:
        self._writer.unlink(self._layout.all_chunks(key, chunks, size))
