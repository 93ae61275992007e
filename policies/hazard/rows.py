"""What is known of each key, cached or not, as a row of 104 bytes in one block of memory.

A row is named by its first word of eight bytes. A field of eight is `doubles[row + FIELD]`, and one of four
is `singles[2 * row + FIELD]` or `ints[2 * row + FIELD]`. Row 0 stands for none, and has the record of an
unknown key.
"""

import mmap
import struct
from typing import Final

from edged_compiled import COMPILED, Int, RowInt32s, RowInts

WORDS: Final = 13

# The record, which is what is saved. Each value is as of `UPDATED_AT`, the latest request or broadcast.
UPDATED_AT: Final = 0
"""A double."""
IDLE: Final = 2
"""The time since the latest request, or else since the first broadcast. It and the next ten are singles."""
GAP: Final = 3
"""The time between the latest two requests."""
MEAN_GAP: Final = 4
RECENT: Final = 5
"""This and the next two count requests, and fade over the three `*_MEMORY` spans."""
STEADY: Final = 6
LASTING: Final = 7
HEARD: Final = 8
"""A fading count of broadcasts."""
DISTINCT: Final = 9
"""As `LASTING`, but a client that asks again at once counts for little."""
CLIENT: Final = 10
"""Some bits of the latest client's hash, or 0."""
CLIENT_REQUESTS: Final = 11
CLIENT_NOVELTY: Final = 12
"""By how much its share of unknown keys was above everyone's."""
RECORD: Final = struct.Struct("d11f")
RECORD_INTS: Final = 13
FOREVER: Final = 1e15

# Of a cached object.
STATE: Final = 13
"""An int: its step in the ranking, then the number of its content type, and two flags."""
STEP_MASK: Final = 0xFFF
TYPE_SHIFT: Final = 12
TYPE_MASK: Final = 0xFFF
CHANGED: Final = 1 << 24
"""It has been requested, overheard or renewed since it was valued."""
WATCHED: Final = 1 << 25
"""An example may be waiting for its next request. A row keeps this flag in the history too."""
DUE: Final = 14
"""An int: when its value may have fallen enough to matter, as the bits of the clock that `DUE_MASK` keeps."""
DUE_MASK: Final = (1 << 30) - 1
DUE_TIME: Final = 8
"""A double: the same in seconds."""
RISK: Final = 15
"""What it adds to its value for each unit of `RivalLru.pressure`. It and the next two are singles."""
SIZE: Final = 18
VALUE: Final = 19

# Of every row. The links are ints.
AHEAD: Final = 20
BEHIND: Final = 21
"""In a ring."""
ABOVE: Final = 22
BELOW: Final = 23
"""On its step of the ranking. In the history, `ABOVE` chains the keys that have one hash."""
KEY: Final = 12

_FIRST_BYTES: Final = 1 << 16


class Rows:
    """`add` may move the block, so a view that was taken before it must be taken again."""

    def __init__(self) -> None:
        self._memory = mmap.mmap(-1, _FIRST_BYTES, mmap.MAP_PRIVATE)
        self._end: Int = WORDS
        self._free: Int = 0
        self._view()
        RECORD.pack_into(self._memory, 0, -FOREVER, 0, FOREVER, FOREVER, *[0] * 8)

    def add(self) -> Int:
        """A row with the record of an unknown key."""
        row: Int = self._free
        if row:
            ints: RowInt32s = self.ints
            self._free = ints[2 * row + AHEAD]
        else:
            row = self._end
            if row + WORDS > self._words:
                self._grow()
            self._end += WORDS
        self.copy(0, row)
        return row

    def free(self, row: Int) -> None:
        ints: RowInt32s = self.ints
        ints[2 * row + AHEAD] = self._free
        self._free = row

    def copy(self, source: Int, target: Int) -> None:
        if COMPILED:
            words: RowInts = self.words
            place: Int
            for place in range(WORDS):
                words[target + place] = words[source + place]
        else:
            self._memory.move(8 * target, 8 * source, 8 * WORDS)

    def record(self, row: Int) -> bytes:
        packed: bytes = self._memory[8 * row : 8 * row + 4 * RECORD_INTS]
        return packed

    def set_record(self, row: Int, packed: bytes) -> None:
        self._memory[8 * row : 8 * row + 4 * RECORD_INTS] = packed

    def key(self, row: Int) -> Int:
        words: RowInts = self.words
        return words[row + KEY]

    def start_ring(self, row: Int) -> None:
        ints: RowInt32s = self.ints
        ints[2 * row + AHEAD] = ints[2 * row + BEHIND] = row

    def put_behind(self, row: Int, other: Int) -> None:
        """Into the other's ring."""
        ints: RowInt32s = self.ints
        behind: Int = ints[2 * other + BEHIND]
        ints[2 * row + AHEAD], ints[2 * row + BEHIND] = other, behind
        ints[2 * behind + AHEAD] = ints[2 * other + BEHIND] = row

    def leave_ring(self, row: Int) -> Int:
        """Returns the row that was ahead."""
        ints: RowInt32s = self.ints
        ahead: Int = ints[2 * row + AHEAD]
        behind: Int = ints[2 * row + BEHIND]
        ints[2 * ahead + BEHIND], ints[2 * behind + AHEAD] = behind, ahead
        return ahead

    def _view(self) -> None:
        whole = memoryview(self._memory)
        self.doubles = whole.cast("d")
        self.singles = whole.cast("f")
        self.words = whole.cast("q")
        self.ints = whole.cast("i")
        self._words: Int = len(self.words)

    def _grow(self) -> None:
        """Linux moves no byte for this, and pages cost nothing until they are used."""
        for view in (self.doubles, self.singles, self.words, self.ints):
            view.release()
        try:
            self._memory.resize(2 * len(self._memory))
        except SystemError:  # There is no mremap.
            smaller, self._memory = self._memory, mmap.mmap(-1, 2 * len(self._memory), mmap.MAP_PRIVATE)
            self._memory.write(smaller)
        finally:
            self._view()
