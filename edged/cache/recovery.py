"""Rebuilds the index from Redis at start, and afterwards brings Redis back into line with the index."""

import asyncio
import contextlib
import math
import re
from collections.abc import AsyncIterator
from typing import Any, Final

from edged import clock
from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry
from edged.cache.memory_limit import MemoryLimit
from edged.cache.purge.journal import CLOCK_SLACK, LAST_GENERATION
from edged.cache.record import Corrupt, Record, decode_record, has_key, record_length
from edged.cache.redis.layout import SOFT, KeyLayout, KeyName
from edged.cache.redis.link import Unavailable
from edged.cache.redis.writer import RedisWriter
from edged.http import cacheability
from edged.http.messages import unpack_head
from edged.tasks import Pacer, ahead, paced
from edged_compiled import COMPILED, Int, Pointer
from policies import Removal

_SCAN_STEP = 1024
_AT_ONCE: Final = 32
_ROUNDS = 255
"""An entry has a byte for the number of its last."""
_USUAL_RECORD: Final = 1536
_LARGEST_BODY: Final = 1 << 40
_LAST_USABLE: Int = LAST_GENERATION // 2
_CLOCK_SLACK: float = CLOCK_SLACK
_SWEEP_SECONDS = 300.0
# Longer than a snapshot interval or a replica's lag: Redis rarely goes back this far.
_SETTLED_SECONDS = 3600.0
_WITNESS_SECONDS = 366 * 86400
_FLUSH_SECONDS = 10.0
_COLON: Final = 0x3A
_CROWDED_SECONDS = 0.01
_VARNISH_TAGS = re.compile(rb"\n(?i:%b):" % b"|".join(cacheability.VARNISH_TAGS))
_PAIRS = {(name[-2] & 31) << 5 | name[-1] & 31 for name in cacheability.VARNISH_TAGS}
_VARNISH_ENDINGS: bytes = bytes([pair in _PAIRS for pair in range(1024)])
"""By the last two letters of a header's name."""


class Recovery:
    """Compares Redis with the index: at start, after each outage, and now and then."""

    def __init__(self, engine: Engine) -> None:
        self.first_load = asyncio.Event()
        self.memory_limit = MemoryLimit(engine)
        self._engine = engine
        self._link = engine.store.link
        self._layout: KeyLayout = engine.store.layout
        self._writer: RedisWriter = engine.store.writer
        self._started: Int = engine.journal.next_generation()
        self._calm_since, self._witnessed = clock.now(), 0
        self._missed_a_purge = False
        self._round: Int = 0
        self._finished_round = -1
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._link.on_change.append(self._wanted.set)

    @property
    def in_step(self) -> bool:
        """Redis holds what the index says, and no more."""
        reconciled = self._finished_round == self._round and not self._wanted.is_set()
        pending = any(watcher.writes_pending() for watcher in self._engine.watchers)
        return reconciled and self._link.up and self._writer.idle and not pending

    async def run(self) -> None:
        """Runs until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.memory_limit.run())
            tasks.create_task(self._keep_in_step())

    async def _keep_in_step(self) -> None:
        journal = self._engine.journal
        try:
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_SWEEP_SECONDS):
                        await self._wanted.wait()
                journal.mark()
                with contextlib.suppress(Unavailable):
                    if self._wanted.is_set():
                        self._wanted.clear()
                        self._calm_since, self._witnessed = clock.now(), 0
                        await self._reconcile()
                    else:
                        await self._remove_expired()
                        await self._settle_purges()
        finally:
            journal.mark()

    async def _settle_purges(self) -> None:
        """After each long calm, check Redis and leave a witness there. Drop the purges of the calm before."""
        journal = self._engine.journal
        if clock.now() - self._calm_since < _SETTLED_SECONDS or not self._link.up:
            return
        self._calm_since, generation = clock.now(), journal.next_generation()
        witnessed, self._witnessed = self._witnessed, 0
        if not journal.holds_older_than(generation):
            return
        await self._writer.flushed(_FLUSH_SECONDS)
        await self._reconcile()
        if self._missed_a_purge or self._wanted.is_set():
            return
        (result,) = await self._link.batch(
            [("SET", self._layout.witness, generation, "EX", _WITNESS_SECONDS)]
        )
        if not isinstance(result, Exception):
            self._witnessed = generation
            journal.settle(witnessed)

    async def _check_witness(self) -> None:
        journal = self._engine.journal
        if journal.settled:
            (witness,) = await self._link.get_many([self._layout.witness])
            if witness is None or not re.fullmatch(rb"\d{1,19}", witness) or int(witness) < journal.settled:
                journal.unsettle()

    async def _remove_expired(self) -> None:
        engine, pacer, now = self._engine, Pacer(), clock.now()
        for entry in engine.objects:
            if entry.keep_until < now:
                engine.remove(entry.key, Removal.EXPIRED)
            if pacer.due():
                await pacer.rest()

    async def _reconcile(self) -> None:
        engine = self._engine
        self._round = self._round % _ROUNDS + 1
        self._finished_round = -1
        self._missed_a_purge = False
        began: Int = engine.journal.next_generation()
        await self._check_witness()
        chunks: list[tuple[bytes, KeyName]] = []
        if not engine.loaded:
            engine.index.urls.begin_loading()
        # Redis works on the next batches while this process takes in the last.
        async with (
            contextlib.aclosing(ahead(self._link.scan(self._layout.pattern, _SCAN_STEP))) as pages,
            contextlib.aclosing(ahead(self._read(pages, chunks))) as batches,
        ):
            async for keys, starts, marks in batches:
                await self._check_records(keys, starts, marks)
        engine.loaded = True
        engine.policy_ran()
        self.first_load.set()
        await paced(engine.index.urls.end_loading())

        pacer = Pacer()
        for raw, name in chunks:
            held = engine.objects.entry(name.key)
            needed = held is not None and (held.soft_purged if name.soft else held.chunks == name.chunks)
            elsewhere = any(watcher.chunks_held(name.chunks) for watcher in engine.watchers)
            if not (needed or elsewhere or engine.store.in_use(name.chunks)):
                self._writer.unlink([raw])
            if pacer.due():
                await pacer.rest()
        entry: IndexEntry
        seen: Int
        for seen, entry in enumerate(engine.objects):
            if not self._link.up or self._wanted.is_set():
                return
            if entry.generation < began and entry.confirmed_in != self._round:
                self._write_again(entry)
                while self._writer.crowded and entry.key in self._writer.unwritten:
                    await asyncio.sleep(_CROWDED_SECONDS)
            if seen & 7 == 0 and pacer.due():
                await pacer.rest()
        self._finished_round = self._round

    async def _read(
        self, pages: AsyncIterator[list[bytes]], others: list[tuple[bytes, KeyName]]
    ) -> AsyncIterator[tuple[list[int], list[Any], list[bytes | None]]]:
        """For each page, its records' keys, first bytes and soft marks. Other names are added to `others`."""
        name: bytes
        small = False
        """No value of the last page was long. Pages are random, so this one's can be read whole."""
        async for page in pages:
            keys: list[int] = []
            names: list[bytes] = []
            for name in page:
                key: Int = self._layout.key_of_record(name)
                if key >= 0:
                    keys.append(key)
                    names.append(name)
                elif (parsed := self._layout.parse(name)) is not None:
                    others.append((name, parsed))
            if not keys:
                continue
            soft = [name + SOFT for name in names]
            starts: list[Any]
            if small:
                values = await self._link.get_many(names + soft)
                starts, marks = values[: len(keys)], values[len(keys) :]
            else:
                starts, marks = await self._link.starts_and_values(names, _USUAL_RECORD, soft)
            small = len(keys) > _SCAN_STEP // 2 and not [each for each in starts if not _is_short(each)]
            yield keys, starts, marks

    async def _check_records(self, keys: list[int], starts: list[Any], marks: list[bytes | None]) -> None:
        pacer = Pacer()
        place: Int
        for place in range(len(keys)):
            value = starts[place]
            if isinstance(value, bytes) and len(value) == _USUAL_RECORD < record_length(value):
                name = self._layout.record(keys[place])
                (starts[place],) = await self._link.starts([name], record_length(value))
        for place in range(0, len(keys), _AT_ONCE):
            self._check_some(keys[place : place + _AT_ONCE], starts[place : place + _AT_ONCE], marks, place)
            if pacer.due():
                await pacer.rest()

    def _check_some(self, keys: list[int], starts: list[Any], marks: list[bytes | None], first: Int) -> None:
        """One step at a time for all, so that its code stays in the processor's caches."""
        records = [_record_in(value) for value in starts]
        loading: bool = not self._engine.loaded
        place: Int
        adoptable = [
            loading and record is not None and has_key(record, keys[place])
            for place, record in enumerate(records)
        ]
        for place in range(len(keys)):
            self._check_record(keys[place], records[place], marks[first + place], adoptable[place])

    def _check_record(self, key: int, record: Record | None, mark: bytes | None, adoptable: bool) -> None:
        engine: Engine = self._engine
        entry: IndexEntry | None = engine.objects.entry(key)
        if entry is None and record is not None and adoptable and not self._writer.waiting(key):
            entry = self._adopt(key, record, mark)
        if entry is not None and record is not None and record.generation == entry.generation:
            entry.confirmed_in = self._round
            if entry.soft_purged and mark is None:
                self._missed_a_purge = True
                engine.expire(entry, entry.item.expires)
        else:
            waiting = self._writer.waiting(key) or (entry is not None and entry.writer)
            if record is not None and not self._missed_a_purge and not waiting:
                self._missed_a_purge = engine.journal.verdict(record, record.generation) is not None
            if entry is None:
                self._writer.delete(key)

    def _adopt(self, key: int, record: Record, soft_mark: bytes | None) -> IndexEntry | None:
        engine: Engine = self._engine
        now: float = clock.now()
        generation: Int = record.generation
        fetched_at: float = record.fetched_at
        keep_until: float = record.keep_until
        last_doubt: Int = engine.journal.last_doubt
        doubted: bool = min(generation, self._started) < last_doubt
        if doubted or generation > self._started:
            engine.journal.saw_generation(generation)
        purge = engine.journal.verdict(record, self._started) if doubted else None
        # A record from the future means that the clock was set back, and then its age is unknown.
        usable: bool = fetched_at < now + _CLOCK_SLACK and now < keep_until
        if (
            not usable
            or (purge is not None and not purge.soft)
            or (doubted and engine.journal.disowns(record))
        ):
            return None
        entry: IndexEntry | None = engine.restore(record, key, now)
        if entry is not None and (purge is not None or soft_mark is not None):
            engine.expire(entry, min(_soft_purged_at(soft_mark, record, now), now))
        return entry

    def _write_again(self, entry: IndexEntry) -> None:
        engine = self._engine
        if not (engine.store.write_again(entry) or any(each.write_again(entry) for each in engine.watchers)):
            engine.remove(entry.key, Removal.LOST)
        elif entry.soft_purged:
            engine.expire(entry, entry.item.expires)


def _is_short(value: object) -> bool:
    return isinstance(value, bytes) and len(value) < _USUAL_RECORD


def _record_in(value: object) -> Record | None:
    """A record that the index cannot take would stop every start, so a right checksum is not enough."""
    if not isinstance(value, bytes):
        return None
    try:
        record = decode_record(value)[0]
        chunks: Int = record.chunks
        generation: Int = record.generation
        size: Int = record.size
    except (Corrupt, OverflowError):
        return None
    born: float = record.born
    lifetime: float = record.freshness.lifetime
    fetched_at: float = record.fetched_at
    keep_until: float = record.keep_until
    sound: bool = (
        0 <= chunks <= generation < _LAST_USABLE
        and 0 <= size <= _LARGEST_BODY
        and abs(born + lifetime + fetched_at + keep_until) < math.inf
        and record.digest >= 0
        and (not record.tags or len(set(record.tags)) == len(record.tags))
    )
    if not sound:
        return None
    # Earlier releases stored these headers without taking their tags.
    if _may_have_varnish_tags(record.head) and _VARNISH_TAGS.search(record.head):
        with contextlib.suppress(ValueError):
            record.tags = cacheability.tags(unpack_head(record.status, record.head).headers())
    return record


def _may_have_varnish_tags(head: bytes) -> bool:
    """Compiled, this is several times quicker than the search."""
    if not COMPILED:
        return True
    byte: Pointer = head
    endings: Pointer = _VARNISH_ENDINGS
    place: Int
    for place in range(2, len(head)):
        if byte[place] == _COLON and endings[(byte[place - 2] & 31) << 5 | byte[place - 1] & 31]:
            return True
    return False


def _soft_purged_at(mark: bytes | None, record: Record, now: float) -> float:
    """A mark has no checksum, so one that seems not to apply still costs a revalidation."""
    if mark is None:
        return math.inf
    with contextlib.suppress(ValueError):
        generation, when = mark.split()
        if int(generation) == record.generation and record.born <= float(when) <= now:
            return float(when)
    return now
