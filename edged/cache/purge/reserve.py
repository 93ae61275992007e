"""Disk space that is set aside for the purges that come while the disk is full.

The file is written in place, which needs no new blocks. It holds frames, and then zeros.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from edged.cache import frames

SIZE = 256 << 10
_MAGIC = b"edged purge reserve 1\n"


class Reserve:
    """A file of fixed size that takes the journal's entries while the journal cannot grow."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._end = 0
        """Where the next frame goes, or 0 if the file must be cleared first."""

    def read(self) -> Iterator[memoryview]:
        with contextlib.suppress(FileNotFoundError, frames.Corrupt):
            for packed in frames.read(_MAGIC, self._path.read_bytes()):
                self._end = (self._end or len(_MAGIC)) + frames.OVERHEAD + len(packed)
                yield packed

    def add(self, entry: object) -> bool:
        """False if it is full."""
        frame, start = frames.frame(entry), self._end or len(_MAGIC)
        if start + len(frame) > SIZE:
            return False
        self._write(frame, start)
        self._end = start + len(frame)
        return True

    def clear(self, *entries: object) -> None:
        """Leaves only these entries."""
        if entries or self._end != len(_MAGIC):
            data = _MAGIC + b"".join(map(frames.frame, entries))
            self._write(data.ljust(SIZE, b"\0"), 0)
            self._end = len(data)

    def sync(self) -> None:
        """Blocks, and may run in a thread."""
        with self._path.open("rb") as file:
            os.fsync(file.fileno())

    def _write(self, data: bytes, offset: int) -> None:
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            os.pwrite(descriptor, data, offset)
        finally:
            os.close(descriptor)
