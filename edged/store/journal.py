"""Recent purges, on disk.

Redis may miss a deletion, or go back to an older snapshot or replica. The index in memory does not, but it is
rebuilt from Redis at start. So a purge stays here until Redis has been seen, much later, to agree with the
index, and a record from before a purge that covers it is never loaded.

"Before" is by generation. Each frame pairs a generation with a purge; or with nil, for the last generation
whose purges were dropped; or with the time, for a generation that none has passed. These marks keep the order
across a restart, whatever the clock does.
"""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec

from edged import clock
from edged.errors import UserError
from edged.purges import Purge, forms
from edged.store import frames
from edged.store.journal_file import JournalFile
from edged.store.record import Corrupt, Record

log = logging.getLogger("edged")

CLOCK_SLACK = 5.0
"""How far the clock may have gone back across a restart without that counting."""
LAST_GENERATION = 2**62
_MAGIC = b"edged purges 1\n"
_MOST_PURGES = 50_000
_MARK_SECONDS = 60
_RETRY_SECONDS = 1.0
_EVERYTHING = Purge("all")
_Entry = tuple[Purge | float | None, Annotated[int, msgspec.Meta(le=LAST_GENERATION)]]
_decode = msgspec.msgpack.Decoder(_Entry).decode


class Journal:
    def __init__(self, path: Path) -> None:
        self.settled = 0
        """The purges up to this generation have been dropped."""
        self._path = path
        self._purges: dict[Purge, int] = {}
        self._prefix_lengths: set[int] = set()
        self._latest = 0
        self._marked_at, self._ceiling = 0.0, 0
        self._damaged = False
        self._frames = 0
        self._retry_at = 0.0
        self._file = JournalFile(path, _MAGIC)
        try:
            self._load(path.read_bytes() if path.exists() else _MAGIC)
            self._rewrite(block=True)
        except OSError as error:
            raise UserError(f"data_dir: cannot use {path}: {error.strerror}") from None

    def next_generation(self) -> int:
        """Microseconds of the clock, where that keeps the order."""
        now = clock.now()
        self._latest = max(self._latest + 1, int(now * 1e6))
        if self._latest > self._ceiling or now > self._marked_at + _MARK_SECONDS:
            self.mark()
        return self._latest

    def mark(self) -> None:
        self._move_mark()
        with contextlib.suppress(OSError):
            self._append((self._marked_at, self._ceiling))

    def saw_generation(self, generation: int) -> None:
        """Call it for each record found at start, before `verdict`."""
        self._latest = max(self._latest, generation)
        # The marks may have gone with the damage.
        if self._damaged and generation >= self._purges.get(_EVERYTHING, 0):
            with contextlib.suppress(OSError):
                self.add(_EVERYTHING)

    def add(self, purge: Purge) -> None:
        """Raises OSError if the purge could not be written; it then holds only until a restart."""
        self._note(purge, generation := self.next_generation())
        try:
            self._append((purge, generation))
        finally:
            if len(self._purges) > _MOST_PURGES:
                # Forgetting is safe only by covering more: all that is older than the purges forgotten.
                self._forget(sorted(self._purges.values())[_MOST_PURGES // 2], cover=True)

    async def sync(self) -> None:
        await self._file.sync()

    def holds_older_than(self, generation: int) -> bool:
        return any(noted <= generation for noted in self._purges.values())

    def settle(self, generation: int) -> None:
        """Drop the purges up to this generation."""
        self.settled = max(self.settled, generation)
        self._forget(generation, cover=False)

    def unsettle(self) -> None:
        """Redis has gone back to before purges that were dropped, so cover all that they could have."""
        generation, self.settled = self.settled, 0
        self._forget(generation, cover=True)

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
        self._latest = max(self._latest, generation)
        if purge.kind == "prefix":
            self._prefix_lengths.add(len(purge.value))

    def _forget(self, generation: int, *, cover: bool) -> None:
        self._purges = {purge: noted for purge, noted in self._purges.items() if noted > generation}
        self._prefix_lengths = {len(purge.value) for purge in self._purges if purge.kind == "prefix"}
        if cover:
            self._note(_EVERYTHING, generation)
        # These frames say all that has changed. The rewrite only saves space, so it may be late, or fail.
        with contextlib.suppress(OSError):
            if cover:
                self._append((_EVERYTHING, generation))
            self._append((None, self.settled))
            if not self._file.replacing:
                self._rewrite()

    def _load(self, data: bytes) -> None:
        try:
            for packed in frames.read(_MAGIC, data):
                what, generation = _decode(packed)
                if isinstance(what, Purge):
                    self._note(what, generation)
                elif what is None:
                    self.settled = generation
                else:
                    self._marked_at, self._latest = what, max(self._latest, generation)
        except (Corrupt, msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            log.warning("%s is damaged (%s), so the cache starts empty", self._path, error)
            self._damaged = True
        self._latest = max(self._latest + 1, int(clock.now() * 1e6))
        if self._damaged:
            # What was lost may have covered anything.
            self._note(_EVERYTHING, self._latest)
        elif self._marked_at > clock.now() + CLOCK_SLACK:
            # Everything stored would look younger than it is.
            log.warning("the clock has been set back, so every stored response will be revalidated")
            self._note(Purge("all", soft=True), self._latest)
        self._move_mark()

    def _move_mark(self) -> None:
        self._marked_at, self._ceiling = clock.now(), self._latest + _MARK_SECONDS * 1_000_000

    def _append(self, entry: _Entry) -> None:
        """After a failure the file may end in part of a frame, so the next write replaces it."""
        file = self._file
        if (file.broken or self._frames > 2 * _MOST_PURGES) and not file.replacing:
            try:
                self._rewrite()
            except OSError:
                if file.broken:
                    raise
        self._frames += 1
        file.append(entry)

    def _rewrite(self, *, block: bool = False) -> None:
        # A full disk must not cost every purge a whole rewrite.
        if self._file.failed and clock.now() < self._retry_at:
            raise OSError(f"{self._path} could not be written a moment ago")
        self._retry_at = clock.now() + _RETRY_SECONDS
        self._frames = len(self._purges)
        head = [(self._marked_at, self._ceiling), (None, self.settled)]
        self._file.replace(head, self._purges.copy().items(), block=block)
