"""Finds what a purge may cover among objects that the cache need not hold."""

from collections.abc import Iterable, Iterator

from edged.purges import Purge
from policies.shards import Sharded


class PurgeIndex:
    """Keys by the hash of each one's path and tags. Most rows have one key, and are just that key."""

    def __init__(self) -> None:
        self._rows: Sharded[int | dict[int, None]] = Sharded()

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        for name in map(hash, (_path(url), *tags)):
            row = self._rows.get(name)
            if isinstance(row, dict):
                row[key] = None
            else:
                self._rows[name] = key if row is None else {row: None, key: None}

    def remove(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        for name in map(hash, (_path(url), *tags)):
            row = self._rows.get(name)
            if isinstance(row, dict):
                row.pop(key, None)
            if row == key or not row:
                self._rows.pop(name)

    def on_path(self, url: bytes) -> list[int]:
        """The keys that may have this URL's path, on any host."""
        return self._row(_path(url))

    def candidates(self, purge: Purge, tables: Iterable[Iterable[int]]) -> Iterator[int]:
        """`tables` hold every key between them, and may change between steps."""
        if purge.kind == "url":
            yield from self.on_path(purge.value)
        elif purge.kind == "tag":
            yield from self._row(purge.value)
        else:
            for table in tables:
                yield from list(table)

    def _row(self, name: bytes) -> list[int]:
        row = self._rows.get(hash(name))
        return [row] if isinstance(row, int) else list(row or ())


def _path(url: bytes) -> bytes:
    """Of an absolute URL, or of either form in which a purge names one."""
    if url[:1] == b"/" and url[:2] != b"//":
        return url
    return url[url.find(b"/", url.find(b"//") + 2) :]
