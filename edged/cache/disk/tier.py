"""Large bodies as files. Their records stay in Redis."""

from __future__ import annotations

import asyncio
import time
import weakref
from collections.abc import AsyncGenerator, Callable

from edged import failures
from edged.cache.disk.files import BLOCK, BodyFile, DiskLayout, Draft
from edged.cache.disk.threads import DiskThreads
from edged.cache.entry import IndexEntry
from edged.cache.frames import Corrupt
from edged.cache.redis.writer import StoreWatcher
from edged.cache.spool import Spool
from edged.cache.stored import BodyError, FileBody, Piece, StoredResponse
from edged.cache.tier import Tier
from policies.recent import Recent

_CHECKED_AT_ONCE = 16
"""Blocks. A file of no more is checked before its response begins."""
_CHECK_HOLDS_SECONDS = 30.0
"""For so long a block that was read is taken to be sound, and in the page cache, where sendfile finds it."""
_MOST_REMEMBERED = 4096
_OPEN_SECONDS = 2.0
"""For so long a file serves later requests too. Even NFS answers `fstat` from memory for longer than that."""
_MOST_KEPT_OPEN = 256
_SLOWEST = 4 * BLOCK
"""Bytes a second. Work on a whole file gets time in proportion."""


class _Checks:
    """When each run of `_CHECKED_AT_ONCE` blocks of one file was last checked."""

    def __init__(self, version: tuple[int, int]) -> None:
        self.version = version
        self.whole = False
        self.times: dict[int, float] = {}

    def hold(self, run: int) -> bool:
        return run in self.times and time.monotonic() - self.times[run] < _CHECK_HOLDS_SECONDS


class DiskBody(FileBody):
    """One file, open for one response."""

    def __init__(
        self, file: BodyFile, checks: _Checks, entry: IndexEntry, threads: DiskThreads, watcher: StoreWatcher
    ) -> None:
        self.descriptor = file.descriptor
        self._file = file
        self._checks = checks
        self._entry = entry
        self._threads = threads
        self._watcher = watcher
        weakref.finalize(self, threads.later, file.close).atexit = False

    def unchanged(self) -> bool:
        return self._file.unchanged()

    async def ready(self, start: int) -> int:
        run = start // BLOCK // _CHECKED_AT_ONCE
        blocks = range(
            run * _CHECKED_AT_ONCE, min((run + 1) * _CHECKED_AT_ONCE, -(-self._file.size // BLOCK))
        )
        if not self._checks.hold(run):
            await self._read(blocks)
            self._checks.times[run] = time.monotonic()
        return min(blocks.stop * BLOCK, self._file.size)

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        stop = self._file.size if stop is None else stop
        for number in range(start // BLOCK, -(-stop // BLOCK)):
            block, base = memoryview(await self._read(range(number, number + 1))), number * BLOCK
            for position in range(max(start, base), min(stop, base + BLOCK), BLOCK // 4):
                yield block[position - base : min(stop, position + BLOCK // 4) - base]

    async def _read(self, blocks: range) -> bytes:
        """Checks them all, and returns the last."""
        try:
            return await self._threads.run(self._last_of, blocks, extra=len(blocks) * BLOCK / _SLOWEST)
        except (OSError, Corrupt) as error:
            _lose(self._entry, error, self._watcher)
            raise BodyError(f"a file on the disk cannot be read: {error}") from None

    def _last_of(self, blocks: range) -> bytes:
        """As a method, it keeps the file open while a thread is in it."""
        data = b""
        for number in blocks:
            data = self._file.block(number)
        return data


def _lose(entry: IndexEntry, error: Exception, watcher: StoreWatcher) -> None:
    """A disk that is only slow may still have the body."""
    if isinstance(error, TimeoutError):
        failures.report("disk", failures.Failure(str(error)), "the response comes from the origin")
    elif not entry.removed:
        watcher.lost(entry.key, entry.generation)
        failures.report(
            "disk", failures.Failure(f"a stored body is lost: {error}"), "it will be fetched again"
        )


class DiskTier(Tier):
    """One process's reads and writes of the node's files."""

    def __init__(self, layout: DiskLayout, threads: DiskThreads, watcher: StoreWatcher) -> None:
        self.layout = layout
        self.threads = threads
        self._watcher = watcher
        self._checks: Recent[_Checks] = Recent(_MOST_REMEMBERED)
        self._turns = asyncio.Semaphore(4)
        self._kept_open: dict[int, StoredResponse] = {}
        """By generation."""

    async def open(self, entry: IndexEntry) -> DiskBody | None:
        try:
            file = await self.threads.run(
                BodyFile, self.layout.path(entry.key, entry.chunks), entry.chunks, entry.length
            )
        except (OSError, Corrupt) as error:
            _lose(entry, error, self._watcher)
            return None
        checks = self._checks.get(entry.chunks)
        if checks is None or checks.version != file.version:
            checks = _Checks(file.version)
        self._checks.set(entry.chunks, checks)
        body = DiskBody(file, checks, entry, self.threads, self._watcher)
        try:
            position = await body.ready(0)
            # Something has written to the file, so find any damage while it can still be a clean miss.
            while file.touched and not checks.whole and position < entry.length:
                position = await body.ready(position)
        except BodyError:
            return None
        checks.whole |= file.touched
        return body

    def keep_open(self, entry: IndexEntry, response: StoredResponse) -> None:
        """Its body has just come from `open`."""
        if len(self._kept_open) < _MOST_KEPT_OPEN and entry.generation not in self._kept_open:
            self._kept_open[entry.generation] = response
            asyncio.get_running_loop().call_later(_OPEN_SECONDS, self._kept_open.pop, entry.generation)

    def still_open(self, entry: IndexEntry) -> StoredResponse | None:
        response = self._kept_open.get(entry.generation)
        if response is None or not isinstance(response.file, DiskBody) or self.threads.stalled:
            return None
        return response if response.file.unchanged() else None

    async def write(self, key: int, response: StoredResponse, wanted: Callable[[], bool]) -> bool:
        record, body = response.record, response.body
        extra = record.size / _SLOWEST
        try:
            async with self._turns:
                if not wanted():
                    return False
                draft = await body.as_draft() if isinstance(body, Spool) else None
                if draft is not None:
                    await self.threads.run(
                        self.layout.keep, draft, key, record.chunks, record.size, extra=extra
                    )
                else:
                    await self.threads.run(
                        self._write, key, record.chunks, await response.whole(), extra=extra
                    )
        except (OSError, BodyError) as error:
            failures.report(
                "disk", failures.Failure(f"cannot write to the disk: {error}"), "that response is not stored"
            )
            return False
        return True

    def _write(self, key: int, chunks: int, body: bytes) -> None:
        draft = Draft(self.layout.drafts)
        try:
            draft.write(body, 0)
            self.layout.keep(draft, key, chunks, len(body))
        finally:
            draft.close()

    def delete(self, key: int, chunks: int, size: int) -> None:
        """Those who have the file open go on reading it. If this fails, the next sweep tries again."""
        self.threads.later(self.layout.delete, key, chunks)
