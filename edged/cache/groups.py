"""Groups of cache keys by name, made for a million of either: small in memory, and with no long step."""

from array import array
from collections.abc import Hashable, Iterator, Sequence

from edged_compiled import Int
from policies.shards import MASK

MOST_PACKED = 64
_LARGEST_DICT = 16_384
_SPLIT = 64


class Groups:
    """Most groups have one key, which stands for the group. A few keys are packed into bytes.

    Neither form costs a container, or any time of the garbage collector's. A larger group is one dict, or
    `_SPLIT` of them, and stays so until it is empty.
    """

    def __init__(self) -> None:
        self._small: list[dict[Hashable, int | bytes]] = [{} for _ in range(MASK + 1)]
        self._small_rows: Int = 0
        self._large: dict[Hashable, list[dict[int, None]]] = {}

    def __len__(self) -> int:
        return self._small_rows + len(self._large)

    def __contains__(self, name: Hashable) -> bool:
        return self.has(name)

    def is_empty(self) -> bool:
        return self._small_rows == 0 and not self._large

    def has(self, name: Hashable) -> bool:
        return (self._small_rows > 0 and name in self._rows(name)) or name in self._large

    def add(self, name: Hashable, key: int) -> None:
        """The key must not be in the group."""
        rows = self._rows(name)
        if (parts := self._large.get(name)) is not None:
            parts[key % len(parts)][key] = None
            if len(parts) == 1 and len(parts[0]) > _LARGEST_DICT:
                split = self._large[name] = [{} for _ in range(_SPLIT)]
                for each in parts[0]:
                    split[each % _SPLIT][each] = None
        elif name not in rows:
            rows[name] = key
            self._small_rows += 1
        elif len(keys := [*self.few(name), key]) <= MOST_PACKED:
            self._set_few(name, keys)
        else:
            self._set_few(name, [])
            self._large[name] = [dict.fromkeys(keys)]

    def remove(self, name: Hashable, key: int) -> None:
        rows = self._rows(name)
        if (parts := self._large.get(name)) is not None:
            del parts[key % len(parts)][key]
            if not any(parts):
                del self._large[name]
        elif rows.get(name) == key:
            del rows[name]
            self._small_rows -= 1
        else:
            keys = list(self.few(name))
            keys.remove(key)
            self._set_few(name, keys)

    def few(self, name: Hashable) -> Sequence[int]:
        """A copy of the keys, for a group that is known to stay small. They come oldest first."""
        row = self._rows(name).get(name) if self._small_rows else None
        if row is None:
            return list(self.keys(name)) if name in self._large else ()
        return (row,) if isinstance(row, int) else array("q", row)

    def keys(self, name: Hashable) -> Iterator[int]:
        """The group may change between steps. Every key that is in it throughout is yielded."""
        parts = self._large.get(name)
        if parts is None:
            yield from self.few(name)
        else:
            for part in parts:
                yield from list(part)

    def _rows(self, name: Hashable) -> dict[Hashable, int | bytes]:
        return self._small[hash(name) & MASK]

    def _set_few(self, name: Hashable, keys: list[int]) -> None:
        rows = self._rows(name)
        if keys:
            rows[name] = keys[0] if len(keys) == 1 else array("q", keys).tobytes()
        else:
            del rows[name]
            self._small_rows -= 1
