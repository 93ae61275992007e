"""Reads from Redis. The records wanted in one turn of the event loop go in one call."""

from __future__ import annotations

from typing import Final

from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink, Unavailable
from edged.cache.redis.pipeline import Replies
from edged.fibers import after_this_batch
from edged.tasks import Tasks
from edged_compiled import Int

_MOST_IN_A_CALL: Final = 128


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
