"""A body on its way from the origin, which many clients read at their own pace.

The start and the latest bytes are held in memory, and the rest in a file, so no reader holds up the origin or
another reader. If the body outgrows its space, further bytes only pass through the window of latest bytes, at
the pace of the slowest reader, who is cut off if that keeps another waiting for long.
"""

import asyncio
import os
from collections.abc import AsyncGenerator
from pathlib import Path

import xxhash

from edged import failures
from edged.cache.disk.files import DiskLayout, Draft
from edged.cache.disk.threads import DiskThreads
from edged.cache.hot import largest_hot
from edged.cache.record import CHUNK_SIZE
from edged.cache.stored import BodyError
from edged.fibers import Signal
from edged.http.outcomes import Reason
from edged_compiled import Int

_WINDOW = 4 * CHUNK_SIZE
_LEAST_SPACE = 1 << 30
_LONGEST_HOLD_UP = 3.0


class SpoolSpace:
    """The disk space that one process's spools share, and the limits on a body."""

    def __init__(self, directory: Path, disk: Path | None = None) -> None:
        """With a disk tier the files are made there, so that storing one is only renaming it."""
        self.directory = directory if disk is None else DiskLayout(disk).drafts
        self.threads = DiskThreads()
        self.keeps_files: bool = disk is not None
        self.used: Int = 0
        self.limit: Int = 0
        self.largest: Int = 0
        self.largest_in_memory: Int = 0
        self.largest_sliced: Int = 0
        """Up to this size, a GET of a larger body than `largest` is answered from slices."""

    def configure(self, largest: Int, hot_tier: Int, largest_sliced: Int = 0) -> None:
        self.largest_sliced = largest_sliced
        self.largest, self.limit = largest, max(_LEAST_SPACE, 4 * largest)
        self.largest_in_memory = max(CHUNK_SIZE, largest_hot(hot_tier))


class _File:
    """Each byte is at its place in the body. The file goes with the last reference to this."""

    def __init__(self, space: SpoolSpace, draft: Draft) -> None:
        self.draft = draft
        self.size = 0
        self._space = space

    def write(self, data: bytes, position: int) -> None:
        self.draft.write(data, position)

    def read(self, count: int, position: int) -> bytes:
        return os.pread(self.draft.descriptor, count, position)

    def __del__(self) -> None:
        self._space.used -= self.size
        self._space.threads.later(self.draft.close)


def _new_file(space: SpoolSpace) -> _File:
    draft = Draft(space.directory)
    if not space.keeps_files:
        draft.forget_name()
    return _File(space, draft)


class Spool:
    """One fiber calls `append` and then `finish` or `fail`. The file goes when the last reference does."""

    def __init__(self, space: SpoolSpace) -> None:
        self.size: Int = 0
        self.overflowed: Reason | None = None
        self.done = False
        self._space = space
        self._largest: Int = space.largest
        self._hash = xxhash.xxh3_64()
        self._memory = b""
        self._file: _File | None = None
        self._window = bytearray()
        """The latest bytes, which are not in the file."""
        self.failure: str | None = None
        self._positions: dict[object, int] = {}
        self._grew = Signal()
        self._moved = asyncio.Event()

    def digest(self) -> int:
        return self._hash.intdigest()

    def append(self, data: bytes) -> None:
        if self.overflowed is None and self.size + len(data) > self._largest:
            self.overflowed = Reason.TOO_LARGE
        if self.size == len(self._memory) and self.size + len(data) <= CHUNK_SIZE:
            self._memory += data
        else:
            self._window += data
        self._hash.update(data)
        self.size += len(data)

    def is_crowded(self) -> bool:
        """Then `make_way` comes before the next `append`."""
        return len(self._window) >= _WINDOW

    async def as_draft(self) -> Draft | None:
        """The whole body's file, if it has one. Raises OSError."""
        if self._file is None or self._file.draft.path is None:
            return None
        await self._write_window()
        await self._space.threads.run(self._file.write, self._memory, 0)
        return self._file.draft

    async def _write_window(self) -> None:
        space: SpoolSpace = self._space
        data: bytes = bytes(self._window)
        if self._file is None:
            self._file = await space.threads.run(_new_file, space)
        await space.threads.run(self._file.write, data, self.size - len(data))
        self._file.size += len(data)
        space.used += len(data)
        self._window.clear()

    def wake_readers(self) -> None:
        self._grew.notify()

    async def make_way(self) -> bool:
        """Wait, in a task, until more may be appended. False if the rest is of no use to anyone."""
        if self.overflowed is None:
            try:
                if self._space.used + len(self._window) > self._space.limit:
                    raise OSError("the bodies that are arriving take all the room allowed")
                await self._write_window()
                return True
            except OSError as error:
                self.overflowed = Reason.NO_SPACE
                cause = failures.Failure(f"cannot hold a body in {self._space.directory}: {error}")
                failures.report("disk", cause, "that response is not stored")
        # Readers that have only just been handed the spool have yet to note their position.
        await asyncio.sleep(0)
        deadline: float | None = None
        while behind := [reader for reader, position in self._positions.items() if position < self.size]:
            self._moved.clear()
            if len(behind) == len(self._positions):
                deadline = None
            elif deadline is None:
                deadline = asyncio.get_running_loop().time() + _LONGEST_HOLD_UP
            try:
                async with asyncio.timeout_at(deadline):
                    await self._moved.wait()
            except TimeoutError:
                for reader in behind:
                    self._positions.pop(reader, None)
        self._window.clear()
        return bool(self._positions)

    def finish(self) -> None:
        self.done = True
        self._grew.notify()

    def fail(self, cause: str) -> None:
        if not self.done:
            self.failure = cause
            self._grew.notify()

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[bytes, None]:
        reader = object()
        self._positions[reader] = position = start
        try:
            while stop is None or position < stop:
                if reader not in self._positions:
                    raise BodyError("the client held up the others that share this body")
                if position < self.size:
                    data = await self._slice(
                        position, min(self.size if stop is None else stop, position + CHUNK_SIZE)
                    )
                    position += len(data)
                    if reader in self._positions:
                        self._positions[reader] = position
                    self._moved.set()
                    yield data
                elif self.done and stop is None:
                    return
                elif self.done or self.failure is not None:
                    raise BodyError(self.failure or "the body is shorter than stated")
                else:
                    await self._grew
        finally:
            self._positions.pop(reader, None)
            self._moved.set()

    async def _slice(self, start: int, stop: int) -> bytes:
        """Some bytes from `start`, and none past `stop`."""
        in_file = start - len(self._memory)
        if in_file < 0:
            return self._memory[start:stop]
        if self._file is not None and in_file < self._file.size:
            count = min(stop - start, self._file.size - in_file)
            try:
                data: bytes = await self._space.threads.run(self._file.read, count, start)
            except OSError as error:
                raise BodyError(f"the body's file cannot be read: {error}") from None
            if len(data) != count:
                raise BodyError("the body's file was cut short")
            return data
        in_window = start - (self.size - len(self._window))
        if in_window < 0:
            raise BodyError("the reader came after this part of the body had passed")
        return bytes(self._window[in_window : in_window + stop - start])
