"""Recent purges, on disk.

Redis may miss a deletion, or go back to an older snapshot or replica. The index in memory does not, but it is
rebuilt from Redis at start. So a purge stays here until Redis has been seen, much later, to agree with the
index, and a record from before a purge that covers it is never loaded.

"Before" is by generation. Each frame pairs a generation with a purge; or with nil, for the last generation
whose purges were dropped; or with the time, for a generation that none has passed. These marks keep the order
across a restart, whatever the clock does. Version 2 adds a frame with a `UrlFilter` (see `keep_only`), and
holds a long URL or tag as its hash.
"""

import asyncio
import contextlib
import hashlib
import itertools
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec

from edged import clock
from edged.cache import frames
from edged.cache.purge.journal_file import JournalFile
from edged.cache.purge.reserve import Reserve
from edged.cache.purge.url_filter import UrlFilter
from edged.cache.record import Record
from edged.errors import UserError
from edged.http.purges import Purge, forms

log = logging.getLogger("edged")

CLOCK_SLACK = 5.0
"""How far the clock may have gone back across a restart without that counting."""
LAST_GENERATION = 2**62
_MAGIC, _FIRST_MAGIC = b"edged purges 2\n", b"edged purges 1\n"
_MOST_PURGES = 50_000
_MOST_BYTES = 8 << 20
_LONGEST_VALUE = 128
_MARK_SECONDS = 60
_EVERYTHING = Purge("all")
_Entry = tuple[Purge | float | bytes | None, Annotated[int, msgspec.Meta(le=LAST_GENERATION)]]
_decode = msgspec.msgpack.Decoder(_Entry).decode


def _short(value: bytes) -> bytes:
    return value if len(value) <= _LONGEST_VALUE else b"#" + hashlib.blake2b(value, digest_size=16).digest()


class PurgeJournal:
    """Remembers purges across a restart, so that a purged response is never loaded from Redis again."""

    def __init__(self, path: Path) -> None:
        self.settled = 0
        """The purges up to this generation have been dropped."""
        self.widened = 0
        """Times that it lost track of some purges, and so had to purge more than was asked."""
        self.last_doubt = 0
        """No purge covers a record of this generation or a later one, and none is disowned."""
        self._path = path
        self._bytes = 0
        self._kept: tuple[bytes, int] | None = None
        self._kept_urls: UrlFilter | None = None
        self._purges: dict[Purge, int] = {}
        self._prefix_lengths: set[int] = set()
        self._kinds: set[tuple[str, bool]] = set()
        """Each kind of purge that there has been, and whether it was soft."""
        self._latest = 0
        self._marked_at, self._ceiling = 0.0, 0
        self._damaged = False
        self._file = JournalFile(path, _MAGIC, self._contents, 2 * _MOST_PURGES, 2 * _MOST_BYTES)
        self._reserve = Reserve(path.with_name(path.name + ".reserve"))
        try:
            self._load(path.read_bytes() if path.exists() else _MAGIC)
            if self._file.open():
                self._free_reserve()
        except OSError as error:
            raise UserError(f"data_dir: cannot use {path}: {error.strerror}") from None

    @property
    def errors(self) -> int:
        return self._file.errors

    def next_generation(self) -> int:
        """A number above every earlier one: the time in microseconds, unless the clock has gone back."""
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
        """Call it before `verdict`, for each record found that is in doubt or newer than the start."""
        self._latest = max(self._latest, generation)
        # A damaged file may have lost its last generation, so this record could be a purged one.
        if self._damaged and generation >= self._purges.get(_EVERYTHING, 0):
            with contextlib.suppress(OSError):
                self.add(_EVERYTHING)

    def add(self, purge: Purge) -> None:
        """Raises OSError if the purge could not be written; then only the reserve may have it."""
        purge = self._remember(purge, generation := self.next_generation())
        try:
            self._append((purge, generation))
        finally:
            if len(self._purges) > _MOST_PURGES or self._bytes > _MOST_BYTES:
                self._overflow()

    def keep_only(self, urls: UrlFilter, generation: int) -> None:
        """Stands for a purge, at this generation, of every `//host/path` that is not among `urls`."""
        self._kept, self._kept_urls = (urls.pack(), generation), None
        self.last_doubt = max(self.last_doubt, generation)
        with contextlib.suppress(OSError):
            self._append(self._kept)

    def disowns(self, record: Record) -> bool:
        """Whether `keep_only` left the record out."""
        if self._kept is None or record.generation >= self._kept[1]:
            return False
        self._kept_urls = self._kept_urls or UrlFilter(self._kept[0])
        return forms(record.url)[0] not in self._kept_urls

    async def sync(self) -> None:
        try:
            await self._file.sync()
        except OSError:
            with contextlib.suppress(OSError):
                await asyncio.to_thread(self._reserve.sync)
            raise

    def holds_older_than(self, generation: int) -> bool:
        return any(noted <= generation for noted in self._purges.values())

    def settle(self, generation: int) -> None:
        """Drop the purges up to this generation."""
        self.settled = max(self.settled, generation)
        self._forget(generation, cover=False)

    def unsettle(self) -> None:
        """Redis has been rolled back past purges that were dropped. Purge everything stored before them."""
        generation, self.settled = self.settled, 0
        self._widen("Redis has lost data or gone far back; what it holds from before is not trusted")
        self._forget(generation, cover=True)

    def verdict(self, record: Record, since: int) -> Purge | None:
        """The strongest purge that came after the record was written, or after the generation `since`."""
        after, found = min(record.generation, since), None
        for purge in self._candidates(record):
            if self._purges.get(purge, 0) > after and (found is None or found.soft):
                found = purge
        return found

    def _candidates(self, record: Record) -> list[Purge]:
        found = []
        for kind, soft in self._kinds:
            if kind == "all":
                found.append(Purge("all", b"", soft))
            elif kind == "tag":
                found += [Purge("tag", _short(tag), soft) for tag in record.tags]
            elif kind == "url":
                found += [Purge("url", _short(form), soft) for form in forms(record.url)]
            else:
                found += [
                    Purge("prefix", form[:n], soft)
                    for form in forms(record.url)
                    for n in self._prefix_lengths
                ]
        return found

    def _remember(self, purge: Purge, generation: int) -> Purge:
        """Returns the purge as it is kept."""
        if not purge.value.startswith(b"#"):
            purge = Purge(purge.kind, purge.normal_value, purge.soft)
        if purge.kind == "prefix":
            self._prefix_lengths.add(len(purge.value))
        elif len(purge.value) > _LONGEST_VALUE:
            purge = Purge(purge.kind, _short(purge.value), purge.soft)
        if purge not in self._purges:
            self._bytes += len(purge.value)
        self._purges[purge] = max(generation, self._purges.get(purge, 0))
        self._kinds.add((purge.kind, purge.soft))
        self._latest = max(self._latest, generation)
        self.last_doubt = LAST_GENERATION if self._damaged else max(self.last_doubt, generation)
        return purge

    def _widen(self, message: str, *details: object) -> None:
        self.widened += 1
        log.warning(message, *details)

    def _overflow(self) -> None:
        """Replace the older half of the purges by one purge of everything that was stored before them."""
        self._widen("%s is full, so a restart will drop what was stored before its older half", self._path)
        self._forget(sorted(self._purges.values())[len(self._purges) // 2], cover=True)

    def _forget(self, generation: int, *, cover: bool) -> None:
        self._purges = {purge: noted for purge, noted in self._purges.items() if noted > generation}
        self._prefix_lengths = {len(purge.value) for purge in self._purges if purge.kind == "prefix"}
        self._bytes = sum(len(purge.value) for purge in self._purges)
        if self._kept is not None and self._kept[1] <= generation:
            self._kept = self._kept_urls = None
        if cover:
            self._remember(_EVERYTHING, generation)
        # Appending these is enough for a restart. Compacting only saves space.
        with contextlib.suppress(OSError):
            if cover:
                self._append((_EVERYTHING, generation))
            self._append((None, self.settled))
            self._file.compact()

    def _load(self, data: bytes) -> None:
        magic = _FIRST_MAGIC if data.startswith(_FIRST_MAGIC) else _MAGIC
        try:
            for what, generation in map(
                _decode, itertools.chain(self._reserve.read(), frames.read(magic, data))
            ):
                if isinstance(what, Purge):
                    self._remember(what, generation)
                elif isinstance(what, bytes):
                    self._kept_urls, self._kept = UrlFilter(what), (what, generation)
                    self.last_doubt = max(self.last_doubt, generation)
                elif what is None:
                    self.settled = generation
                else:
                    self._marked_at, self._latest = what, max(self._latest, generation)
        except (frames.Corrupt, msgspec.DecodeError, ValueError, RecursionError) as error:
            self._widen("%s is damaged (%s), so the cache starts empty", self._path, error)
            self._damaged = True
        self._latest = max(self._latest + 1, int(clock.now() * 1e6))
        if self._damaged:
            # What was lost may have covered anything.
            self._remember(_EVERYTHING, self._latest)
        elif self._marked_at > clock.now() + CLOCK_SLACK:
            # Everything stored would look younger than it is.
            self._widen("the clock has been set back, so every stored response will be revalidated")
            self._remember(Purge("all", soft=True), self._latest)
        self._move_mark()

    def _move_mark(self) -> None:
        self._marked_at, self._ceiling = clock.now(), self._latest + _MARK_SECONDS * 1_000_000

    def _append(self, entry: _Entry) -> None:
        try:
            self._file.append(entry)
        finally:
            if not self._file.broken:
                self._free_reserve()
            elif isinstance(entry[0], Purge):
                self._put_in_reserve(entry)

    def _put_in_reserve(self, entry: _Entry) -> None:
        with contextlib.suppress(OSError):
            if not self._reserve.add(entry):
                self._widen(
                    "the disk is full, so a restart before there is room will drop what is stored now"
                )
                self._reserve.clear((_EVERYTHING, self._latest))

    def _free_reserve(self) -> None:
        with contextlib.suppress(OSError):
            self._reserve.clear()

    def _contents(self) -> tuple[Iterable[_Entry], Iterable[_Entry]]:
        head: list[_Entry] = [(self._marked_at, self._ceiling), (None, self.settled)]
        return head + ([self._kept] if self._kept else []), self._purges.copy().items()
