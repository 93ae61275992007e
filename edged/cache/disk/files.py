"""The disk tier's files. Everything here blocks, so it is called only in threads.

A file is a body, then a checksum of each MiB of it, then `_MAGIC`. It is written under another name, and
renamed when whole. It is not synced: what a power cut spoils fails its checksums.
"""

import contextlib
import os
import re
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path

from xxhash import xxh3_64_intdigest as checksum

from edged.cache.frames import Corrupt

BLOCK = 1024 * 1024
FOLDERS = 256

_MAGIC = b"edged body 1\n"
_CHECKSUM = struct.Struct(">Q")
_NAME = re.compile(r"([0-9a-f]{16})-([0-9a-f]{1,16})")
_DRAFT = re.compile(r"spool-(\d+)-.*")


def _checksum(chunks: int, number: int, data: bytes) -> bytes:
    """The seed ties a block to its place in one body."""
    return _CHECKSUM.pack(checksum(data, checksum(b"%d %d" % (chunks, number))))


def _modified(chunks: int) -> int:
    """The time that a file is given, in whole seconds, so that any later write to it shows."""
    return chunks // 1_000_000 % (1 << 31) - 1


class Draft:
    """A body that is being written. Unless it is kept, it goes when it is closed."""

    def __init__(self, directory: Path) -> None:
        self.descriptor, path = tempfile.mkstemp(dir=directory, prefix=f"spool-{os.getpid()}-")
        self.path: str | None = path

    def write(self, data: bytes | bytearray | memoryview, position: int) -> None:
        view = memoryview(data)
        while view:
            written = os.pwrite(self.descriptor, view, position)
            view, position = view[written:], position + written

    def forget_name(self) -> None:
        if self.path is not None:
            with contextlib.suppress(OSError):
                os.unlink(self.path)
            self.path = None

    def close(self) -> None:
        self.forget_name()
        os.close(self.descriptor)


class BodyFile:
    """An open file. Raises `Corrupt` if it is not the body that was stored."""

    def __init__(self, path: Path, chunks: int, size: int) -> None:
        self.descriptor = -1
        self.descriptor = os.open(path, os.O_RDONLY)
        self.size = size
        self._chunks = chunks
        try:
            state, sums = os.fstat(self.descriptor), _CHECKSUM.size * -(-size // BLOCK)
            self._sums = os.pread(self.descriptor, sums + len(_MAGIC) + 1, size)
            if self._sums[sums:] != _MAGIC:
                raise Corrupt("the file is not of the length that was stored")
        except (OSError, Corrupt):
            self.close()
            raise
        self.version = state.st_ino, state.st_ctime_ns
        self.touched = int(state.st_mtime) != _modified(chunks)

    def __del__(self) -> None:
        """For one that opened after its request had gone. Any other has been closed in a thread."""
        self.close()

    def unchanged(self) -> bool:
        """Since it was opened. This reads nothing from the disk, so the event loop may ask."""
        with contextlib.suppress(OSError):
            state = os.fstat(self.descriptor)
            return state.st_nlink > 0 and (state.st_ino, state.st_ctime_ns) == self.version
        return False

    def block(self, number: int) -> bytes:
        data = os.pread(self.descriptor, min(BLOCK, self.size - number * BLOCK), number * BLOCK)
        place = number * _CHECKSUM.size
        if _checksum(self._chunks, number, data) != self._sums[place : place + _CHECKSUM.size]:
            raise Corrupt("the file fails its checksum")
        return data

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


class DiskLayout:
    """Where one node's files are, under its own directory."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.drafts = root / "incoming"
        self._device: int | None = None

    def prepare(self) -> None:
        """Makes what is missing, unless the file system that the tier began on has gone."""
        nearest = next(each for each in (self.drafts, *self.drafts.parents) if each.exists())
        device = nearest.stat().st_dev
        if self._device not in (None, device):
            raise OSError(f"the file system of {self.root} is no longer mounted")
        self.root.mkdir(0o700, parents=True, exist_ok=True)
        self.drafts.mkdir(exist_ok=True)
        self._device = device

    def path(self, key: int, chunks: int) -> Path:
        return self.root / f"{key % FOLDERS:02x}" / f"{key:016x}-{chunks:x}"

    def keep(self, draft: Draft, key: int, chunks: int, size: int) -> None:
        """The draft holds the whole body. It stays open, for those who are reading it."""
        numbers = range(-(-size // BLOCK))
        blocks = (os.pread(draft.descriptor, min(BLOCK, size - n * BLOCK), n * BLOCK) for n in numbers)
        draft.write(b"".join([*(_checksum(chunks, n, data) for n, data in enumerate(blocks)), _MAGIC]), size)
        os.utime(draft.descriptor, (_modified(chunks), _modified(chunks)))
        path = self.path(key, chunks)
        path.parent.mkdir(exist_ok=True)
        assert draft.path is not None
        os.rename(draft.path, path)
        draft.path = None

    def delete(self, key: int, chunks: int) -> None:
        self.path(key, chunks).unlink(missing_ok=True)

    def listed(self, folder: int) -> list[tuple[int, int]]:
        """The key and chunks of each file in one folder."""
        matches = map(_NAME.fullmatch, _names(self.root / f"{folder:02x}"))
        return [(int(match[1], 16), int(match[2], 16)) for match in matches if match]

    def delete_drafts(self, living: set[int]) -> None:
        """Those of every process but these."""
        for match in map(_DRAFT.fullmatch, _names(self.drafts)):
            if match and int(match[1]) not in living:
                (self.drafts / match[0]).unlink(missing_ok=True)

    def free_space(self) -> tuple[int, int]:
        """And the file system's size. Raises OSError unless a file can be written."""
        self.prepare()
        Draft(self.drafts).close()
        state = os.statvfs(self.root)
        return state.f_bavail * state.f_frsize, state.f_blocks * state.f_frsize


def _names(directory: Path) -> Iterator[str]:
    with contextlib.suppress(FileNotFoundError):
        yield from os.listdir(directory)
