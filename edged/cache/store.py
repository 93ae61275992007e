"""Where one process reads and writes bodies: its hot tier, Redis, and the disk."""

from __future__ import annotations

import asyncio
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from edged.cache.disk.files import DiskLayout
from edged.cache.disk.threads import DiskThreads
from edged.cache.disk.tier import DiskTier
from edged.cache.entry import IndexEntry
from edged.cache.hot import HotTier
from edged.cache.record import Corrupt, decode
from edged.cache.redis.chunks import ChunkTier
from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink
from edged.cache.redis.reader import ReadBatch, RedisReader
from edged.cache.redis.writer import RedisWriter, StoreWatcher
from edged.cache.stored import BodyError, FileBody, StoredResponse
from edged.cache.tier import Tier
from edged.fibers import in_task
from edged.stats import Stats
from edged_compiled import Int

_UNREAD_SECONDS = 5.0
_MOST_WARMING = 8


class Store:
    """The content behind the index's entries. It decides nothing: the owner of the index does."""

    def __init__(
        self,
        link: RedisLink,
        node: str,
        hot_tier: int,
        disk: Path | None,
        stats: Stats,
        watcher: StoreWatcher,
    ) -> None:
        self.link = link
        self.layout = KeyLayout(node)
        self.hot = HotTier(hot_tier)
        self.reader = RedisReader(link, self.layout)
        self.writer = RedisWriter(link, self.layout, stats, watcher)
        self._watcher = watcher
        self.disk: DiskTier | None = (
            None if disk is None else DiskTier(DiskLayout(disk), DiskThreads(), watcher)
        )
        self._chunks = ChunkTier(link, self.layout, self.writer, watcher)
        self._open = self._chunks.opened
        self._warming: set[int] = set()

    def tier_of(self, entry: IndexEntry) -> Tier:
        return self.disk if entry.on_disk and self.disk is not None else self._chunks

    def can_hold(self, response: StoredResponse) -> bool:
        """Without Redis there is only the hot tier."""
        return self.link.up or (response.length <= self.hot.largest() and response.in_memory())

    def keep(self, entry: IndexEntry, response: StoredResponse) -> None:
        """Take the content of an entry that has just been admitted."""
        response.entry = entry
        record, chunks = response.record, entry.traits.chunks
        record.generation, record.chunks, record.on_disk = entry.generation, chunks, entry.on_disk
        # A revalidation keeps the chunks that are there, under a new generation.
        self.writer.put(entry.key, response, self.tier_of(entry) if chunks == entry.generation else None)
        if response.in_memory():
            self.hot.put(response)

    def write_again(self, entry: IndexEntry) -> bool:
        """Redis lacks it. False if this process does too."""
        if entry.key in self.writer.unwritten:
            return True
        response: StoredResponse | None = self.hot.get(entry.key)
        if response is not None:
            self.writer.put(entry.key, response, self.tier_of(entry))
        return response is not None

    def at_hand(self, entry: IndexEntry) -> StoredResponse | None:
        """The response, if it can be had without Redis."""
        key: int = entry.key
        response: StoredResponse | None = self.hot.get(key)
        if response is None:
            response = self.writer.unwritten.get(key)
        if response is None and entry.on_disk and self.disk is not None:
            response = self.disk.still_open(entry)
        return response if response is not None and response.entry is entry else None

    async def load(self, entry: IndexEntry) -> StoredResponse | None:
        """None if the content is gone or not written yet, or the entry was removed while it was read."""
        response: StoredResponse | None = self.at_hand(entry)
        if response is not None or entry.writer or not self.link.up:
            return response
        batch: ReadBatch = self.reader.ask(entry.key)
        place: Int = len(batch.names) - 1
        await batch.answered
        response = self._decode(entry, self.reader.value(batch, place))
        if (
            response is not None
            and entry.traits.chunks
            and not await in_task(self._open_body(entry, response))
        ):
            return None
        if response is None or entry.removed:
            return None
        if self.hot.capacity and response.in_memory():
            self.hot.put(response)
        return response

    def when_unread(self, chunks: int, action: Callable[[], Any]) -> None:
        """Act once this process's downloads of these chunks have finished."""
        if (reading := self._open.get(chunks)) is None:
            action()
        else:
            loop = asyncio.get_running_loop()
            once = weakref.finalize(reading, _call_soon, loop, action)
            once.atexit = False
            loop.call_later(_UNREAD_SECONDS, self._act_if_unread, chunks, once)

    def in_use(self, chunks: int) -> bool:
        return chunks in self._open or chunks in self.writer.uploading

    def _decode(self, entry: IndexEntry, value: bytes | None) -> StoredResponse | None:
        try:
            if value is not None:
                record, body = decode(value)
                if record.generation == entry.generation:
                    response: StoredResponse = StoredResponse(record, body, record.size)
                    response.entry = entry
                    return response
        except Corrupt:
            pass
        if self.link.up:
            self._watcher.lost(entry.key, entry.generation)
        return None

    async def _open_body(self, entry: IndexEntry, response: StoredResponse) -> bool:
        """A body that the hot tier can take is read whole, by one request at a time. Others are streamed."""
        body = await self.tier_of(entry).open(entry)
        if body is None:
            return False
        response.body = body
        if (
            entry.length > self.hot.largest()
            or entry.key in self._warming
            or len(self._warming) >= _MOST_WARMING
        ):
            if isinstance(body, FileBody) and self.disk is not None:
                response.file = body
                if entry.length > self.hot.largest():
                    self.disk.keep_open(entry, response)
            return True
        self._warming.add(entry.key)
        try:
            response.body = await response.whole()
        except BodyError:
            return False
        finally:
            self._warming.discard(entry.key)
        return True

    def _act_if_unread(self, chunks: int, action: Callable[[], object]) -> None:
        """A failed request can leave the body in a reference cycle, which an idle node never collects."""
        if (reading := self._open.get(chunks)) is not None and reading.readers:
            asyncio.get_running_loop().call_later(_UNREAD_SECONDS, self._act_if_unread, chunks, action)
        else:
            action()


def _call_soon(loop: asyncio.AbstractEventLoop, action: Callable[[], Any]) -> None:
    """The collector may call this in any thread, and after the loop has closed."""
    if not loop.is_closed():
        loop.call_soon_threadsafe(action)
