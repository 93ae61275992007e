"""The latest purges of the whole mesh, in the order that this node learned of them.

Each session numbers the purges it authors from 1, and they enter the log in that order. Positions count
entries here only. Those up to `base` have been forgotten; those up to `applied` have been carried out.
"""

from collections.abc import Callable, Iterator

import msgspec

from edged.http.purges import Purge, forms
from edged.mesh.api import Announcement
from edged.mesh.wire import Progress

MAX_ENTRIES = 1 << 16
MAX_BYTES = 8 << 20
EVERYTHING = Purge("all")
_LONGEST_SEARCH = 256
_LONGEST_WALK = 1 << 14

OnApplied = Callable[[int, int, Purge], None]
"""Stores an applied purge with its author and number."""


class LoggedPurge(msgspec.Struct, gc=False):
    author: int
    number: int
    kind: str
    value: bytes
    soft: bool
    done: bool
    previous: int
    """The position of the last entry under the same index key."""

    @property
    def purge(self) -> Purge:
        return Purge(self.kind, self.value, self.soft)  # type: ignore[arg-type]

    @property
    def index_key(self) -> int | None:
        return hash(self.purge.normal_value) if self.kind in ("url", "tag") else None


class PurgeLog:
    """Holds recent purges in memory, to apply them, pass them on, and check responses against them."""

    def __init__(self, max_entries: int = MAX_ENTRIES, record: OnApplied | None = None) -> None:
        self.base = self.applied = self.end = 0
        self.known: Progress = {}
        self.progress: Progress = {}
        """The applied part of `known`. The author that changed last comes last."""
        self.floors: Progress = {}
        """Each author's purges up to this number cannot be passed on."""
        self.record = record
        self._max_entries = max_entries
        self._forgotten: Progress = {}
        self._entries: dict[int, LoggedPurge] = {}
        self._positions: dict[int, int] = {}
        self._latest: dict[int | None, int] = {}
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._entries)

    def resume(self, progress: Progress) -> None:
        """Start an empty log after purges that were applied and forgotten."""
        for vector in (self.known, self.progress, self.floors, self._forgotten):
            vector.update(progress)
        self.base = self.applied = self.end = int(bool(progress))

    def append(self, author: int, number: int, purge: Purge, done: bool = False) -> None:
        """If `number` skips some, `purge` stands in for them, and is not passed on."""
        if number > self.known.get(author, 0) + 1:
            self.floors[author] = number
        self.known[author] = number
        self.end += 1
        entry = LoggedPurge(author, number, purge.kind, purge.value, purge.soft, done, 0)
        key = entry.index_key
        entry.previous, self._latest[key] = self._latest.get(key, 0), self.end
        self._entries[self.end] = entry
        self._positions[author << 64 | number] = self.end
        self._bytes += len(purge.value)
        if done:
            if self.record:
                self.record(author, number, purge)
            self.mark_applied(self.applied)
        while len(self._entries) > self._max_entries or self._bytes > MAX_BYTES:
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        self.base += 1
        entry = self._entries.pop(self.base)
        del self._positions[entry.author << 64 | entry.number]
        if self._latest[entry.index_key] == self.base:
            del self._latest[entry.index_key]
        self._bytes -= len(entry.value)
        self._forgotten[entry.author] = entry.number
        self.floors[entry.author] = max(self.floors.get(entry.author, 0), entry.number)

    def next_to_apply(self) -> tuple[Purge, int] | None:
        """A purge to carry out, and the position to mark afterwards."""
        if self.applied == self.end:
            return None
        if self.applied < self.base or (purge := self._entries[self.applied + 1].purge) == EVERYTHING:
            return EVERYTHING, self.end
        return purge, self.applied + 1

    def mark_applied(self, position: int) -> None:
        if position < self.base:
            return
        if self.applied < self.base:
            for author, number in self._forgotten.items():
                if number > self.progress.get(author, 0):
                    self._advance(author, number, EVERYTHING)
            self.applied = self.base
        while (entry := self._entries.get(self.applied + 1)) and (self.applied < position or entry.done):
            self.applied += 1
            self._advance(entry.author, entry.number, None if entry.done else entry.purge)

    def _advance(self, author: int, number: int, unrecorded: Purge | None) -> None:
        self.progress.pop(author, None)
        self.progress[author] = number
        if unrecorded and self.record:
            self.record(author, number, unrecorded)

    def after(self, author: int, number: int) -> Iterator[Purge]:
        """The author's later purges. `number` must not be below its floor."""
        for later in range(number + 1, self.known.get(author, 0) + 1):
            yield self._entries[self._positions[author << 64 | later]].purge

    def covered_by(self, progress: Progress, position: int) -> int:
        """How far past `position` a node with this progress has applied every entry. It may stop short."""
        if position < self.base:
            if any(progress.get(author, 0) < number for author, number in self._forgotten.items()):
                return position
            position = self.base
        for _ in range(_LONGEST_WALK):
            entry = self._entries.get(position + 1)
            if entry is None or progress.get(entry.author, 0) < entry.number:
                break
            position += 1
        return position

    def outdates(self, announcement: Announcement, position: int, progress: Progress) -> bool:
        """Whether a purge after `position`, other than those counted in `progress`, covers the response.

        This runs for every response, so with too many purges to look through, the answer is yes.
        """
        if position >= self.end:
            return False
        if position < self.base:
            return True
        url, tags, searched = announcement.url, announcement.tags, 0
        for key in (None, *map(hash, forms(url)), *map(hash, tags)):
            at = self._latest.get(key, 0)
            while at > position:
                if (searched := searched + 1) > _LONGEST_SEARCH:
                    return True
                entry = self._entries[at]
                if progress.get(entry.author, 0) < entry.number and entry.purge.matches(url, tags):
                    return True
                at = entry.previous
        return False
