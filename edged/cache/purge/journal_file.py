"""A file of frames that grows by appending, and is replaced by a shorter one without holding up the loop.

While the replacement is drafted, each new frame goes to both files. So whichever of them a crash leaves under
the name holds every frame, though not in the order in which they were made.
"""

import asyncio
import contextlib
import errno
import io
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from edged import clock
from edged.cache import frames
from edged.cache.directory import sync_directory

log = logging.getLogger("edged")

_FRAMES_PER_TURN = 512
_BYTES_PER_TURN = 256 << 10
_RETRY_SECONDS = 1.0

Contents = Callable[[], tuple[Iterable[object], Iterable[object]]]
"""What a replacement holds: entries that precede every later frame, and a copy of the rest."""


class JournalFile:
    """Appends entries to a file, and compacts it in the background. The purge and mesh journals use it."""

    def __init__(
        self, path: Path, magic: bytes, contents: Contents, most_frames: int, most_bytes: int
    ) -> None:
        """The file is replaced once it passes either limit. `contents` should come to half of them."""
        self.errors = 0
        """Entries that could not be written."""
        self._contents = contents
        self._most_frames, self._most_bytes = most_frames, most_bytes
        self._frames = 0
        self._failed, self._retry_at = False, 0.0
        self._path, self._draft_path = path, path.with_name(path.name + ".new")
        self._magic = magic
        self._file: io.FileIO | None = None
        self._draft: io.FileIO | None = None
        self._replacing: asyncio.Task[None] | None = None

    @property
    def broken(self) -> bool:
        """The file lacks an entry, and takes no more until it has been replaced."""
        return self._file is None

    def open(self) -> bool:
        """Blocks. False if the disk is full; each later entry is then another try."""
        try:
            self._replace(block=True)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            log.warning("cannot write %s: %s", self._path, error.strerror)
        return not self.broken

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def append(self, entry: object) -> None:
        """`contents` must include the entry by now. After an OSError, the next replacement saves it."""
        file = self._file
        try:
            if file is None or self._frames >= self._most_frames or file.tell() >= self._most_bytes:
                self.compact()
            self._write(frames.frame(entry))
        except OSError:
            self.errors += 1
            raise

    def compact(self) -> None:
        """For a file that is not broken this only saves space, so it may be late, or fail."""
        try:
            if self._replacing is None:
                self._replace(block=not _on_loop())
        except OSError:
            if self.broken:
                raise

    def _write(self, frame: bytes) -> None:
        self._frames += 1
        if self._draft is not None:
            try:
                _fill(self._draft, frame)
            except OSError:
                self._draft.close()
                self._draft = None
        if self._file is not None:
            try:
                if (written := self._file.write(frame)) < len(frame):
                    # Part of a frame would be read as damage.
                    self._file.truncate(self._file.tell() - written)
                    raise OSError(f"{self._path} was written only in part")
            except OSError:
                self.close()
                raise
        elif self._draft is None:
            raise OSError(f"{self._path} could not be written")

    def _replace(self, *, block: bool) -> None:
        # A full disk must not cost every entry a whole rewrite.
        if self._failed and clock.now() < self._retry_at:
            raise OSError(f"{self._path} could not be written a moment ago")
        self._retry_at, self._frames = clock.now() + _RETRY_SECONDS, 0
        head, rest = self._contents()
        try:
            self._draft = draft = io.FileIO(self._draft_path, "w")
            _fill(draft, self._magic + b"".join(map(frames.frame, head)))
            if not block:
                self._replacing = asyncio.create_task(self._replace_in_background(draft, rest))
                return
            for data in self._batches(rest):
                _fill(draft, data)
            self._install(draft)
            self._switch()
        except OSError:
            self._abandon()
            raise

    def _batches(self, entries: Iterable[object]) -> Iterator[bytes]:
        batch = bytearray()
        for count, entry in enumerate(entries, start=1):
            batch += frames.frame(entry)
            self._frames += 1
            if count % _FRAMES_PER_TURN == 0 or len(batch) >= _BYTES_PER_TURN:
                yield bytes(batch)
                batch.clear()
        yield bytes(batch)

    async def sync(self) -> None:
        """Returns once the frames so far would outlive the machine."""
        if self._replacing is not None:
            await asyncio.wait([self._replacing])
        if self._file is None:
            raise OSError(f"{self._path} could not be written")
        descriptor = os.dup(self._file.fileno())
        try:
            await asyncio.to_thread(os.fsync, descriptor)
        finally:
            os.close(descriptor)

    async def _replace_in_background(self, draft: io.FileIO, rest: Iterable[object]) -> None:
        try:
            for data in self._batches(rest):
                _fill(draft, data)
                await asyncio.sleep(0)
            await asyncio.to_thread(self._install, draft)
            self._switch()
        except (OSError, ValueError) as error:  # ValueError: a failed append has closed the draft.
            log.warning("cannot rewrite %s: %s", self._path, error)
            self._abandon()
        finally:
            self._replacing = None

    def _install(self, draft: io.FileIO) -> None:
        """Blocks, and may run in a thread."""
        os.fsync(draft.fileno())
        self._draft_path.replace(self._path)
        sync_directory(self._path.parent)

    def _switch(self) -> None:
        self.close()
        self._file, self._draft = self._draft, None
        self._failed = self.broken

    def _abandon(self) -> None:
        """The old file goes on taking frames."""
        self._failed = True
        if self._draft is not None:
            self._draft.close()
            self._draft = None
        with contextlib.suppress(OSError):
            self._draft_path.unlink()


def _fill(file: io.FileIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _on_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
