"""Cache keys in the order of their URLs, so that a prefix is a range.

It is one level of a B-tree whose leaves are not sorted inside. Adding a key is a search among the leaves and
an append, and a key costs about 20 bytes, since the URL is the one that its owner holds already.
"""

from __future__ import annotations

import struct
from bisect import bisect_right
from collections.abc import Iterator
from typing import Final

from edged.compiled import Int
from edged.http.purges import normal

PERCENT: Final = 0x25
"""To search bytes for a number is several times faster than for other bytes."""
NO_KEY: Final = -1
"""Yielded after each site of a search through all of them, so that the caller can pause."""
_LEAF: Final = 128
_KEY = struct.Struct("q")
_pack, _unpack = _KEY.pack, _KEY.unpack_from


class _Leaf:
    def __init__(self, urls: list[bytes], keys: bytearray) -> None:
        self.urls = urls
        self.keys = keys
        """Eight bytes for each URL."""
        self.split_at: Int = _LEAF


class UrlOrder:
    """Finds keys by their absolute URL, or by how it starts, in any percent-encoding."""

    def __init__(self) -> None:
        self._starts: list[bytes] = [b""]
        """A leaf has the URLs from its start up to the next one's."""
        self._leaves: list[_Leaf] = [_Leaf([], bytearray())]
        self._count: Int = 0

    def __len__(self) -> int:
        return self._count

    def add(self, key: int, url: bytes) -> None:
        if PERCENT in url:
            url = _normal(url)
        place: Int = bisect_right(self._starts, url) - 1
        leaf: _Leaf = self._leaves[place]
        leaf.urls.append(url)
        leaf.keys += _pack(key)
        self._count += 1
        if len(leaf.urls) >= leaf.split_at:
            self._split(place)

    def remove(self, key: int, url: bytes) -> None:
        place: Int = bisect_right(self._starts, normal(url) if PERCENT in url else url) - 1
        leaf: _Leaf = self._leaves[place]
        packed: bytes = _pack(key)
        at: Int = leaf.keys.index(packed)
        while at & 7:
            at = leaf.keys.index(packed, at + 1)
        del leaf.keys[at : at + 8]
        del leaf.urls[at >> 3]
        self._count -= 1
        if place and len(leaf.urls) < _LEAF // 8:
            self._join(place)

    def exactly(self, url: bytes) -> Iterator[int]:
        url = normal(url)
        return self._between(url, url + b"\0")

    def covered(self, value: bytes, as_prefix: bool) -> Iterator[int]:
        """By a purge's `normal_value`. Keys may come and go between steps; none that stays is missed."""
        host, slash, path = value.removeprefix(b"//").partition(b"/")
        for site in (b"http://" + host, b"https://" + host) if host else self.sites(b""):
            low = site + slash + path
            yield from self._between(low, _after(low) if as_prefix else low + b"\0")
            if not host:
                yield NO_KEY

    def _between(self, low: bytes, high: bytes) -> Iterator[int]:
        while low < high:
            place: Int = bisect_right(self._starts, low)
            leaf: _Leaf = self._leaves[place - 1]
            found: list[int] = []
            at: Int
            for at in range(len(leaf.urls)):
                if low <= leaf.urls[at] < high:
                    found.append(_unpack(leaf.keys, 8 * at)[0])
            low = self._starts[place] if place < len(self._starts) else high
            yield from found

    def sites(self, start: bytes) -> Iterator[bytes]:
        """Each `scheme://host` that starts so, skipping from one to the next."""
        low = start
        while True:
            place: Int = bisect_right(self._starts, low)
            leaf: _Leaf = self._leaves[place - 1]
            later = [url for url in leaf.urls if url >= low]
            if later:
                first = min(later)
                if not first.startswith(start):
                    return
                end = first.find(b"/", first.find(b"//") + 2)
                low = first + b"\0" if end < 0 else _after(first[: end + 1])
                yield first if end < 0 else first[:end]
            elif place < len(self._starts):
                low = self._starts[place]
            else:
                return

    def _split(self, place: Int) -> None:
        """The variants and slices of one URL stay together, however many they are."""
        leaf: _Leaf = self._leaves[place]
        ranked: list[bytes] = sorted(leaf.urls)
        middle: Int = max(len(ranked) // 2, bisect_right(ranked, ranked[0]))
        if middle == len(ranked):
            leaf.split_at = middle + _LEAF
            return
        start: bytes = ranked[middle]
        lower: _Leaf = _Leaf([], bytearray())
        upper: _Leaf = _Leaf([], bytearray())
        at: Int
        for at in range(len(ranked)):
            url: bytes = leaf.urls[at]
            half: _Leaf = lower if url < start else upper
            half.urls.append(url)
            half.keys += leaf.keys[8 * at : 8 * at + 8]
        self._leaves[place : place + 1] = lower, upper
        self._starts.insert(place + 1, start)

    def _join(self, place: Int) -> None:
        before: _Leaf = self._leaves[place - 1]
        leaf: _Leaf = self._leaves[place]
        if not leaf.urls or len(before.urls) < _LEAF // 2:
            before.urls += leaf.urls
            before.keys += leaf.keys
            del self._leaves[place]
            del self._starts[place]


def _normal(url: bytes) -> bytes:
    """The same object, if it is in normal form already."""
    form: bytes = normal(url)
    return url if form == url else form


def _after(prefix: bytes) -> bytes:
    """The least value above all that start with it."""
    kept: bytes = prefix.rstrip(b"\xff")
    return kept[:-1] + bytes([kept[-1] + 1])
