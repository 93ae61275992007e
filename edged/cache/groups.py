"""Groups of cache keys by name, made for a million of either: small in memory, and with no long step."""

from array import array
from collections.abc import Hashable, Iterator, Sequence
from typing import Generic, TypeVar

from policies.shards import MASK

Name = TypeVar("Name", bound=Hashable)

MOST_PACKED = 64
_LARGEST_DICT = 16_384
_SPLIT = 64


class Groups(Generic[Name]):
    """Most groups have one key, which stands for the group. A few keys are packed into bytes.

    Neither form costs a container, or any time of the garbage collector's. A larger group is one dict, or
    `_SPLIT` of them, and stays so until it is empty.
    """

    def __init__(self) -> None:
        self._small: list[dict[Name, int | bytes]] = [{} for _ in range(MASK + 1)]
        self._large: dict[Name, list[dict[int, None]]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._small)) + len(self._large)

    def __contains__(self, name: Name) -> bool:
        return name in self._small[hash(name) & MASK] or name in self._large

    def add(self, name: Name, key: int) -> None:
        """The key must not be in the group."""
        if (parts := self._large.get(name)) is not None:
            parts[key % len(parts)][key] = None
            if len(parts) == 1 and len(parts[0]) > _LARGEST_DICT:
                split = self._large[name] = [{} for _ in range(_SPLIT)]
                for each in parts[0]:
                    split[each % _SPLIT][each] = None
        elif name not in (rows := self._small[hash(name) & MASK]):
            rows[name] = key
        elif len(keys := [*self.few(name), key]) <= MOST_PACKED:
            self._set_few(name, keys)
        else:
            self._set_few(name, [])
            self._large[name] = [dict.fromkeys(keys)]

    def remove(self, name: Name, key: int) -> None:
        if (parts := self._large.get(name)) is not None:
            del parts[key % len(parts)][key]
            if not any(parts):
                del self._large[name]
        elif (rows := self._small[hash(name) & MASK]).get(name) == key:
            del rows[name]
        else:
            keys = list(self.few(name))
            keys.remove(key)
            self._set_few(name, keys)

    def few(self, name: Name) -> Sequence[int]:
        """A copy of the keys, for a group that is known to stay small. They come oldest first."""
        row = self._small[hash(name) & MASK].get(name)
        if row is None:
            return list(self.keys(name)) if name in self._large else ()
        return (row,) if isinstance(row, int) else array("q", row)

    def keys(self, name: Name) -> Iterator[int]:
        """The group may change between steps. Every key that is in it throughout is yielded."""
        parts = self._large.get(name)
        if parts is None:
            yield from self.few(name)
        else:
            for part in parts:
                yield from list(part)

    def _set_few(self, name: Name, keys: list[int]) -> None:
        rows = self._small[hash(name) & MASK]
        if keys:
            rows[name] = keys[0] if len(keys) == 1 else array("q", keys).tobytes()
        else:
            del rows[name]
