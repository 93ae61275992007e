"""Keeps the applied part of the purge log on disk.

The first frame is the progress before the oldest record. Losing the file, or its tail, is safe for this node:
it learns those purges again from its peers, or purges everything.
"""

import contextlib
import fcntl
import logging
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from msgspec.msgpack import decode

from edged.cache import frames
from edged.cache.purge.journal_file import JournalFile
from edged.errors import UserError
from edged.http.purges import Purge
from edged.mesh.purge_log import EVERYTHING, MAX_BYTES, MAX_ENTRIES, PurgeLog
from edged.mesh.wire import Progress

logger = logging.getLogger(__name__)

_MAGIC = b"edged mesh purges 2\n"
_FIRST_MAGIC = b"edged purges 1\n"
_SavedPurge = tuple[int, int, int, Purge]
"""Its place in the order, its author, and the author's number for it."""


class MeshJournal:
    """Saves the purge log to a file, and loads it at start."""

    def __init__(self, directory: Path, log: PurgeLog, max_entries: int = MAX_ENTRIES) -> None:
        """Loads the saved purges into the empty `log`. This blocks."""
        self.dirty = False
        self._max_entries = max_entries
        self._before: Progress = {}
        self._records: deque[_SavedPurge] = deque()
        self._bytes = 0
        path, older = directory / "purges.log", directory / "purges.old"
        self._file = JournalFile(
            path, _MAGIC, lambda: ([self._before], self._records.copy()), 2 * max_entries, 2 * MAX_BYTES
        )
        try:
            with contextlib.ExitStack() as stack:
                directory.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((directory / "purges.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._load(older, log)
                self._load(path, log)
                if self._file.open():
                    older.unlink(missing_ok=True)
                stack.callback(self._file.close)
                self.close = stack.pop_all().close
        except OSError as error:
            cause = "another node is using it" if isinstance(error, BlockingIOError) else error.strerror
            raise UserError(f"cannot keep the mesh's state in {directory}: {cause}") from None

    def record(self, author: int, number: int, purge: Purge) -> None:
        """One write, which outlives a crash of the process. `sync` makes it outlive the machine's."""
        self.dirty = True
        self._file.append(self._keep(author, number, purge))

    async def sync(self) -> None:
        self.dirty = False
        await self._file.sync()

    def _keep(self, author: int, number: int, purge: Purge) -> _SavedPurge:
        records = self._records
        records.append(record := (records[-1][0] + 1 if records else 0, author, number, purge))
        self._bytes += len(purge.value)
        while len(records) > self._max_entries or self._bytes > MAX_BYTES:
            _, author, number, purge = records.popleft()
            self._before[author] = max(number, self._before.get(author, 0))
            self._bytes -= len(purge.value)
        return record

    def _load(self, path: Path, log: PurgeLog) -> None:
        data = path.read_bytes() if path.exists() else _MAGIC
        first_format = data.startswith(_FIRST_MAGIC)
        packed: list[memoryview] = []
        try:
            packed.extend(_first_format_frames(data) if first_format else frames.read(_MAGIC, data))
        except frames.Corrupt as error:
            logger.warning("ignoring the end of %s, as %s", path, error)
        if packed and not log.end:
            self._before = decode(packed[0], type=dict[int, int])
            log.resume(self._before)
        if first_format:
            records = [decode(each, type=tuple[int, int, Purge]) for each in packed[1:]]
        else:
            by_place = {each[0]: each[1:] for each in (decode(each, type=_SavedPurge) for each in packed[1:])}
            records = [by_place[place] for place in sorted(by_place)]
        for author, number, purge in records:
            # The last purge of a gap stands for the whole gap; records lost to a fault make one too.
            if (step := number - log.known.get(author, 0)) > 0:
                log.append(author, number, purge if step == 1 else EVERYTHING, done=True)
                self._keep(author, number, purge)


def _first_format_frames(data: bytes) -> Iterator[memoryview]:
    """Version 1 took two files in turn, and gave each frame a length and a CRC-32."""
    rest = memoryview(data)[len(_FIRST_MAGIC) :]
    while rest:
        size, checksum = struct.unpack("!II", bytes(rest[:8]).ljust(8, b"\0"))
        packed, rest = rest[8 : 8 + size], rest[8 + size :]
        if not packed or zlib.crc32(packed) != checksum:
            raise frames.Corrupt("it fails its checksum")
        yield packed
