"""What the daemon holds in memory of each stored object, and the ways to find one other than by its key.

An entry is in every table that applies to it or in none, and no table keeps an empty row.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import msgspec

from edged.cache.groups import Groups
from edged.cache.purge.url_filter import UrlFilter
from edged.cache.record import WHOLE, Record, resource_key, shared
from edged.http.purges import normal
from edged.http.vary import Variant
from policies import Item, Source


@functools.lru_cache(maxsize=4096)
def _shared_minute(minute: int) -> float:
    """Entries that end in the same minute share one float."""
    return minute * 60.0


@functools.lru_cache(maxsize=256)
def _shared_seconds(seconds: int) -> int:
    return seconds


@functools.lru_cache(maxsize=4096)
def _shared_tag(tag: bytes) -> bytes:
    return tag


def grace_of(record: Record) -> int:
    """For how long it may be served stale while it is refreshed."""
    return _shared_seconds(record.freshness.stale_while_revalidate)


class StoredSlice(msgspec.Struct, frozen=True, gc=False):
    """Which bytes of a larger object an entry holds."""

    start: int
    stop: int
    total: int
    validator: bytes | None

    @classmethod
    def of(cls, record: Record) -> "StoredSlice | None":
        if record.part == WHOLE:
            return None
        return cls(record.offset, record.offset + record.size, record.total, record.validator)

    def same_version(self, other: "StoredSlice") -> bool:
        return (self.validator, self.total) == (other.validator, other.total)


class IndexEntry(msgspec.Struct, gc=False, eq=False):
    """What is known of one stored response without reading it. It is its item's `value` until removed."""

    item: Item
    key: int
    url: bytes
    origin: bytes
    resource: int
    variant: Variant | None
    tags: tuple[bytes, ...]
    piece: StoredSlice | None
    size: int
    generation: int
    chunks: int
    keep_until: float
    source: Source
    grace: int = 0
    hits: int = 0
    soft_purged: bool = False
    confirmed_in: int = 0
    """The last reconciliation that found it in Redis."""
    removed: bool = False
    outranked: bool = False
    """A newer variant matches some of its requests, so it must be found through the index."""
    writer: int = 0
    """The id of another process that has the body, and has yet to write it to Redis."""
    known_to: int = 0
    """A bit for each worker that has been told of it."""
    told_fresh_until: float = 0.0


class Index:
    """Finds entries by resource, slice, tag, site and normal URL."""

    def __init__(self) -> None:
        self._variants: Groups[int] = Groups()
        self._pieces: Groups[int] = Groups()
        self._tagged: Groups[bytes] = Groups()
        self._encoded: Groups[int] = Groups()
        """Entries whose URL has percent-encoding, by the hash of its normal form."""
        self._sites: dict[bytes, defaultdict[tuple[bytes, bytes], int]] = {}
        """For each `//host`: its (origin, `scheme://host`) pairs."""
        self._origins: dict[bytes, bytes] = {}
        self.ever_held = UrlFilter()
        """Each `//host/path` that has had an entry or a recipe since the process began."""

    def __len__(self) -> int:
        """Rows in all tables."""
        return (
            len(self._variants)
            + len(self._pieces)
            + len(self._tagged)
            + len(self._encoded)
            + len(self._sites)
        )

    def entry(self, item: Item, record: Record, resource: int) -> IndexEntry:
        """A new one, which becomes the item's value."""
        origin = self._origins.setdefault(record.origin, record.origin)
        item.value = entry = IndexEntry(
            item,
            item.key,
            record.url,
            origin,
            resource,
            record.variant and shared(record.variant),
            record.tags and tuple(map(_shared_tag, record.tags)),
            StoredSlice.of(record),
            record.size,
            record.generation,
            record.chunks,
            _shared_minute(math.ceil(record.keep_until / 60)),
            item.source,
            grace_of(record),
        )
        return entry

    def add(self, entry: IndexEntry) -> None:
        key = entry.key
        if entry.variant is not None:
            self._variants.add(entry.resource, key)
        if entry.piece is not None:
            self._pieces.add(resource_key(entry.origin, entry.url), key)
        for tag in entry.tags:
            self._tagged.add(tag, key)
        if b"%" in entry.url:
            self._encoded.add(hash(normal(entry.url)), key)
        host, site = _site(entry)
        if host not in self._sites:
            self._sites[host] = defaultdict(int)
        self._sites[host][site] += 1
        self.remember(entry.url)

    def remember(self, url: bytes) -> None:
        """Adds this absolute URL to `ever_held`."""
        self.ever_held.add(normal(url).partition(b":")[2])

    def remove(self, entry: IndexEntry) -> None:
        key = entry.key
        if entry.variant is not None:
            self._variants.remove(entry.resource, key)
        if entry.piece is not None:
            self._pieces.remove(resource_key(entry.origin, entry.url), key)
        for tag in entry.tags:
            self._tagged.remove(tag, key)
        if b"%" in entry.url:
            self._encoded.remove(hash(normal(entry.url)), key)
        host, site = _site(entry)
        sites = self._sites[host]
        sites[site] -= 1
        if not sites[site]:
            del sites[site]
            if not sites:
                del self._sites[host]

    def variants(self, resource: int) -> Sequence[int]:
        """Oldest first."""
        return self._variants.few(resource)

    def pieces(self, whole: int) -> Iterator[int]:
        return self._pieces.keys(whole)

    def has_pieces(self, whole: int) -> bool:
        return whole in self._pieces

    def sites(self) -> Iterator[bytes]:
        return (site for pairs in self._sites.values() for _, site in pairs)

    def tagged(self, tag: bytes) -> Iterator[int]:
        return self._tagged.keys(tag)

    def candidates(self, url: bytes) -> Iterator[int]:
        """Keys that may belong to the value of a URL purge. Not all of them are cached."""
        host, slash, path = normal(url).removeprefix(b"//").partition(b"/")
        for each in [b"//" + host] if host else list(self._sites):
            for origin, site in list(self._sites.get(each, ())):
                whole = resource_key(origin, site + slash + path)
                encoded = self._encoded.keys(hash(site + slash + path))
                yield from dict.fromkeys((whole, *self.variants(whole), *self.pieces(whole), *encoded))


def _site(entry: IndexEntry) -> tuple[bytes, tuple[bytes, bytes]]:
    url = entry.url
    host = url.find(b"//")
    path = url.find(b"/", host + 2)
    return url[host:path], (entry.origin, url[:path])
