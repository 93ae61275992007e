"""Writes to Redis, behind the requests that caused them.

The index in memory is the truth, and this brings Redis into line with it. A body's chunks are written before
its record. While Redis is down nothing is queued: the engine reconciles when it is back.
"""

import asyncio
import functools
import itertools
import time
from typing import Final

from redis.exceptions import OutOfMemoryError

from edged import clock
from edged.cache.record import CHUNK_SIZE, encode
from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink, Unavailable
from edged.cache.stored import StoredResponse
from edged.cache.tier import Tier
from edged.stats import Stats
from edged.tasks import Tasks
from edged_compiled import Int

_MOST_IN_A_BATCH: Final = 128
_MOST_DELETED: Final = 1024
"""In one command. It must outrun a purge, whose backlog would be a table that is resized whole."""
_BATCH_BYTES: Final = 1024 * 1024
_MOST_BACKLOG: Final = 64 * 1024 * 1024
_LONGEST_HOLD_UP: Final = 0.25
_GATHER_SECONDS: Final = 0.05
"""How long a batch waits to fill, unless something waits for it."""
# Keys outlive their index entry a little, so that a download which began in time can end.
_EXPIRY_MARGIN: Final = 3600


def time_to_live(keep_until: float, now: float) -> int:
    return int(max(0.0, keep_until - now)) + _EXPIRY_MARGIN


def _weight(response: StoredResponse) -> Int:
    """The memory that a waiting write holds."""
    return len(response.record.head) + (response.length if response.in_memory() else CHUNK_SIZE)


class StoreWatcher:
    """Is told what becomes of the content of entries, each named by its key and generation."""

    def written(self, key: int, generation: int) -> None:
        """Redis has it."""

    def lost(self, key: int, generation: int) -> None:
        """Redis refused it, or should have it and has not."""

    def out_of_memory(self) -> None:
        """Redis refused a write for lack of memory."""


class RedisWriter:
    """Queues one process's writes and deletions, and sends them in batches."""

    def __init__(self, link: RedisLink, layout: KeyLayout, stats: Stats, watcher: StoreWatcher) -> None:
        self.unwritten: dict[int, StoredResponse] = {}
        self.uploading: set[int] = set()
        """The `chunks` of the bodies being written."""
        self._gathering: asyncio.Future[None] | None = None
        self._waiters: Int = 0
        self._watcher = watcher
        self._link = link
        self._layout = layout
        self._stats = stats
        self._dirty: dict[int, None] = {}
        self._commands: list[tuple[object, ...]] = []
        self._sending: list[tuple[int, int, StoredResponse]] = []
        """Each record in the batch that is on its way: its command's place, its key, and its response."""
        self._backlog: Int = 0
        self._flusher: asyncio.Task[None] | None = None
        self._tasks = Tasks()
        link.on_change.append(self._discard_all)

    def put(self, key: int, response: StoredResponse, tier: Tier | None) -> None:
        """A large body is first written to `tier`. With none, it is there already, or on its way."""
        if not self._link.up:
            return
        self.delete(key)
        if self._backlog > _MOST_BACKLOG:
            self._stats.events["redis_write_errors"] += 1
            return
        self.unwritten[key] = response
        self._backlog += _weight(response)
        if tier is not None and response.record.chunks:
            self.uploading.add(response.record.chunks)
            self._tasks.spawn(self._upload(key, response, tier))

    def delete(self, key: int) -> None:
        if self._link.up:
            self._settle(key)
            self._dirty[key] = None
            self._wake()

    def cancel(self, key: int) -> None:
        """Another process writes the key now, so whatever is queued for it is dropped."""
        self._settle(key)
        self._dirty.pop(key, None)

    def withdraw(self, key: int) -> None:
        """As `cancel`, and undoes a write that is on its way.

        A needless deletion could arrive after another process has written the key anew.
        """
        if [each for each in self._sending if each[1] == key]:
            self.delete(key)
        else:
            self.cancel(key)

    def unlink(self, names: list[bytes]) -> None:
        for group in self._link.groups(names):
            self._queue("UNLINK", *group)

    def mark_soft(self, key: int, generation: int, when: float, keep_until: float) -> None:
        self._queue(
            "SET",
            self._layout.soft(key),
            f"{generation} {when}",
            "EX",
            time_to_live(keep_until, clock.now()),
        )

    @property
    def idle(self) -> bool:
        return self._flusher is None and not self.uploading

    @property
    def crowded(self) -> bool:
        """Writes that can wait should, so that no others are dropped."""
        return self._backlog > _MOST_BACKLOG // 2

    async def room(self) -> None:
        """Waits a little while it is crowded, which slows a fetch whose body would otherwise be dropped."""
        deadline: float = time.monotonic() + _LONGEST_HOLD_UP
        while self.crowded and time.monotonic() < deadline:
            await asyncio.sleep(0.005)

    def waiting(self, key: int) -> bool:
        return key in self._dirty or key in self.unwritten

    async def flushed(self, timeout: float) -> None:
        """Wait until the queue is empty, large bodies aside. Under steady writing that takes the timeout."""
        if self._flusher is not None:
            self._waiters += 1
            self._stop_gathering()
            try:
                await asyncio.wait([self._flusher], timeout=timeout)
            finally:
                self._waiters -= 1

    async def close(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while self._tasks and (left := deadline - time.monotonic()) > 0:
            await self._tasks.wait(left)
        await self._tasks.close()

    def _queue(self, *command: object) -> None:
        if self._link.up:
            self._commands.append(command)
            self._wake()

    def _wake(self) -> None:
        if self._flusher is None:
            self._flusher = self._tasks.spawn(self._flush())
        elif self._batch_is_full():
            self._stop_gathering()

    def _batch_is_full(self) -> bool:
        return len(self._dirty) + len(self._commands) >= _MOST_IN_A_BATCH

    def _stop_gathering(self) -> None:
        gathering, self._gathering = self._gathering, None
        if gathering is not None and not gathering.done():
            gathering.set_result(None)

    async def _gather(self) -> None:
        loop = asyncio.get_running_loop()
        self._gathering = gathering = loop.create_future()
        timer = loop.call_later(_GATHER_SECONDS, self._stop_gathering)
        try:
            await gathering
        finally:
            timer.cancel()

    def _settle(self, key: int) -> None:
        if (response := self.unwritten.pop(key, None)) is not None:
            self._backlog -= _weight(response)

    def _discard_all(self) -> None:
        self.unwritten.clear()
        self._dirty.clear()
        self._commands.clear()
        self._backlog = 0

    async def _flush(self) -> None:
        try:
            while self._dirty or self._commands:
                if not (self._waiters or self._batch_is_full()):
                    await self._gather()
                await self._send_batch()
        except Unavailable:
            pass
        finally:
            self._flusher = None

    async def _send_batch(self) -> None:
        layout: KeyLayout = self._layout
        commands: list[tuple[object, ...]] = self._commands[:_MOST_IN_A_BATCH]
        del self._commands[:_MOST_IN_A_BATCH]
        written: list[tuple[int, int, StoredResponse]] = []
        deleted: list[bytes] = []
        size: Int = 0
        now: float = clock.now()
        response: StoredResponse | None
        most: Int = _MOST_IN_A_BATCH if self._link.clustered else _MOST_DELETED
        for key in list(itertools.islice(self._dirty, most)):
            del self._dirty[key]
            response = self.unwritten.get(key)
            if response is None or (self.uploading and response.record.chunks in self.uploading):
                deleted.append(layout.record(key))
                continue
            record, seconds = response.record, time_to_live(response.record.keep_until, now)
            if record.chunks and not record.on_disk:
                commands += [
                    ("EXPIRE", name, seconds) for name in layout.all_chunks(key, record.chunks, record.size)
                ]
            value: bytes = encode(
                record, response.body if isinstance(response.body, bytes) and not record.chunks else b""
            )
            written.append((len(commands), key, response))
            commands.append(("SET", layout.record(key), value, b"EX", b"%d" % seconds))
            size += len(value)
            if size > _BATCH_BYTES or len(written) == _MOST_IN_A_BATCH:
                break
        if deleted:
            commands += [("UNLINK", *group) for group in self._link.groups(deleted)]
        self._sending = written
        try:
            results = await self._link.batch(commands)
        finally:
            self._sending = []
        self.check(results)
        for index, key, response in written:
            if self.unwritten.get(key) is response:
                self._settle(key)
                if isinstance(results[index], Exception):
                    self._refuse(key, response)
                else:
                    self._watcher.written(key, response.record.generation)

    async def _upload(self, key: int, response: StoredResponse, tier: Tier) -> None:
        record, whole = response.record, False
        try:
            whole = await tier.write(key, response, functools.partial(self._is_wanted, key, record.chunks))
        finally:
            self.uploading.discard(record.chunks)
            latest = self._still_wanted(key, record.chunks)
            if whole and latest is not None:
                self._dirty[key] = None
                self._wake()
            else:
                tier.delete(key, record.chunks, record.size)
                if latest is not None:
                    self._refuse(key, latest)

    def _is_wanted(self, key: int, chunks: int) -> bool:
        return self._still_wanted(key, chunks) is not None

    def _still_wanted(self, key: int, chunks: int) -> StoredResponse | None:
        latest: StoredResponse | None = self.unwritten.get(key)
        return latest if latest is not None and latest.record.chunks == chunks else None

    def _refuse(self, key: int, response: StoredResponse) -> None:
        self.delete(key)
        self._watcher.lost(key, response.record.generation)

    def check(self, results: list[object]) -> bool:
        """A full Redis still serves what it has. Any other error means that writes are not arriving."""
        errors = [result for result in results if isinstance(result, Exception)]
        self._stats.events["redis_write_errors"] += len(errors)
        for error in errors:
            if not isinstance(error, OutOfMemoryError):
                self._link.fail(str(error))
                raise Unavailable(str(error))
        if errors:
            self._watcher.out_of_memory()
        return not errors
