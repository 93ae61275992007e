"""What the daemon holds in memory of each stored object, and the ways to find one other than by its key.

An entry is in every table that applies to it or in none, and no table keeps an empty row.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import msgspec

from edged.cache.groups import Groups
from edged.cache.policy.sample import Ghost
from edged.cache.purge.url_filter import UrlFilter
from edged.cache.purge.url_order import PERCENT, UrlOrder
from edged.cache.record import WHOLE, Record, resource_key, shared
from edged.compiled import Int, untracked
from edged.http.purges import Purge, normal
from edged.http.vary import Variant
from policies import Item, Source


@functools.lru_cache(maxsize=4096)
def _shared_tag(tag: bytes) -> bytes:
    return tag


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


@untracked
class _Site:
    """The entries that have one origin, scheme and host."""

    def __init__(self, origin: bytes, name: bytes, host: bytes) -> None:
        self.origin = origin
        self.name = name
        """`scheme://host`"""
        self.host = host
        """`//host`"""
        self.root: bytes = name + b"/"
        self.entries: Int = 0


@untracked
class IndexEntry:
    """What is known of one stored response without reading it. It is its item's `value` until removed."""

    __slots__ = (
        *("__weakref__", "charge", "chunks", "confirmed_in", "generation", "ghost", "grace", "hits", "item"),
        *(
            "keep_until",
            "key",
            "key_bits",
            "known_to",
            "on_disk",
            "origin",
            "outranked",
            "piece",
            "removed",
            "resource",
        ),
        *("site", "size", "soft_purged", "source", "tags", "told_fresh_until", "url", "variant", "writer"),
    )

    def __init__(self, item: Item, url: bytes, size: Int, generation: int, chunks: int) -> None:
        # What every hit reads comes first, and lies together in memory.
        self.item = item
        self.source: Source = item.source
        self.ghost: Ghost | None = None
        """Where the shadow LRU last had it."""
        self.key_bits: Int = item.key
        self.charge: Int = item.size
        self.hits: Int = 0
        self.removed = False
        self.on_disk = False

        self.outranked = False
        """A newer variant matches some of its requests, so it must be found through the index."""
        self.soft_purged = False
        self.key: int = item.key
        self.url = url
        self.origin = b""
        self.site: _Site | None = None
        self.resource: int = 0
        self.variant: Variant | None = None
        self.tags: tuple[bytes, ...] = ()
        self.piece: StoredSlice | None = None
        self.size = size
        self.generation = generation
        self.chunks = chunks
        self.keep_until = 0.0
        self.grace = 0.0
        """For how long it may be served stale while it is refreshed."""
        self.confirmed_in: Int = 0
        """The last reconciliation that found it in Redis."""
        self.writer: Int = 0
        """The id of another process that has the body, and has yet to write it to Redis."""
        self.known_to: int = 0
        """A bit for each worker that has been told of it."""
        self.told_fresh_until = 0.0


class Index:
    """Finds entries by resource, slice, tag, site and normal URL."""

    def __init__(self) -> None:
        self._variants: Groups = Groups()
        self._pieces: Groups = Groups()
        self._tagged: Groups = Groups()
        self._urls: UrlOrder = UrlOrder()
        self._sites: dict[bytes, dict[tuple[bytes, bytes], _Site]] = {}
        """For each `//host`: its (origin, `scheme://host`) pairs."""
        self._last_site: _Site = _Site(b"", b"", b"")
        self._origins: dict[bytes, bytes] = {}
        self.ever_held = UrlFilter()
        """Each `//host/path` that has had an entry or a recipe since the process began."""

    def __len__(self) -> int:
        """Rows in all tables."""
        return (
            len(self._variants) + len(self._pieces) + len(self._tagged) + len(self._urls) + len(self._sites)
        )

    def entry(self, item: Item, record: Record, resource: int) -> IndexEntry:
        """A new one, which becomes the item's value."""
        entry: IndexEntry = IndexEntry(item, record.url, record.size, record.generation, record.chunks)
        entry.origin = self._origins.setdefault(record.origin, record.origin)
        entry.resource, entry.on_disk = resource, record.on_disk
        if record.variant is not None:
            entry.variant = shared(record.variant)
        if record.tags:
            entry.tags = tuple(map(_shared_tag, record.tags))
        if record.part != WHOLE:
            entry.piece = StoredSlice.of(record)
        entry.keep_until = 60.0 * math.ceil(record.keep_until / 60.0)
        entry.grace = record.freshness.stale_while_revalidate
        item.value = entry
        return entry

    def add(self, entry: IndexEntry) -> None:
        key = entry.key
        if entry.variant is not None:
            self._variants.add(entry.resource, key)
        if entry.piece is not None:
            self._pieces.add(resource_key(entry.origin, entry.url), key)
        for tag in entry.tags:
            self._tagged.add(tag, key)
        site = entry.site = self._site_of(entry)
        site.entries += 1
        self._urls.add(key, entry.url)
        if PERCENT in entry.url:
            self.remember(entry.url)
        else:
            self.ever_held.add(entry.url[len(site.name) - len(site.host) :])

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
        self._urls.remove(key, entry.url)
        site = entry.site
        assert site is not None
        site.entries -= 1
        if not site.entries:
            del self._sites[site.host][site.origin, site.name]
            if not self._sites[site.host]:
                del self._sites[site.host]

    def variants(self, resource: int) -> Sequence[int]:
        """Oldest first."""
        return self._variants.few(resource)

    def pieces(self, whole: int) -> Iterator[int]:
        return self._pieces.keys(whole)

    def has_pieces(self, whole: int) -> bool:
        return self._pieces.has(whole)

    def sites(self) -> Iterator[bytes]:
        return (site for pairs in self._sites.values() for _, site in pairs)

    def sites_with_port(self, host: bytes) -> list[bytes]:
        return [*self._urls.sites(b"http://%b:" % host), *self._urls.sites(b"https://%b:" % host)]

    def tagged(self, tag: bytes) -> Iterator[int]:
        return self._tagged.keys(tag)

    def covered(self, purge: Purge) -> Iterator[int]:
        """The keys that a purge of a URL, prefix or tag covers, and perhaps some that are not stored."""
        if purge.kind == "tag":
            return self.tagged(purge.value)
        return self._urls.covered(purge.normal_value, purge.kind == "prefix")

    def _site_of(self, entry: IndexEntry) -> _Site:
        site, url = self._last_site, entry.url
        if not (site.entries and site.origin == entry.origin and url.startswith(site.root)):
            host = url.find(b"//")
            path = url.find(b"/", host + 2)
            site = _Site(entry.origin, url[:path], url[host:path])
            site = self._sites.setdefault(site.host, {}).setdefault((site.origin, site.name), site)
            self._last_site = site
        return site
