"""Recent purges, on disk.

Redis may miss a deletion, or go back to an older snapshot or replica. The index in memory does not, but it is
rebuilt from Redis at start. So a purge stays here until Redis has been seen, much later, to agree with the
index, and a record from before a purge that covers it is never loaded.
"""

import asyncio
import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path

import msgspec

from edged import clock
from edged.errors import UserError
from edged.purges import Purge, forms
from edged.store import frames
from edged.store.directory import replacing
from edged.store.record import Corrupt, Record

_MAGIC = b"edged purges 1\n"
_MOST_PURGES = 50_000
_decode = msgspec.msgpack.Decoder(tuple[Purge, int]).decode


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._purges: dict[Purge, int] = {}
        self._prefix_lengths: set[int] = set()
        self._latest = 0
        self._frames = 0
        self._file: io.FileIO | None = None
        try:
            self._load(path.read_bytes() if path.exists() else _MAGIC)
            self._rewrite()
        except OSError as error:
            raise UserError(f"data_dir: cannot use {path}: {error.strerror}") from None

    def next_generation(self) -> int:
        """Microseconds of the clock, where that keeps the order."""
        self._latest = max(self._latest + 1, int(clock.now() * 1e6))
        return self._latest

    def saw_generation(self, generation: int) -> None:
        self._latest = max(self._latest, generation)

    def add(self, purge: Purge) -> None:
        """Raises OSError if the purge could not be written; it then holds only until a restart."""
        self._note(purge, generation := self.next_generation())
        if len(self._purges) > _MOST_PURGES:
            # Forgetting is safe only by covering more: all that is older than the purges forgotten.
            self._forget(sorted(self._purges.values())[_MOST_PURGES // 2], cover=True)
        elif self._file is None or self._frames > 2 * _MOST_PURGES:
            self._rewrite()
        else:
            frame, file, self._file = frames.frame((purge, generation)), self._file, None
            if file.write(frame) != len(frame):
                raise OSError(f"{self._path} was written only in part")
            self._file = file
            self._frames += 1

    async def sync(self) -> None:
        if self._file is not None:
            descriptor = os.dup(self._file.fileno())
            try:
                await asyncio.to_thread(os.fsync, descriptor)
            finally:
                os.close(descriptor)

    def holds_older_than(self, generation: int) -> bool:
        return any(noted <= generation for noted in self._purges.values())

    def settle(self, generation: int) -> None:
        """Drop the purges up to this generation."""
        with contextlib.suppress(OSError):
            self._forget(generation, cover=False)

    def verdict(self, record: Record, since: int) -> Purge | None:
        """The strongest purge that came after the record was written, or after the generation `since`."""
        if not self._purges:
            return None
        after = min(record.generation, since)
        covering = (purge for purge in self._candidates(record) if self._purges.get(purge, 0) > after)
        return min(covering, key=lambda purge: purge.soft, default=None)

    def _candidates(self, record: Record) -> Iterator[Purge]:
        for soft in (False, True):
            yield Purge("all", b"", soft)
            yield from (Purge("tag", tag, soft) for tag in record.tags)
            for form in forms(record.url):
                yield Purge("url", form, soft)
                yield from (Purge("prefix", form[:length], soft) for length in self._prefix_lengths)

    def _note(self, purge: Purge, generation: int) -> None:
        self._purges[purge] = max(generation, self._purges.get(purge, 0))
        self.saw_generation(generation)
        if purge.kind == "prefix":
            self._prefix_lengths.add(len(purge.value))

    def _forget(self, generation: int, *, cover: bool) -> None:
        self._purges = {purge: noted for purge, noted in self._purges.items() if noted > generation}
        if cover:
            self._note(Purge("all"), generation)
        self._rewrite()

    def _load(self, data: bytes) -> None:
        try:
            for packed in frames.read(_MAGIC, data):
                self._note(*_decode(packed))
        except Corrupt:
            # What was lost may have covered anything.
            self._note(Purge("all"), self.next_generation())

    def _rewrite(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
        with replacing(self._path) as file:
            file.write(_MAGIC + b"".join(map(frames.frame, self._purges.items())))
        self._file = io.FileIO(self._path, "a")
        self._frames = len(self._purges)
