"""What the daemon holds in memory of one stored response: compiled, 160 bytes and the end of its URL.

What few responses have is in `Traits`. Compiled callers use the functions here, and others the properties.
"""

from __future__ import annotations

from typing import Final

import msgspec

from edged.cache.purge.url_order import Leaf
from edged.cache.record import WHOLE, Record
from edged.http.vary import Variant
from edged_compiled import Byte, Flag, Int, Int32, Short, untrack, untracked
from policies import Item

_LONG: Final = 255
_LAST_MINUTE: Final = 2**31 - 1


class StoredSlice(msgspec.Struct, frozen=True, gc=False):
    """Which bytes of a larger object an entry holds."""

    start: int
    stop: int
    total: int
    validator: bytes | None

    @classmethod
    def of(cls, record: Record) -> StoredSlice | None:
        if record.part == WHOLE:
            return None
        return cls(record.offset, record.offset + record.size, record.total, record.validator)

    def same_version(self, other: StoredSlice) -> bool:
        return (self.validator, self.total) == (other.validator, other.total)


@untracked
class Traits:
    """Small whole responses with no Vary and no tags share one."""

    __slots__ = ("chunks", "grace", "origin", "piece", "resource", "tags", "url", "variant")

    def __init__(self, origin: bytes, grace: float) -> None:
        self.origin: bytes = origin
        self.grace: float = grace
        """For how long it may be served stale while it is refreshed."""
        self.variant: Variant | None = None
        self.resource: Int = 0
        """Only of a variant. Any other response's is its key."""
        self.tags: tuple[bytes, ...] = ()
        self.piece: StoredSlice | None = None
        self.chunks: Int = 0
        self.url: bytes | None = None
        """If its leaf has another form of it, or may be too large to search."""


@untracked
class IndexEntry(Item):
    """What is known of one stored response without reading it. Its `size` is what it is charged.

    It is its own `item`, unless it renewed a copy whose item the policy holds on to. Then each of the two is
    the other's `value`.
    """

    __slots__ = (
        *("confirmed_in", "generation", "hits", "home", "keep_minutes", "known_to", "on_disk", "outranked"),
        *("padding", "removed", "renewal", "soft_purged", "traits", "writer"),
    )

    def __init__(self, key: Int, size: Int, url: bytes, length: Int, generation: Int, traits: Traits) -> None:
        # `Item.__init__` would be a call through Python. The caller fills in the times and the source.
        self.key, self.size, self.state, self.value, self.content_type = key, size, None, None, ""
        self.fetched_at = self.expires = self.limit = self.fresh_until = self.fetch_seconds = 0.0
        self.version = 0
        self.row = self.source_number = 0
        self.revalidatable = self.shortened = False
        # What every hit reads comes first, and lies beside the item's part.
        self.removed: Flag = False
        self.on_disk: Flag = False
        self.renewal: Flag = False
        self.outranked: Flag = False
        """A newer variant matches some of its requests, so it must be found through the index."""
        self.hits: Int32 = 0
        self.soft_purged: Flag = False
        self.confirmed_in: Byte = 0
        """The last reconciliation that found it in Redis."""
        self.known_to: Short = 0
        """A bit for each worker that has been told of it. Past the sixteenth, workers share bits."""
        self.writer: Int32 = 0
        """The id of another process that has the body, and has yet to write it to Redis."""
        self.padding: Int32 = size - length
        self.keep_minutes: Int32 = 0
        self.generation: Int = generation
        self.traits: Traits = traits
        self.home: bytes | PackedLeaf = url
        """Its URL; or, while it is in the index, the leaf that has that."""

    @property
    def item(self) -> Item:
        return item_of(self)

    @property
    def url(self) -> bytes:
        return url_of(self)

    @property
    def length(self) -> int:
        """Of its body."""
        return self.size - self.padding

    @property
    def keep_until(self) -> float:
        return 60.0 * self.keep_minutes

    @property
    def resource(self) -> int:
        return resource_of(self)

    @property
    def origin(self) -> bytes:
        return self.traits.origin

    @property
    def variant(self) -> Variant | None:
        return self.traits.variant

    @property
    def tags(self) -> tuple[bytes, ...]:
        return self.traits.tags

    @property
    def piece(self) -> StoredSlice | None:
        return self.traits.piece

    @property
    def chunks(self) -> int:
        return self.traits.chunks


@untracked
class Replica(IndexEntry):
    """A worker's copy of an entry."""

    __slots__ = ("__weakref__",)


def item_of(entry: IndexEntry) -> Item:
    item: Item = entry.value if entry.renewal else entry
    return item


def entry_of(item: Item) -> IndexEntry:
    """Of an item that is stored, or has only just left the policy's cache."""
    entry: IndexEntry = item if item.value is None else item.value  # type: ignore[assignment]
    return entry


def resource_of(entry: IndexEntry) -> Int:
    return entry.key if entry.traits.variant is None else entry.traits.resource


def url_of(entry: IndexEntry) -> bytes:
    if entry.traits.url is not None:
        return entry.traits.url
    home = entry.home
    if isinstance(home, bytes):
        return home
    leaf: PackedLeaf = home
    return leaf.url_of(entry)


def keep_until(entry: IndexEntry, when: float) -> None:
    minutes: float = max(0.0, min(when / 60.0, _LAST_MINUTE))
    whole: Int = int(minutes)
    entry.keep_minutes = whole + (whole < minutes)


@untracked
class PackedLeaf(Leaf):
    """Holds its entries' URLs for them, without the start that they all share."""

    def __init__(self, start: bytes, end: bytes) -> None:
        Leaf.__init__(self, start, end)
        shared: Int = 0
        while shared < min(len(start), len(end)) and start[shared] == end[shared]:
            shared += 1
        self._prefix: bytes = start[:shared]
        self._entries: list[IndexEntry] = []
        self._text = bytearray()
        """For each entry, the length of the rest of its URL, and that rest."""
        untrack(self._entries)

    def add(self, entry: IndexEntry, url: bytes) -> None:
        rest: bytes = url[len(self._prefix) :]
        length: Int = len(rest)
        if length < _LONG:
            self._text.append(length)
        else:
            self._text += bytes((_LONG, length >> 16, length >> 8 & 255, length & 255))
        self._text += rest
        self._entries.append(entry)
        self.count += 1
        entry.home = self

    def remove(self, entry: IndexEntry) -> None:
        """The entry gets its URL back."""
        number: Int = self._number(entry)
        start: Int = self._start(number)
        entry.home = self._url(start)
        del self._text[start : self._end(start)]
        del self._entries[number]
        self.count -= 1

    def url_of(self, entry: IndexEntry) -> bytes:
        return self._url(self._start(self._number(entry)))

    def urls(self) -> list[bytes]:
        found: list[bytes] = []
        text: bytes = bytes(self._text)
        start: Int = 0
        while start < len(text):
            end: Int = self._end(start)
            found.append(self._prefix + text[start + (1 if end - start <= _LONG else 4) : end])
            start = end
        return found

    def key_at(self, number: Int) -> Int:
        entry: IndexEntry = self._entries[number]
        return entry.key

    def another(self, start: bytes, end: bytes) -> Leaf:
        return PackedLeaf(start, end)

    def pass_on(self, number: Int, url: bytes, to: Leaf) -> None:
        assert isinstance(to, PackedLeaf)
        leaf: PackedLeaf = to
        leaf.add(self._entries[number], url)

    def _number(self, entry: IndexEntry) -> Int:
        entries: list[IndexEntry] = self._entries
        number: Int = 0
        while entries[number] is not entry:
            number += 1
        return number

    def _start(self, number: Int) -> Int:
        text: bytearray = self._text
        start: Int = 0
        while number > 0:
            number -= 1
            length: Int = text[start]
            start = start + 1 + length if length < _LONG else self._end(start)
        return start

    def _end(self, start: Int) -> Int:
        text: bytearray = self._text
        length: Int = text[start]
        if length < _LONG:
            return start + 1 + length
        length = text[start + 1]
        return start + 4 + (length << 16 | text[start + 2] << 8 | text[start + 3])

    def _url(self, start: Int) -> bytes:
        return self._prefix + self._text[start + (1 if self._text[start] < _LONG else 4) : self._end(start)]
