"""Keeps a fetch that began before a purge from being stored, or joined, after it."""

from __future__ import annotations

from collections.abc import Collection

from edged.http.purges import Purge


class PurgeWatch:
    """Held from before a fetch begins until it is stored, to learn of the purges in between."""

    def __init__(self, url: bytes) -> None:
        self._url = url
        self._void = False
        self._tags: set[bytes] | None = None

    def notice(self, purge: Purge) -> None:
        if purge.kind == "tag":
            if self._tags is None:
                self._tags = set()
            self._tags.add(purge.value)
        elif purge.matches(self._url, ()):
            self._void = True

    def valid(self, tags: Collection[bytes] | None) -> bool:
        """With None, the response's tags are not known yet, so any tag may cover it."""
        return not (
            self._void or (self._tags is not None and (tags is None or not self._tags.isdisjoint(tags)))
        )


class PurgeWatches:
    """Those of one process."""

    def __init__(self) -> None:
        self.open: set[PurgeWatch] = set()
        self.asked = 0
        """Purges so far, leaving aside those that this node's own writes caused."""

    def notice(self, purge: Purge, asked: bool) -> None:
        self.asked += asked
        for watch in self.open:
            watch.notice(purge)
