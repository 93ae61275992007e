"""The cached objects in order of their latest value, and in a ring for a sweep to value them again."""

import math
from array import array
from typing import Final

from edged_compiled import Doubles, Int, RowInt32s
from policies.hazard.rows import ABOVE, AHEAD, BELOW, STATE, STEP_MASK, Rows

_STEPS_IN_AN_OCTAVE: Final = 8
_LOWEST_OCTAVE: Final = -96
_STEPS: Final = 128 * _STEPS_IN_AN_OCTAVE
_FLOORS = array("d", [2 ** (_LOWEST_OCTAVE + step / _STEPS_IN_AN_OCTAVE) for step in range(_STEPS + 1)])


def step_for(value: float) -> Int:
    octaves: float = math.log2(max(value, 1e-99)) - _LOWEST_OCTAVE
    step: Int = int(max(0.0, min(_STEPS - 1.0, octaves * _STEPS_IN_AN_OCTAVE)))
    return step


class Ranking:
    """Values within a ninth of each other share a step, on which the latest to come is the lowest."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._firsts = memoryview(array("i", [0]) * (_STEPS + 1))
        self._lowest: Int = _STEPS
        self._hand: Int = 0
        self._floors = _FLOORS

    def add(self, row: Int, step: Int) -> None:
        if self._hand:
            self._rows.put_behind(row, self._hand)
        else:
            self._rows.start_ring(row)
            self._hand = row
        self.place(row, step)

    def remove(self, row: Int) -> None:
        self.lift(row)
        ahead: Int = self._rows.leave_ring(row)
        if self._hand == row:
            self._hand = 0 if ahead == row else ahead

    def sweep(self) -> Int:
        """The next of the ring, which must not be empty."""
        ints: RowInt32s = self._rows.ints
        row: Int = self._hand
        self._hand = ints[2 * row + AHEAD]
        return row

    def lowest(self) -> Int:
        """0 if there is none."""
        firsts: RowInt32s = self._firsts
        while self._lowest < _STEPS and not firsts[self._lowest]:
            self._lowest += 1
        return firsts[self._lowest]

    def step(self, row: Int) -> Int:
        """Where it was last placed."""
        ints: RowInt32s = self._rows.ints
        return ints[2 * row + STATE] & STEP_MASK

    def move(self, row: Int, value: float) -> Int:
        """To the step for a new value. Returns by how many steps it rose."""
        ints: RowInt32s = self._rows.ints
        floors: Doubles = self._floors
        before: Int = ints[2 * row + STATE] & STEP_MASK
        if floors[before] < value < floors[before + 1]:
            return 0
        step: Int = step_for(value)
        if step != before:
            self.lift(row)
            self.place(row, step)
        return step - before

    def place(self, row: Int, step: Int) -> None:
        """It is new, or has been lifted."""
        ints: RowInt32s = self._rows.ints
        firsts: RowInt32s = self._firsts
        above: Int = firsts[step]
        ints[2 * row + STATE] = ints[2 * row + STATE] & ~STEP_MASK | step
        ints[2 * row + ABOVE], ints[2 * row + BELOW] = above, 0
        if above:
            ints[2 * above + BELOW] = row
        firsts[step] = row
        self._lowest = min(self._lowest, step)

    def lift(self, row: Int) -> None:
        """Take it out of the order, and leave it in the ring."""
        ints: RowInt32s = self._rows.ints
        firsts: RowInt32s = self._firsts
        above: Int = ints[2 * row + ABOVE]
        below: Int = ints[2 * row + BELOW]
        if above:
            ints[2 * above + BELOW] = below
        if below:
            ints[2 * below + ABOVE] = above
        else:
            firsts[ints[2 * row + STATE] & STEP_MASK] = above
