"""A bounded memory of keys."""

from collections import OrderedDict
from typing import Generic, TypeVar

V = TypeVar("V")

_SHARDS = 32
"""One table of 50,000 keys would stall the event loop for 30 ms whenever it was resized."""


class Recent(Generic[V]):
    """Keeps about the `most` keys that were set last."""

    def __init__(self, most: int) -> None:
        self._most = most // _SHARDS
        self._shards: list[OrderedDict[int, V]] = [OrderedDict() for _ in range(_SHARDS)]

    def get(self, key: int) -> V | None:
        return self._shards[key % _SHARDS].get(key)

    def set(self, key: int, value: V) -> None:
        values = self._shards[key % _SHARDS]
        values[key] = value
        values.move_to_end(key)
        if len(values) > self._most:
            values.popitem(last=False)

    def discard(self, key: int) -> None:
        self._shards[key % _SHARDS].pop(key, None)
