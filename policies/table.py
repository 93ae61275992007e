"""Items by key, in about 16 bytes each, and with no long step. A dict would box every key."""

from typing import Final

from edged_compiled import Int, untrack
from policies.item import Item
from policies.shards import MASK

_FEWEST: Final = 4
_WORTH_HIDING: Final = 64
_BITS: Final = 0x7FFFFFFF
_SPREAD: Final = 0x4F1BBCDD


def scattered(key: Int, multiplier: Int, places: Int) -> Int:
    """One of so many places. It ignores the bits of `MASK`, and is even for keys that are small."""
    return (((key >> 8 ^ key >> 39) & _BITS) * multiplier & _BITS) * places >> 31


def multiplier_for(salt: Int) -> Int:
    return (_SPREAD ^ (salt & 0xFFFFF) << 1) & _BITS


class ItemTable:
    """A hash table with linear probing for each value of `key & MASK`, so that a resize moves few items."""

    def __init__(self, salt: Int = 0) -> None:
        """With a secret `salt`, nobody can choose URLs that crowd one place."""
        self.count: Int = 0
        self.multiplier: Int = multiplier_for(salt)
        self._shards: list[list[Item | None]] = [[None] * _FEWEST for _ in range(MASK + 1)]
        self._counts: list[int] = [0] * (MASK + 1)

    def get(self, key: Int) -> Item | None:
        places: list[Item | None] = self._shards[key & MASK]
        return places[self._place(places, key)]

    def put(self, item: Item) -> None:
        """It takes the place of any item with its key."""
        places: list[Item | None] = self._shards[item.key & MASK]
        place: Int = self._place(places, item.key)
        new: bool = places[place] is None
        places[place] = item
        if new:
            self._counted(item.key & MASK, 1)

    def pop(self, key: Int) -> Item | None:
        places: list[Item | None] = self._shards[key & MASK]
        hole: Int = self._place(places, key)
        found: Item | None = places[hole]
        if found is None:
            return None
        last: Int = len(places) - 1
        place: Int = (hole + 1) & last
        item: Item | None = places[place]
        while item is not None:
            if (place - scattered(item.key, self.multiplier, last + 1)) & last >= (place - hole) & last:
                places[hole], hole = item, place
            place = (place + 1) & last
            item = places[place]
        places[hole] = None
        self._counted(key & MASK, -1)
        return found

    def in_shard(self, shard: Int) -> list[Item]:
        """The items whose `key & MASK` is `shard`."""
        places: list[Item | None] = self._shards[shard]
        return [item for item in places if item is not None]

    def _place(self, places: list[Item | None], key: Int) -> Int:
        """Where the key is, or else where it belongs."""
        last: Int = len(places) - 1
        place: Int = scattered(key, self.multiplier, last + 1)
        item: Item | None = places[place]
        while item is not None and item.key != key:
            place = (place + 1) & last
            item = places[place]
        return place

    def _counted(self, shard: Int, change: Int) -> None:
        count: Int = self._counts[shard]
        count += change
        self._counts[shard] = count
        self.count += change
        size: Int = len(self._shards[shard])
        if 5 * count > 3 * size:
            self._resize(shard, 2 * size)
        elif 8 * count < size and size > _FEWEST:
            self._resize(shard, size // 2)

    def _resize(self, shard: Int, size: Int) -> None:
        places: list[Item | None] = [None] * size
        item: Item
        for item in self.in_shard(shard):
            places[self._place(places, item.key)] = item
        if size >= _WORTH_HIDING:
            untrack(places)
        self._shards[shard] = places
