"""A body on its way from the origin, which many clients read at their own pace.

The start is held in memory and the rest in an unnamed file, so no reader holds up the origin or another
reader. If the body outgrows its space, the spool is no longer `whole`: further bytes pass through a small
window, at the pace of the slowest reader, who is cut off if that keeps another waiting for long.
"""

import asyncio
import os
import tempfile
import weakref
from collections.abc import AsyncGenerator
from pathlib import Path

import xxhash

from edged.cache.hot import largest_hot
from edged.cache.record import CHUNK_SIZE
from edged.cache.stored import BodyError
from edged.compiled import Int
from edged.fibers import Signal
from edged.http.outcomes import Reason

_WINDOW = 4 * CHUNK_SIZE
_LEAST_SPACE = 1 << 30
_LONGEST_HOLD_UP = 3.0


class SpoolSpace:
    """The disk space that one process's spools share, and the limits on a body."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.used: Int = 0
        self.limit: Int = 0
        self.largest: Int = 0
        self.largest_in_memory: Int = 0

    def configure(self, largest: Int, hot_tier: Int) -> None:
        self.largest, self.limit = largest, max(_LEAST_SPACE, 4 * largest)
        self.largest_in_memory = max(CHUNK_SIZE, largest_hot(hot_tier))


class _File:
    def __init__(self, space: SpoolSpace) -> None:
        self.space = space
        self.size = 0
        self.descriptor, path = tempfile.mkstemp(dir=space.directory, prefix="spool-")
        os.unlink(path)

    def append(self, data: bytes) -> None:
        space = self.space
        if space.used + len(data) > space.limit or os.pwrite(self.descriptor, data, self.size) != len(data):
            raise OSError("no room")
        self.size += len(data)
        space.used += len(data)

    def close(self) -> None:
        os.close(self.descriptor)
        self.space.used -= self.size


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
        self.failure: str | None = None
        self._positions: dict[object, int] = {}
        self._grew = Signal()
        self._moved = asyncio.Event()

    def digest(self) -> int:
        return self._hash.intdigest()

    def append(self, data: bytes) -> None:
        if self.overflowed is None:
            self.overflowed = self._keep(data)
        if self.overflowed is not None:
            self._window += data
        self.size += len(data)

    def wake_readers(self) -> None:
        self._grew.notify()

    async def make_way(self) -> bool:
        """Wait, in a task, until more may be appended. False if the rest is of no use to anyone."""
        if len(self._window) < _WINDOW:
            return True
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
                    data = self._slice(
                        position, min(self.size if stop is None else stop, position + CHUNK_SIZE)
                    )
                    self._positions[reader] = position = position + len(data)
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

    def _keep(self, data: bytes) -> Reason | None:
        if self.size + len(data) > self._largest:
            return Reason.TOO_LARGE
        if self._file is None and self.size + len(data) <= CHUNK_SIZE:
            self._memory += data
        else:
            try:
                if self._file is None:
                    self._file = _File(self._space)
                    weakref.finalize(self, self._file.close)
                self._file.append(data)
            except OSError:
                return Reason.NO_SPACE
        self._hash.update(data)
        return None

    def _slice(self, start: int, stop: int) -> bytes:
        """Some bytes from `start`, and none past `stop`."""
        in_file = start - len(self._memory)
        if in_file < 0:
            return self._memory[start:stop]
        if self._file is not None and in_file < self._file.size:
            return os.pread(self._file.descriptor, min(stop - start, self._file.size - in_file), in_file)
        in_window = start - (self.size - len(self._window))
        if in_window < 0:
            raise BodyError("the reader came after this part of the body had passed")
        return bytes(self._window[in_window : in_window + stop - start])
