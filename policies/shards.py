"""A table of integer keys that never stalls its caller."""

from collections.abc import Iterator
from typing import Final, Generic, TypeVar

V = TypeVar("V")

MASK: Final = 255


class Sharded(Generic[V]):
    """Many small dicts in place of one: resizing a dict of a million keys takes tens of milliseconds.

    Hot paths index `shards[key & MASK]` themselves.
    """

    __slots__ = ("shards",)

    def __init__(self) -> None:
        self.shards: list[dict[int, V]] = [{} for _ in range(MASK + 1)]

    def __len__(self) -> int:
        return sum(map(len, self.shards))

    def __setitem__(self, key: int, value: V) -> None:
        self.shards[key & MASK][key] = value

    def get(self, key: int) -> V | None:
        return self.shards[key & MASK].get(key)

    def pop(self, key: int) -> V | None:
        return self.shards[key & MASK].pop(key, None)

    def items(self) -> Iterator[tuple[int, V]]:
        """The current pairs. The table may change between steps."""
        for shard in self.shards:
            for key in list(shard):
                if key in shard:
                    yield key, shard[key]
