"""A queue of items that any item can leave, with no table to resize."""

from __future__ import annotations

from collections.abc import Iterator

from edged_compiled import Int, untracked
from policies.item import Item


@untracked
class Link:
    """An item's place in a queue. It is the item's `state`."""

    __slots__ = ("item", "newer", "older")

    def __init__(self, item: Item) -> None:
        self.item = item
        self.older: Link = self
        self.newer: Link = self


class Queue:
    """Items from oldest to newest. An item is in one queue at most."""

    def __init__(self) -> None:
        self.used: Int = 0
        self._ends: Link = Link(Item(0, 0))

    def __del__(self) -> None:
        """The garbage collector does not see the links."""
        link: Link = self._ends
        while link is not _NOWHERE:
            following: Link = link.newer
            if link.item.state is link:
                link.item.state = None
            _loosen(link)
            link = following

    def __iter__(self) -> Iterator[Item]:
        return _Walk(self._ends)

    def oldest(self) -> Item | None:
        return None if self._ends.newer is self._ends else self._ends.newer.item

    def push(self, item: Item) -> None:
        link: Link = Link(item)
        item.state = link
        self.used += item.size
        self._append(link)

    def move_to_end(self, item: Item) -> None:
        link: Link = item.state
        link.older.newer, link.newer.older = link.newer, link.older
        self._append(link)

    def remove(self, item: Item) -> None:
        link: Link = item.state
        link.older.newer, link.newer.older = link.newer, link.older
        _loosen(link)
        item.state = None
        self.used -= item.size

    def _append(self, link: Link) -> None:
        ends: Link = self._ends
        newest: Link = ends.older
        link.older, link.newer = newest, ends
        newest.newer = ends.older = link


class _Walk:
    """A generator would cost more to abandon than an eviction takes."""

    def __init__(self, ends: Link) -> None:
        self._ends = self._last = ends

    def __iter__(self) -> Iterator[Item]:
        return self

    def __next__(self) -> Item:
        if self._last.newer is self._ends or self._last.newer is _NOWHERE:
            raise StopIteration
        self._last = self._last.newer
        return self._last.item


_NOWHERE: Link = Link(Item(0, 0))


def _loosen(link: Link) -> None:
    link.older = link.newer = _NOWHERE
