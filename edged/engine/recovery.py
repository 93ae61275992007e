"""Rebuilds the index from Redis at start, and afterwards brings Redis back into line with the index."""

import asyncio
import contextlib
import math

from edged import clock
from edged.engine.engine import Engine
from edged.engine.index import Entry
from edged.store.copy import Copy
from edged.store.layout import Name
from edged.store.link import Unavailable
from edged.store.record import Corrupt, Record, decode_record, record_length
from edged.tasks import Pacer
from policies import Item, Removal

_SCAN_STEP = 128
_USUAL_RECORD = 1536
_SWEEP_SECONDS = 300.0
# Longer than a snapshot interval or a replica's lag: Redis will not go back this far.
_SETTLED_SECONDS = 3600.0
_CLOCK_SLACK = 5.0


class Recovery:
    def __init__(self, engine: Engine) -> None:
        self.first_load = asyncio.Event()
        self._engine = engine
        self._link = engine.content.link
        self._layout = engine.content.layout
        self._writer = engine.content.writer
        self._started = engine.journal.next_generation()
        self._round = 0
        self._finished_round = -1
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._link.on_change.append(self._wanted.set)

    @property
    def in_step(self) -> bool:
        """Redis holds what the index says, and no more."""
        reconciled = self._finished_round == self._round and not self._wanted.is_set()
        return reconciled and self._link.up and self._writer.idle

    async def run(self) -> None:
        """Runs until cancelled."""
        journal, reconciled_at = self._engine.journal, clock.now()
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wanted.wait(), _SWEEP_SECONDS)
            settled = int((clock.now() - _SETTLED_SECONDS) * 1e6)
            overdue = clock.now() - reconciled_at > _SETTLED_SECONDS and journal.holds_older_than(settled)
            if not (self._wanted.is_set() or overdue):
                await self._remove_expired()
                continue
            self._wanted.clear()
            with contextlib.suppress(Unavailable):
                await self._reconcile()
                reconciled_at = clock.now()
                # After a mere outage, Redis's last snapshot may still be the one from before it.
                if overdue and not self._wanted.is_set():
                    journal.settle(settled)

    async def _remove_expired(self) -> None:
        engine, pacer, now = self._engine, Pacer(), clock.now()
        for item in engine.cache:
            if item.value is not None and item.value.keep_until < now:
                engine.remove(item.key, Removal.EXPIRED)
            if pacer.due():
                await pacer.rest()

    async def _reconcile(self) -> None:
        engine = self._engine
        self._round += 1
        began = engine.journal.next_generation()
        chunks: list[tuple[bytes, Name]] = []
        async for found in self._link.scan(self._layout.pattern, _SCAN_STEP):
            batch = [(raw, name) for raw in found if (name := self._layout.parse(raw)) is not None]
            await self._check_records([name.key for _, name in batch if not (name.soft or name.chunks)])
            chunks += [pair for pair in batch if pair[1].soft or pair[1].chunks]
        engine.loaded = True
        self.first_load.set()

        pacer = Pacer()
        for raw, name in chunks:
            item = engine.cache.get(name.key)
            needed = item is not None and (
                item.value.soft_purged if name.soft else item.value.chunks == name.chunks
            )
            if not (needed or engine.content.in_use(name.chunks)):
                self._writer.unlink(raw)
            if pacer.due():
                await pacer.rest()
        for item in engine.cache:
            entry: Entry | None = item.value
            if not self._link.up or self._wanted.is_set():
                return
            if entry is not None and entry.generation < began and entry.confirmed_in != self._round:
                self._write_again(item, entry)
            if pacer.due():
                await pacer.rest()
        self._finished_round = self._round

    async def _check_records(self, keys: list[int]) -> None:
        engine, layout = self._engine, self._layout
        starts = await self._link.batch(
            [("GETRANGE", layout.record(key), 0, _USUAL_RECORD - 1) for key in keys]
        )
        marks = await self._link.get_many([layout.soft(key) for key in keys]) if keys else []
        pacer = Pacer()
        for key, value, mark in zip(keys, starts, marks, strict=True):
            if isinstance(value, bytes) and (length := record_length(value)) > len(value) == _USUAL_RECORD:
                (value,) = await self._link.batch([("GETRANGE", layout.record(key), 0, length - 1)])
            try:
                record = decode_record(value)[0] if isinstance(value, bytes) else None
            except Corrupt:
                record = None
            item = engine.cache.get(key)
            if item is None and record is not None and not engine.loaded and not self._writer.waiting(key):
                item = self._adopt(key, record, mark)
            if item is None:
                self._writer.delete(key)
            elif record is not None and record.generation == item.value.generation:
                item.value.confirmed_in = self._round
                if item.value.soft_purged:
                    engine.expire(item, item.expires)
            if pacer.due():
                await pacer.rest()

    def _adopt(self, key: int, record: Record, soft_mark: bytes | None) -> Item | None:
        engine, now = self._engine, clock.now()
        engine.journal.saw_generation(record.generation)
        purge = engine.journal.verdict(record, self._started)
        # A record from the future means that the clock was set back, and then its age is unknown.
        usable = record.fetched_at < now + _CLOCK_SLACK and now < record.keep_until and record.key == key
        item = engine.restore(record, key) if usable and (purge is None or purge.soft) else None
        stale_from = min(_soft_purged_at(soft_mark, record.generation), now if purge else math.inf)
        if item is not None and stale_from < math.inf:
            engine.expire(item, min(stale_from, now))
        return item

    def _write_again(self, item: Item, entry: Entry) -> None:
        engine = self._engine
        if item.key in self._writer.unwritten:
            return
        if (hot := engine.hot.get(item.key)) is None:
            engine.remove(item.key, Removal.LOST)
            return
        self._writer.put(item.key, Copy(hot.record, hot.body, hot.record.size), with_chunks=True)
        if entry.soft_purged:
            engine.expire(item, item.expires)


def _soft_purged_at(mark: bytes | None, generation: int) -> float:
    try:
        marked, when = (mark or b"0 inf").split()
        return float(when) if int(marked) == generation else math.inf
    except ValueError:
        return 0.0
