"""One copy of an object, as a cache and its policy see it."""

import math
from enum import StrEnum
from typing import Any

from edged_compiled import Byte, Flag, Int, Int32, Unsigned, untracked


class Source(StrEnum):
    """How an object reached this node."""

    FETCHED = "fetched"
    OVERHEARD = "overheard"
    PREFETCHED = "prefetched"
    PEER = "peer"
    RESTORED = "restored"


_SOURCES: list[Source] = list(Source)
_NUMBERS: dict[Source, int] = {source: number for number, source in enumerate(_SOURCES)}
_ALL_BITS = 2**64 - 1
FIELDS = (
    *("key", "size", "source", "fetched_at", "expires", "limit", "revalidatable", "version", "fresh_until"),
    *("state", "value", "content_type", "fetch_seconds"),
)


@untracked
class Item:
    """One copy of an object. A policy writes `state` and only reads the rest.

    The garbage collector does not see items, which keeps its pauses short: `state` must not refer back
    to its item once the item is removed.
    """

    # Compiled, it takes 112 bytes and boxes no number. A method would add a pointer.
    __slots__ = (
        *("content_type", "expires", "fetch_seconds", "fetched_at", "fresh_until", "key", "limit"),
        *("revalidatable", "row", "shortened", "size", "source_number", "state", "value", "version"),
    )

    def __init__(
        self,
        key: Int,
        size: Int,
        source: Source = Source.FETCHED,
        fetched_at: float = 0.0,
        expires: float = math.inf,
        limit: float = math.inf,
        revalidatable: bool = False,
        version: int = 0,
        fresh_until: float = math.inf,
        state: Any = None,
        value: Any = None,
        content_type: str = "",
        fetch_seconds: float = 0.0,
    ) -> None:
        self.key: Int = key
        self.size: Int = size
        self.fetched_at: float = fetched_at
        """When the origin last sent or confirmed this copy."""
        self.expires: float = expires
        """When the lifetime that HTTP gives it ends."""
        self.limit: float = limit
        """The latest it may be served: `expires`, unless the operator lets policies extend lifetimes."""
        self.version: Unsigned = version if version >= 0 else version & _ALL_BITS
        """Equal for equal content. It carries no order."""
        self.state: Any = state
        """The policy's own note on this item."""
        self.value: Any = value
        """The caller's own handle on the content."""
        self.content_type: str = content_type
        """The media type in lower case, without parameters. Empty if it is not known."""
        self.fetch_seconds: float = fetch_seconds
        """How long the origin took to send it, or 0 if that is not known."""
        self.fresh_until: float = fresh_until
        """A request from then on goes to the origin. Starts as `expires`; see `Host.serve_until`."""
        self.row: Int32 = 0
        """As `state`, for a number: where the policy keeps its own columns."""
        self.source_number: Byte = _NUMBERS[source]
        self.revalidatable: Flag = revalidatable
        self.shortened: Flag = False
        """The policy has brought `fresh_until` forward. The caller may clear it."""

    @property
    def source(self) -> Source:
        return _SOURCES[self.source_number]

    @source.setter
    def source(self, source: Source) -> None:
        set_source(self, source)

    def __reduce__(self) -> tuple[Any, ...]:
        return Item, tuple([getattr(self, name) for name in FIELDS])

    def __repr__(self) -> str:
        return f"Item(key={self.key}, size={self.size}, source={self.source}, expires={self.expires})"


def source_of(item: Item) -> Source:
    """`item.source`, for compiled callers."""
    return _SOURCES[item.source_number]


def set_source(item: Item, source: Source) -> None:
    item.source_number = _NUMBERS[source]
