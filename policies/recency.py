"""An order of use that never stalls its caller, as an `OrderedDict` of many keys does when it resizes."""

from array import array
from collections.abc import Iterator


class Recency:
    """Keys from least to most recently used, as a ring of links held in arrays.

    A key is addressed by the slot that `push` gave it. Slot 0 joins the two ends.
    """

    def __init__(self) -> None:
        self._keys = array("q", [0])
        self._older = array("i", [0])
        self._newer = array("i", [0])
        self._free = array("i")

    def __iter__(self) -> Iterator[int]:
        slot = self._newer[0]
        while slot:
            yield self._keys[slot]
            slot = self._newer[slot]

    def oldest(self) -> int:
        return self._keys[self._newer[0]]

    def push(self, key: int, oldest: bool = False) -> int:
        if not self._free:
            self._free.append(len(self._keys))
            for column in (self._keys, self._older, self._newer):
                column.append(0)
        slot = self._free.pop()
        before = 0 if oldest else self._older[0]
        after = self._newer[before]
        self._keys[slot], self._older[slot], self._newer[slot] = key, before, after
        self._newer[before] = self._older[after] = slot
        return slot

    def touch(self, slot: int) -> None:
        older, newer = self._older, self._newer
        after = newer[slot]
        if after:
            before, newest = older[slot], older[0]
            newer[before], older[after] = after, before
            older[slot], newer[slot] = newest, 0
            newer[newest] = older[0] = slot

    def remove(self, slot: int) -> None:
        before, after = self._older[slot], self._newer[slot]
        self._newer[before], self._older[after] = after, before
        self._free.append(slot)
