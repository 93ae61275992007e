"""The cached objects in order of their latest value, and in a ring for a sweep to value them again."""

from __future__ import annotations

import math
from typing import Final

from edged_compiled import Int, untracked

_STEPS_IN_AN_OCTAVE: Final = 8
_LOWEST_OCTAVE: Final = -96
_STEPS: Final = 128 * _STEPS_IN_AN_OCTAVE


@untracked
class Resident:
    """A cached object. It is its item's `state`."""

    def __init__(self, key: int, record: bytes, size: float, content_type: Int) -> None:
        self.record = record
        self.changed = False
        """It has been requested, overheard or renewed since it was valued."""
        self.watched = False
        """An example may be waiting for its next request."""
        self.due = 0.0
        self.due_time = math.inf
        """When its value may have fallen enough to matter: on the request clock, and in seconds."""
        self.ahead: Resident | None = None
        self.behind: Resident | None = None
        self.size = size
        self.key = key
        self.content_type = content_type
        self.value = 0.0
        self.step: Int = 0
        self.below: Resident | None = None
        self.above: Resident | None = None


class Ranking:
    """Values within a ninth of each other share a step, on which the latest to come is the lowest."""

    def __init__(self) -> None:
        self._firsts: list[Resident | None] = [None] * (_STEPS + 1)
        self._lowest: Int = _STEPS
        self._hand: Resident | None = None

    def __del__(self) -> None:
        """The garbage collector does not see the links."""
        resident: Resident | None = self._hand
        while resident is not None:
            following = resident.ahead
            resident.ahead = resident.behind = resident.above = resident.below = None
            resident = following

    def add(self, resident: Resident) -> None:
        hand: Resident | None = self._hand
        if hand is None:
            self._hand = resident.ahead = resident.behind = resident
        else:
            behind = hand.behind
            assert behind is not None
            resident.behind, resident.ahead = behind, hand
            behind.ahead = hand.behind = resident
        self.place(resident)

    def remove(self, resident: Resident) -> None:
        self.lift(resident)
        ahead, behind = resident.ahead, resident.behind
        assert ahead is not None and behind is not None
        ahead.behind, behind.ahead = behind, ahead
        if self._hand is resident:
            self._hand = None if ahead is resident else ahead
        resident.ahead = resident.behind = None

    def sweep(self) -> Resident:
        """The next of the ring, which must not be empty."""
        resident: Resident | None = self._hand
        assert resident is not None
        self._hand = resident.ahead
        return resident

    def lowest(self) -> Resident | None:
        while self._lowest < _STEPS and self._firsts[self._lowest] is None:
            self._lowest += 1
        return self._firsts[self._lowest]

    def place(self, resident: Resident) -> None:
        """By its value. It is new, or has been lifted."""
        octaves: float = math.log2(max(resident.value, 1e-99)) - _LOWEST_OCTAVE
        step: Int = int(max(0.0, min(_STEPS - 1.0, octaves * _STEPS_IN_AN_OCTAVE)))
        above: Resident | None = self._firsts[step]
        resident.step, resident.above = step, above
        if above is not None:
            above.below = resident
        self._firsts[step] = resident
        self._lowest = min(self._lowest, step)

    def lift(self, resident: Resident) -> None:
        """Take it out of the order, and leave it in the ring."""
        above, below = resident.above, resident.below
        if above is not None:
            above.below = below
        if below is None:
            self._firsts[resident.step] = above
        else:
            below.above = above
        resident.above = resident.below = None
