"""The ways to find a stored object other than by its key.

An entry is in every table that applies to it or in none, and no table keeps an empty row.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Final

from edged.cache.entry import IndexEntry, PackedLeaf, StoredSlice, Traits, keep_until, url_of
from edged.cache.groups import Groups
from edged.cache.purge.url_filter import UrlFilter
from edged.cache.purge.url_order import PERCENT, LeafOrder, normal_form
from edged.cache.record import WHOLE, Record, resource_key, shared
from edged.http.purges import Purge, normal
from edged_compiled import Int, untracked

_MOST_SHARED: Final = 1024


@functools.lru_cache(maxsize=4096)
def _shared_tag(tag: bytes) -> bytes:
    return tag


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


class Index:
    """Finds entries by resource, slice, tag, site and normal URL."""

    def __init__(self) -> None:
        self._variants: Groups = Groups()
        self._pieces: Groups = Groups()
        self._tagged: Groups = Groups()
        self.urls: LeafOrder = LeafOrder(PackedLeaf(b"", b""))
        self._sites: dict[bytes, dict[tuple[bytes, bytes], _Site]] = {}
        """For each `//host`: its (origin, `scheme://host`) pairs."""
        self._last_site: _Site = _Site(b"", b"", b"")
        self._shared: dict[tuple[bytes, float], Traits] = {}
        self._last_shared: Traits = Traits(b"", 0.0)
        self.ever_held = UrlFilter()
        """Each `//host/path` that has had an entry or a recipe since the process began."""

    def __len__(self) -> int:
        """Rows in all tables."""
        return len(self._variants) + len(self._pieces) + len(self._tagged) + len(self.urls) + len(self._sites)

    def entry(self, record: Record, key: Int, size: Int, resource: Int) -> IndexEntry:
        """A new one, charged `size`."""
        url: bytes = record.url
        traits: Traits = self._shared_traits(record.origin, record.freshness.stale_while_revalidate)
        whole: bool = record.part == WHOLE
        keeps_url: bool = not whole or normal_form(url) is not url
        if keeps_url or record.variant is not None or record.tags or record.chunks:
            traits = Traits(traits.origin, traits.grace)
            traits.chunks, traits.url = record.chunks, url if keeps_url else None
            if record.variant is not None:
                traits.variant, traits.resource = shared(record.variant), resource
            if record.tags:
                traits.tags = tuple(map(_shared_tag, record.tags))
            if not whole:
                traits.piece = StoredSlice.of(record)
        entry: IndexEntry = IndexEntry(key, size, url, record.size, record.generation, traits)
        entry.on_disk = record.on_disk
        keep_until(entry, record.keep_until)
        return entry

    def add(self, entry: IndexEntry) -> None:
        traits: Traits = entry.traits
        url: bytes = url_of(entry)
        if traits.variant is not None or traits.piece is not None or traits.tags:
            key: int = entry.key  # Boxed once, for all its groups.
            if traits.variant is not None:
                self._variants.add(traits.resource, key)
            if traits.piece is not None:
                self._pieces.add(resource_key(traits.origin, url), key)
            for tag in traits.tags:
                self._tagged.add(tag, key)
        site: _Site = self._site_of(traits.origin, url)
        site.entries += 1
        form: bytes = url if traits.url is None else normal_form(url)
        leaf: PackedLeaf = self.urls.leaf_for(form)
        leaf.add(entry, form)
        self.urls.grew(leaf)
        if traits.url is not None and PERCENT in url:
            self.remember(url)
        else:
            self.ever_held.add(url[len(site.name) - len(site.host) :])

    def remember(self, url: bytes) -> None:
        """Adds this absolute URL to `ever_held`."""
        self.ever_held.add(normal(url).partition(b":")[2])

    def remove(self, entry: IndexEntry) -> None:
        traits: Traits = entry.traits
        assert isinstance(entry.home, PackedLeaf)
        leaf: PackedLeaf = entry.home
        leaf.remove(entry)
        self.urls.shrank(leaf)
        url: bytes = url_of(entry)
        if traits.variant is not None:
            self._variants.remove(traits.resource, entry.key)
        if traits.piece is not None:
            self._pieces.remove(resource_key(traits.origin, url), entry.key)
        for tag in traits.tags:
            self._tagged.remove(tag, entry.key)
        site: _Site = self._site_of(traits.origin, url)
        site.entries -= 1
        if not site.entries:
            del self._sites[site.host][site.origin, site.name]
            if not self._sites[site.host]:
                del self._sites[site.host]

    def variants(self, resource: Int) -> Sequence[int]:
        """Oldest first."""
        return () if self._variants.is_empty() else self._variants.few(resource)

    def pieces(self, whole: int) -> Iterator[int]:
        return self._pieces.keys(whole)

    def has_pieces(self, whole: Int) -> bool:
        return not self._pieces.is_empty() and self._pieces.has(whole)

    def sites(self) -> Iterator[bytes]:
        return (site for pairs in self._sites.values() for _, site in pairs)

    def sites_with_port(self, host: bytes) -> list[bytes]:
        return [*self.urls.sites(b"http://%b:" % host), *self.urls.sites(b"https://%b:" % host)]

    def tagged(self, tag: bytes) -> Iterator[int]:
        return self._tagged.keys(tag)

    def covered(self, purge: Purge) -> Iterator[int]:
        """The keys that a purge of a URL, prefix or tag covers, and perhaps some that are not stored."""
        if purge.kind == "tag":
            return self.tagged(purge.value)
        return self.urls.covered(purge.normal_value, purge.kind == "prefix")

    def _shared_traits(self, origin: bytes, grace: float) -> Traits:
        if self._last_shared.grace != grace or self._last_shared.origin != origin:
            if len(self._shared) >= _MOST_SHARED:
                self._shared.clear()
            self._last_shared = self._shared.setdefault((origin, grace), Traits(origin, grace))
        return self._last_shared

    def _site_of(self, origin: bytes, url: bytes) -> _Site:
        site: _Site = self._last_site
        if not (site.entries and site.origin == origin and url.startswith(site.root)):
            host = url.find(b"//")
            path = url.find(b"/", host + 2)
            site = _Site(origin, url[:path], url[host:path])
            site = self._sites.setdefault(site.host, {}).setdefault((site.origin, site.name), site)
            self._last_site = site
        return site
