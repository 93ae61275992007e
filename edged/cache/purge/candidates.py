"""Finds what a purge may cover among objects that the cache need not hold."""

from collections.abc import Iterable, Iterator

from edged.cache.groups import Groups
from edged.http.purges import Purge, normal


class PurgeIndex:
    """Finds keys by the hash of their path or of a tag."""

    def __init__(self) -> None:
        self._rows: Groups[int] = Groups()

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        for name in _names(url, tags):
            self._rows.add(name, key)

    def remove(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        for name in _names(url, tags):
            self._rows.remove(name, key)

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
    return set(map(hash, (_path(url), *tags))) if tags else (hash(_path(url)),)


def _path(url: bytes) -> bytes:
    """Of an absolute URL, or of either form in which a purge names one."""
    url = normal(url)
    if url[:1] == b"/" and url[:2] != b"//":
        return url
    return url[url.find(b"/", url.find(b"//") + 2) :]
