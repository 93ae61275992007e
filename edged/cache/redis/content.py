"""The content in Redis, by key."""

import asyncio
import weakref
from collections.abc import Callable

from edged.cache.record import Corrupt, Record, decode
from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink, Unavailable
from edged.cache.redis.reader import Chunks, RedisReader
from edged.cache.redis.writer import RedisWriter
from edged.cache.stored import BodyError, StoredResponse
from edged.stats import Stats

_UNREAD_SECONDS = 5.0


class RedisStore:
    def __init__(self, link: RedisLink, node: str, stats: Stats) -> None:
        self.link = link
        self.layout = KeyLayout(node)
        self.reader = RedisReader(link, self.layout)
        self.writer = RedisWriter(link, self.layout, stats)
        self.on_lost: Callable[[int, int], None] = lambda key, generation: None
        """Told the key and generation of an object that Redis should have, and has not."""
        self._open: weakref.WeakValueDictionary[int, Chunks] = weakref.WeakValueDictionary()

    def decode(self, key: int, generation: int, value: bytes | None) -> tuple[Record, bytes] | None:
        """A value from `reader`, if it is whole and of this generation."""
        try:
            if value is not None and (found := decode(value))[0].generation == generation:
                return found
        except Corrupt:
            pass
        if self.link.up:
            self.on_lost(key, generation)
        return None

    async def load(self, key: int, generation: int, into_memory: int) -> StoredResponse | None:
        """A body of up to `into_memory` bytes is read and checked at once; a larger one as it is sent."""
        if (copy := self.writer.unwritten.get(key)) is not None:
            return copy
        found = self.decode(key, generation, await self.reader.get(key)) if self.link.up else None
        if found is None:
            return None
        record, body = found
        if not record.chunks:
            return StoredResponse(record, body, record.size)
        chunks = self._open.get(record.chunks)
        if chunks is None:
            chunks = self._open[record.chunks] = Chunks(self.link, self.layout, key, record)
        # A revalidation keeps the chunks under a new generation.
        chunks.on_lost = lambda: self.on_lost(key, generation)
        copy = StoredResponse(record, chunks, record.size)
        try:
            if record.size <= into_memory:
                copy.body = await copy.whole()
            elif not await chunks.present():
                self.on_lost(key, generation)
                return None
        except (Unavailable, BodyError):
            return None
        return copy

    def delete_chunks(self, key: int, chunks: int, size: int) -> None:
        """Downloads under way finish first."""
        names = self.layout.all_chunks(key, chunks, size)
        if (reading := self._open.get(chunks)) is None:
            self.writer.unlink(*names)
        else:
            loop = asyncio.get_running_loop()
            unlink = weakref.finalize(reading, self._unlink_soon, loop, names)
            unlink.atexit = False
            loop.call_later(_UNREAD_SECONDS, self._unlink_if_unread, chunks, unlink)

    def _unlink_if_unread(self, chunks: int, unlink: Callable[[], object]) -> None:
        """A failed request can leave the body in a reference cycle, which an idle node never collects."""
        if (reading := self._open.get(chunks)) is not None and reading.readers:
            asyncio.get_running_loop().call_later(_UNREAD_SECONDS, self._unlink_if_unread, chunks, unlink)
        else:
            unlink()

    def _unlink_soon(self, loop: asyncio.AbstractEventLoop, names: list[bytes]) -> None:
        """The collector may call this in any thread, and after the loop has closed."""
        if not loop.is_closed():
            loop.call_soon_threadsafe(self.writer.unlink, *names)

    def in_use(self, chunks: int) -> bool:
        return chunks in self._open or chunks in self.writer.uploading
