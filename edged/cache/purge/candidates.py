"""Finds what a purge may cover among objects that the cache need not hold."""

from collections.abc import Iterable, Iterator
from typing import Final

from edged.cache.groups import Groups
from edged.compiled import Int
from edged.http.purges import Purge, normal

PERCENT: Final = 0x25
"""To search bytes for a number is several times faster than for other bytes."""
_SLASH: Final = 0x2F


class PurgeIndex:
    """Finds keys by the hash of their path or of a tag."""

    def __init__(self) -> None:
        self._rows: Groups = Groups()

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        if tags:
            for name in _names(url, tags):
                self._rows.add(name, key)
        else:
            self._rows.add(hash(_path(url)), key)

    def remove(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        if tags:
            for name in _names(url, tags):
                self._rows.remove(name, key)
        else:
            self._rows.remove(hash(_path(url)), key)

    def on_path(self, url: bytes) -> list[int]:
        """The keys that may have this URL's path, on any host."""
        return list(self._rows.keys(hash(_path(url))))

    def candidates(self, purge: Purge, tables: Iterable[Iterable[int]]) -> Iterator[int]:
        """`tables` hold every key between them, and may change between steps."""
        if purge.kind == "url":
            yield from self.on_path(purge.value)
        elif purge.kind == "tag":
            yield from self._rows.keys(hash(purge.value))
        else:
            for table in tables:
                yield from list(table)


def _names(url: bytes, tags: tuple[bytes, ...]) -> Iterable[int]:
    return set(map(hash, (_path(url), *tags)))


def _path(url: bytes) -> bytes:
    """Of an absolute URL, or of either form in which a purge names one."""
    if PERCENT in url:
        url = normal(url)
    if url.startswith(b"/") and not url.startswith(b"//"):
        return url
    slashes: Int = 0
    place: Int
    for place in range(len(url)):
        if url[place] == _SLASH:
            slashes += 1
            if slashes == 3:
                return url[place:]
    return url[-1:]
