"""Reads from Redis. The records wanted in one turn of the event loop go in one call."""

from __future__ import annotations

from collections.abc import AsyncGenerator
from typing import Final

from edged.cache.index import IndexEntry
from edged.cache.record import CHUNK_SIZE, Corrupt, decode_chunk
from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink, Unavailable
from edged.cache.redis.pipeline import Replies
from edged.cache.redis.writer import StoreWatcher
from edged.cache.stored import BodyError, Piece
from edged.compiled import Int
from edged.fibers import after_this_batch, in_task
from edged.tasks import Tasks

_MOST_IN_A_CALL: Final = 128
_CHUNKS_AHEAD: Final = 2


class ReadBatch(Replies):
    """Reads that go in one call."""

    def __init__(self) -> None:
        Replies.__init__(self)
        self.names: list[bytes] = []
        self.found: list[bytes | None] | None = None


class RedisReader:
    """Gathers reads of records into batches."""

    def __init__(self, link: RedisLink, layout: KeyLayout) -> None:
        self._link = link
        self._layout = layout
        self._gathered: list[ReadBatch] = []
        self._tasks = Tasks()

    def ask(self, key: int) -> ReadBatch:
        """The batch in which this key's record now has the last place."""
        if not self._gathered:
            after_this_batch(self._send)
        batch: ReadBatch | None = self._gathered[-1] if self._gathered else None
        if batch is None or len(batch.names) >= _MOST_IN_A_CALL:
            batch = ReadBatch()
            self._gathered.append(batch)
        batch.names.append(self._layout.record(key))
        return batch

    def value(self, batch: ReadBatch, place: Int) -> bytes | None:
        """Once the batch is answered. None if it is missing, or Redis is down."""
        if batch.found is None and batch.wanted:
            batch.found = self._link.values_of(batch)
        return None if batch.found is None else batch.found[place]

    def _send(self) -> None:
        batch: ReadBatch
        for batch in self._gathered:
            if not self._link.get_now(batch.names, batch):
                self._tasks.spawn(self._read(batch))
        self._gathered.clear()

    async def _read(self, batch: ReadBatch) -> None:
        try:
            batch.found = await self._link.get_many(batch.names)
        except Unavailable:
            pass
        finally:
            batch.answered.notify()


class Chunks:
    """A large body in Redis. While it is being read, its chunks are not deleted."""

    def __init__(self, link: RedisLink, layout: KeyLayout, entry: IndexEntry, watcher: StoreWatcher) -> None:
        self.entry = entry
        """The latest to have these chunks: a revalidation keeps them."""
        self.readers = 0
        self._link = link
        self._watcher = watcher
        self._names = layout.all_chunks(entry.key, entry.chunks, entry.size)

    async def present(self) -> bool:
        return await self._link.count(self._names) == len(self._names)

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        stop = self.entry.size if stop is None else stop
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
