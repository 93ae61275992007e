"""What a node's processes tell each other without a message: small tables in shared memory, and locks.

None of it is needed for a right answer. A wrong cell costs a question to the owner, or one more fetch.
"""

from __future__ import annotations

import fcntl
import mmap
import os
import struct
from typing import Final

from edged.http.outcomes import Reason
from edged_compiled import Int, RowInts

SLICED: Final = 0x2A5A5
"""A resource's key, with these bits flipped, stands for its slices."""

_REASON_CELLS: Final = 1 << 18
_REASONS: list[Reason] = list(Reason)
_CODES: dict[Reason, int] = {reason: code for code, reason in enumerate(_REASONS)}
# A reason's cell has, from the top, 23 bits of the resource, 6 of the reason, and 34 of milliseconds.
_TIME_MASK: Final = (1 << 34) - 1
_COUNT_MASK: Final = 0xFFFF
_LOCK = struct.Struct("hhqqi4x")


def create(capacity: int) -> int:
    """A descriptor for `SharedTables`, with room for a cache of this size."""
    descriptor = os.memfd_create("edged-tables")
    cells = 1 << min(24, max(18, (capacity // 1024).bit_length()))
    os.ftruncate(descriptor, 8 * _REASON_CELLS + 4 * cells)
    return descriptor


class SharedTables:
    """Why resources are not stored, which ones may be, and who is fetching them. All are by resource key."""

    def __init__(self, descriptor: Int, alone: bool) -> None:
        """A process that is `alone` needs no locks."""
        memory = memoryview(mmap.mmap(descriptor, 0))
        self.descriptor = descriptor
        self._alone = alone
        self._reasons = memory[: 8 * _REASON_CELLS].cast("q")
        self._stored = memory[8 * _REASON_CELLS :].cast("I")
        self._mask: Int = len(self._stored) - 1
        self._claims: dict[int, int] = {}

    # Why a resource was last not stored, or removed: what Varnish calls hit-for-miss. Any process writes.

    def note(self, resource: Int, reason: Reason, now: float) -> None:
        code: Int = _CODES[reason]
        milliseconds: Int = int(now * 1000)
        cells: RowInts = self._reasons
        cells[resource & (_REASON_CELLS - 1)] = resource >> 40 << 40 | code << 34 | milliseconds & _TIME_MASK

    def clear_note(self, resource: Int) -> None:
        if self._cell(resource):
            self._reasons[resource & (_REASON_CELLS - 1)] = 0

    def reason(self, resource: Int, now: float, within: float) -> Reason | None:
        cell: Int = self._cell(resource)
        return _REASONS[cell >> 34 & 63] if cell and self.note_age(resource, now) < within else None

    def note_age(self, resource: Int, now: float) -> float:
        # Another process may have read the clock after this one.
        milliseconds: Int = int(now * 1000) + 1000
        return ((milliseconds - self._cell(resource) & _TIME_MASK) - 1000) / 1000

    def _cell(self, resource: Int) -> Int:
        cells: RowInts = self._reasons
        cell: Int = cells[resource & (_REASON_CELLS - 1)]
        return cell if cell >> 40 == resource >> 40 else 0

    # Which resources may be stored. Only the owner writes. A cell counts entries, and above that, changes.

    def count_stored(self, resource: Int, change: Int) -> None:
        cell: Int = self._stored[resource & self._mask]
        if cell & _COUNT_MASK == _COUNT_MASK:
            change = 0
        self._stored[resource & self._mask] = cell + change + _COUNT_MASK + 1 & 0xFFFFFFFF

    def may_be_stored(self, resource: Int) -> bool:
        return self.version(resource) & _COUNT_MASK != 0

    def version(self, resource: Int) -> Int:
        """Changes whenever another process stores something for the resource."""
        return 0 if self._alone else self._stored[resource & self._mask]

    # Who is fetching a resource. A claim is a lock on one byte, so it ends with its process.

    def claim(self, resource: Int) -> Int:
        """0 if this process now has the claim, or else the id of the one that does."""
        if self._alone:
            return 0
        while resource not in self._claims:
            lock = _LOCK.pack(fcntl.F_WRLCK, 0, resource, 1, 0)
            try:
                fcntl.fcntl(self.descriptor, fcntl.F_SETLK, lock)
            except (BlockingIOError, PermissionError):
                kind, _, _, _, holder = _LOCK.unpack(fcntl.fcntl(self.descriptor, fcntl.F_GETLK, lock))
                if kind != fcntl.F_UNLCK:
                    return int(holder)
            else:
                self._claims[resource] = 0
        self._claims[resource] += 1
        return 0

    def release(self, resource: Int) -> None:
        if self._alone:
            return
        self._claims[resource] -= 1
        if not self._claims[resource]:
            del self._claims[resource]
            fcntl.fcntl(self.descriptor, fcntl.F_SETLK, _LOCK.pack(fcntl.F_UNLCK, 0, resource, 1, 0))
