"""Cache keys in the order of their URLs, so that a prefix is a range.

It is one level of a B-tree whose leaves are not sorted inside. Adding a key is a search among the leaves and
an append.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Final

from edged.http.purges import normal
from edged_compiled import COMPILED, Int, Pointer, untracked

PERCENT: Final = 0x25
"""To search bytes for a number is several times faster than for other bytes."""
NO_KEY: Final = -1
"""Yielded after each site of a search through all of them, so that the caller can pause."""
_LEAF: Final = 128
_SAMPLED: Final = 5
_FEW_LEAVES: Final = 256
_LARGEST_LEAF: Final = 4096


@untracked
class Leaf:
    """The URLs from `start` up to `end`, each with a key. The last leaf's `end` is empty."""

    def __init__(self, start: bytes, end: bytes) -> None:
        self.start = start
        self.end = end
        self.count: Int = 0
        self.split_at: Int = _LEAF

    def urls(self) -> list[bytes]:
        raise NotImplementedError

    def key_at(self, number: Int) -> Int:
        raise NotImplementedError

    def another(self, start: bytes, end: bytes) -> Leaf:
        """An empty leaf of the same kind."""
        raise NotImplementedError

    def pass_on(self, number: Int, url: bytes, to: Leaf) -> None:
        """Add one member to a leaf that replaces this one."""
        raise NotImplementedError


@untracked
class _KeyLeaf(Leaf):
    def __init__(self, start: bytes, end: bytes) -> None:
        Leaf.__init__(self, start, end)
        self._urls: list[bytes] = []
        self._keys: list[int] = []

    def add(self, key: int, url: bytes) -> None:
        self._urls.append(url)
        self._keys.append(key)
        self.count += 1

    def remove(self, key: int) -> None:
        """It is mostly the same object, which can be found without reading the others."""
        at: Int = 0
        while at < self.count and self._keys[at] is not key:
            at += 1
        if at == self.count:
            at = self._keys.index(key)
        self._keys.pop(at)
        self._urls.pop(at)
        self.count -= 1

    def urls(self) -> list[bytes]:
        return self._urls

    def key_at(self, number: Int) -> Int:
        return self._keys[number]

    def another(self, start: bytes, end: bytes) -> Leaf:
        return _KeyLeaf(start, end)

    def pass_on(self, number: Int, url: bytes, to: Leaf) -> None:
        assert isinstance(to, _KeyLeaf)
        leaf: _KeyLeaf = to
        leaf.add(self._keys[number], url)


class LeafOrder:
    """Finds keys by their absolute URL, or by how it starts, in any percent-encoding.

    Its user adds to the leaves and removes from them, and then calls `grew` or `shrank`.
    """

    def __init__(self, first: Leaf) -> None:
        self._starts: list[bytes] = [b""]
        self._leaves: list[Leaf] = [first]
        self._count: Int = 0
        self._loading = False

    def __len__(self) -> int:
        return self._count

    def leaf_for(self, normal_url: bytes) -> Any:
        return self._leaves[self._place(normal_url)]

    def grew(self, leaf: Leaf) -> None:
        self._count += 1
        if leaf.count < leaf.split_at:
            return
        if not self._loading or leaf.count >= min(self._count // _FEW_LEAVES, _LARGEST_LEAF):
            self._split(leaf, 2)

    def begin_loading(self) -> None:
        """Leaves now grow large, so that they are few enough to stay in the processor's caches."""
        self._loading = True

    def end_loading(self) -> Iterator[None]:
        """Cuts the leaves down to size, and yields after each."""
        low: bytes | None = b""
        while self._loading and low is not None:
            leaf: Leaf = self.leaf_for(low)
            if leaf.count >= leaf.split_at:
                self._split(leaf, 1 + leaf.count // (_LEAF * 3 // 4))
            low = leaf.end or None
            yield
        self._loading = False

    def shrank(self, leaf: Leaf) -> None:
        self._count -= 1
        if leaf.count < _LEAF // 8 and leaf.start:
            self._join(leaf)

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
            leaf: Leaf = self.leaf_for(low)
            found = [leaf.key_at(at) for at, url in enumerate(leaf.urls()) if low <= url < high]
            low = leaf.end or high
            yield from found

    def sites(self, start: bytes) -> Iterator[bytes]:
        """Each `scheme://host` that starts so, skipping from one to the next."""
        low = start
        while True:
            leaf: Leaf = self.leaf_for(low)
            later = [url for url in leaf.urls() if url >= low]
            if later:
                first = min(later)
                if not first.startswith(start):
                    return
                end = first.find(b"/", first.find(b"//") + 2)
                low = first + b"\0" if end < 0 else _after(first[: end + 1])
                yield first if end < 0 else first[:end]
            elif leaf.end:
                low = leaf.end
            else:
                return

    def _place(self, url: bytes) -> Int:
        """Of its leaf. Compiled, the search skips the bytes that both its bounds share with the URL."""
        if not COMPILED:
            return bisect_right(self._starts, url) - 1
        wanted: Pointer = url
        low: Int = 0
        high: Int = len(self._starts)
        like_low: Int = 0
        like_high: Int = 0
        while high - low > 1:
            middle: Int = (low + high) >> 1
            start: bytes = self._starts[middle]
            found: Pointer = start
            shorter: Int = min(len(start), len(url))
            same: Int = min(like_low, like_high)
            while same < shorter and found[same] == wanted[same]:
                same += 1
            if same == len(start) or (same < shorter and found[same] < wanted[same]):
                low, like_low = middle, same
            else:
                high, like_high = middle, same
        return low

    def _split(self, leaf: Leaf, parts: Int) -> None:
        """The variants and slices of one URL stay together, however many they are."""
        urls: list[bytes] = leaf.urls()
        ranked: list[bytes] = sorted(urls[::_SAMPLED])
        if ranked[0] == ranked[len(ranked) // 2]:
            ranked = sorted(urls)
        least: Int = bisect_right(ranked, ranked[0])
        if least == len(ranked):
            leaf.split_at = leaf.count + _LEAF
            return
        starts = sorted({ranked[max(least, len(ranked) * part // parts)] for part in range(1, parts)})
        leaves = [leaf.another(start, end) for start, end in pairwise([leaf.start, *starts, leaf.end])]
        at: Int
        for at in range(len(urls)):
            leaf.pass_on(at, urls[at], leaves[bisect_right(starts, urls[at])])
        place: Int = self._place(leaf.start)
        self._leaves[place : place + 1] = leaves
        self._starts[place + 1 : place + 1] = starts

    def _join(self, leaf: Leaf) -> None:
        place: Int = self._place(leaf.start)
        before: Leaf = self._leaves[place - 1]
        if leaf.count and before.count >= _LEAF // 2:
            return
        joined: Leaf = leaf.another(before.start, leaf.end)
        joined.split_at = before.split_at
        half: Leaf
        for half in (before, leaf):
            for at, url in enumerate(half.urls()):
                half.pass_on(at, url, joined)
        self._leaves[place - 1 : place + 1] = [joined]
        del self._starts[place]


class UrlOrder(LeafOrder):
    """For an owner that holds each key and URL already. A key then costs about 20 bytes."""

    def __init__(self) -> None:
        LeafOrder.__init__(self, _KeyLeaf(b"", b""))

    def add(self, key: int, url: bytes) -> None:
        url = normal_form(url)
        leaf: _KeyLeaf = self.leaf_for(url)
        leaf.add(key, url)
        self.grew(leaf)

    def remove(self, key: int, url: bytes) -> None:
        leaf: _KeyLeaf = self.leaf_for(normal_form(url))
        leaf.remove(key)
        self.shrank(leaf)


def normal_form(url: bytes) -> bytes:
    """The same object, if it is in normal form already."""
    if PERCENT not in url:
        return url
    form: bytes = normal(url)
    return url if form == url else form


def _after(prefix: bytes) -> bytes:
    """The least value above all that start with it."""
    kept: bytes = prefix.rstrip(b"\xff")
    return kept[:-1] + bytes([kept[-1] + 1])
