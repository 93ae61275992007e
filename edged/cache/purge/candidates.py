"""Finds what a purge may cover among objects that the cache need not hold."""

from collections.abc import Iterable, Iterator

from edged.cache.groups import Groups
from edged.cache.purge.url_order import UrlOrder
from edged.http.purges import Purge


class PurgeIndex:
    """Finds keys by their URL, or by the hash of a tag."""

    def __init__(self) -> None:
        self._urls: UrlOrder = UrlOrder()
        self._tagged: Groups = Groups()

    def __len__(self) -> int:
        return len(self._urls) + len(self._tagged)

    def add(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        self._urls.add(key, url)
        if tags:
            for name in set(map(hash, tags)):
                self._tagged.add(name, key)

    def remove(self, key: int, url: bytes, tags: tuple[bytes, ...]) -> None:
        self._urls.remove(key, url)
        if tags:
            for name in set(map(hash, tags)):
                self._tagged.remove(name, key)

    def with_url(self, url: bytes) -> list[int]:
        """In any percent-encoding, oldest first."""
        return list(self._urls.exactly(url))

    def candidates(self, purge: Purge, tables: Iterable[Iterable[int]]) -> Iterator[int]:
        """`tables` hold every key between them, and may change between steps."""
        if purge.kind == "tag":
            yield from self._tagged.keys(hash(purge.value))
        elif purge.kind == "all":
            for table in tables:
                yield from list(table)
        else:
            yield from self._urls.covered(purge.normal_value, purge.kind == "prefix")
