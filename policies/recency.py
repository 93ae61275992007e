"""An order of use that never stalls its caller, as an `OrderedDict` of many keys does when it resizes."""

from array import array
from collections.abc import Iterator

from edged_compiled import Int, Int32s, Ints


class Recency:
    """Keys from least to most recently used, as a ring of links held in arrays.

    A key is addressed by the slot that `push` gave it. Slot 0 joins the two ends.
    """

    def __init__(self) -> None:
        self._keys = array("q", [0])
        self._older = array("i", [0])
        self._newer = array("i", [0])
        self._free: Int = 0
        """The first of the unused slots, which `_newer` chains."""

    def __iter__(self) -> Iterator[int]:
        slot = self._newer[0]
        while slot:
            yield self._keys[slot]
            slot = self._newer[slot]

    def oldest(self) -> Int:
        keys: Ints = self._keys
        newer: Int32s = self._newer
        return keys[newer[0]]

    def push(self, key: Int, oldest: bool = False) -> Int:
        if not self._free:
            self._free = len(self._keys)
            for column in (self._keys, self._older, self._newer):
                column.append(0)
        keys: Ints = self._keys
        older: Int32s = self._older
        newer: Int32s = self._newer
        slot: Int = self._free
        self._free, keys[slot] = newer[slot], key
        self._link(slot, 0 if oldest else older[0])
        return slot

    def touch(self, slot: Int) -> None:
        older: Int32s = self._older
        self._unlink(slot)
        self._link(slot, older[0])

    def remove(self, slot: Int) -> None:
        newer: Int32s = self._newer
        self._unlink(slot)
        newer[slot], self._free = self._free, slot

    def _link(self, slot: Int, before: Int) -> None:
        older: Int32s = self._older
        newer: Int32s = self._newer
        after: Int = newer[before]
        older[slot], newer[slot] = before, after
        newer[before] = older[after] = slot

    def _unlink(self, slot: Int) -> None:
        if not 0 < slot < len(self._keys):
            raise IndexError(f"there is no slot {slot}")
        older: Int32s = self._older
        newer: Int32s = self._newer
        before: Int = older[slot]
        after: Int = newer[slot]
        newer[before], older[after] = after, before
