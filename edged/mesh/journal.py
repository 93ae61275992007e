"""Keeps the applied part of the purge log on disk.

Records are appended to one file until it is as large as the log, and then it replaces the file before it.
Each file begins with the progress up to that point. Losing a file, or its tail, is safe for this node:
it learns those purges again from its peers, or purges everything.
"""

import fcntl
import logging
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from edged.errors import UserError
from edged.mesh.purge_log import MAX_BYTES, MAX_ENTRIES, PurgeLog
from edged.mesh.wire import Progress, encode
from edged.purges import Purge

logger = logging.getLogger(__name__)

_FORMAT = b"edged purges 1\n"
_FRAME = struct.Struct("!II")
_records = msgspec.msgpack.Decoder(tuple[int, int, Purge])


def _frame(value: object) -> bytes:
    data = encode(value)
    return _FRAME.pack(len(data), zlib.crc32(data)) + data


def _frames(content: bytes) -> Iterator[bytes]:
    offset = len(_FORMAT)
    while content.startswith(_FORMAT) and offset + _FRAME.size < len(content):
        size, checksum = _FRAME.unpack_from(content, offset)
        offset += _FRAME.size + size
        data = content[offset - size : offset]
        if not size or offset > len(content) or zlib.crc32(data) != checksum:
            return
        yield data


class Journal:
    def __init__(self, directory: Path, log: PurgeLog, max_entries: int = MAX_ENTRIES) -> None:
        """Loads the saved purges into the empty `log`. This blocks."""
        self.dirty = False
        self._current, self._previous = directory / "purges.log", directory / "purges.old"
        self._max_entries = max_entries
        self._progress: Progress = {}
        self._file = self._lock = -1
        self._entries = self._bytes = self._size = 0
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(directory / "purges.lock", os.O_CREAT | os.O_RDWR, 0o600)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._load(self._previous, log)
            self._load(self._current, log)
            self._progress = dict(log.progress)
            self._open()
        except OSError as error:
            self.close()
            cause = "another node is using it" if isinstance(error, BlockingIOError) else error.strerror
            raise UserError(f"cannot keep the mesh's state in {directory}: {cause}") from None

    def _load(self, path: Path, log: PurgeLog) -> None:
        content = path.read_bytes() if path.exists() else b""
        self._entries = self._bytes = self._size = 0
        for data in _frames(content):
            if not self._size:
                self._size = len(_FORMAT)
                if not log.end:
                    log.resume(msgspec.msgpack.decode(data, type=dict[int, int]))
            else:
                author, number, purge = _records.decode(data)
                self._entries += 1
                self._bytes += len(purge.value)
                # The last purge of a gap stands for the whole gap; records lost to a fault make one too.
                if (step := number - log.known.get(author, 0)) > 0:
                    log.append(author, number, purge if step == 1 else Purge("all"), done=True)
            self._size += _FRAME.size + len(data)
        if self._size < len(content):
            logger.warning("ignoring %d unreadable bytes at the end of %s", len(content) - self._size, path)

    def _open(self) -> None:
        file = os.open(self._current, os.O_CREAT | os.O_WRONLY, 0o600)
        if self._file >= 0:
            os.close(self._file)
        self._file = file
        os.ftruncate(file, self._size)

    def _write(self, data: bytes) -> None:
        if os.pwrite(self._file, data, self._size) < len(data):
            raise OSError(f"{self._current} has no room")
        self._size += len(data)
        self.dirty = True

    def record(self, author: int, number: int, purge: Purge) -> None:
        """One write, which outlives a crash of the process. `sync` makes it outlive the machine's."""
        if self._entries >= self._max_entries or self._bytes >= MAX_BYTES:
            self._current.replace(self._previous)
            self._entries = self._bytes = self._size = 0
            self._open()
        if not self._size:
            self._write(_FORMAT + _frame(self._progress))
        self._progress[author] = max(number, self._progress.get(author, 0))
        self._write(_frame((author, number, purge)))
        self._entries += 1
        self._bytes += len(purge.value)

    def sync(self) -> None:
        """Blocks, and may run in a thread."""
        self.dirty = False
        for path in (self._previous, self._current, self._current.parent):
            try:
                file = os.open(path, os.O_RDONLY)
            except FileNotFoundError:
                continue
            try:
                os.fsync(file)
            finally:
                os.close(file)

    def close(self) -> None:
        for file in (self._file, self._lock):
            if file >= 0:
                os.close(file)
        self._file = self._lock = -1
