"""A file of frames that grows by appending, and is replaced by a shorter one without holding up the loop.

While the replacement is drafted, each new frame goes to both files. So whichever of them a crash leaves under
the name holds every frame, though not in the order in which they were made.
"""

import asyncio
import contextlib
import io
import itertools
import logging
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from edged.store import frames

log = logging.getLogger("edged")

_FRAMES_PER_TURN = 512


class JournalFile:
    def __init__(self, path: Path, magic: bytes) -> None:
        self.failed = False
        """The last replacement did not succeed."""
        self._path, self._draft_path = path, path.with_name(path.name + ".new")
        self._magic = magic
        self._file: io.FileIO | None = None
        self._draft: io.FileIO | None = None
        self._replacing: asyncio.Task[None] | None = None

    @property
    def broken(self) -> bool:
        """A write failed, so the file may end in part of a frame. Only `replace` mends that."""
        return self._file is None

    @property
    def replacing(self) -> bool:
        return self._replacing is not None

    def append(self, entry: object) -> None:
        frame = frames.frame(entry)
        if self._draft is not None:
            try:
                _fill(self._draft, frame)
            except OSError:
                self._draft.close()
                self._draft = None
        if self._file is not None:
            try:
                if self._file.write(frame) != len(frame):
                    raise OSError(f"{self._path} was written only in part")
            except OSError:
                self._file.close()
                self._file = None
                raise
        elif self._draft is None:
            raise OSError(f"{self._path} could not be written")

    def replace(self, head: Iterable[object], rest: Iterable[object], *, block: bool = False) -> None:
        """`head` precedes every later frame. On an event loop, `rest` is read over many turns."""
        try:
            self._draft = draft = io.FileIO(self._draft_path, "w")
            _fill(draft, self._magic + b"".join(map(frames.frame, head)))
            if not block and _on_loop():
                self._replacing = asyncio.create_task(self._replace_gently(draft, rest))
                return
            for data in _batches(rest):
                _fill(draft, data)
            self._install(draft)
            self._switch()
        except OSError:
            self._abandon()
            raise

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

    async def _replace_gently(self, draft: io.FileIO, rest: Iterable[object]) -> None:
        try:
            for data in _batches(rest):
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
        # Some file systems cannot sync a directory.
        with contextlib.suppress(OSError):
            directory = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)

    def _switch(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._draft = self._draft, None
        self.failed = self.broken

    def _abandon(self) -> None:
        """The old file goes on taking frames."""
        self.failed = True
        if self._draft is not None:
            self._draft.close()
            self._draft = None
        with contextlib.suppress(OSError):
            self._draft_path.unlink()


def _fill(file: io.FileIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _batches(entries: Iterable[object]) -> Iterator[bytes]:
    framed = map(frames.frame, entries)
    while data := b"".join(itertools.islice(framed, _FRAMES_PER_TURN)):
        yield data


def _on_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
