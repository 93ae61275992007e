"""The life table that the curve learns from: keys as they once looked, and when each was next requested."""

import math
from array import array
from typing import Final

from edged_compiled import Doubles, Int
from policies.hazard.curve import Curve
from policies.hazard.record import FEATURES

FEWEST: Final = 32
MOST: Final = 8192
_NONE: Final = -MOST - 1
"""A number that is never in the ring."""
# A row has the features, and then these.
CONTENT_TYPE: Final = FEATURES
SEEN_AT: Final = FEATURES + 1
REQUESTED_AT: Final = FEATURES + 2
_EARLIER: Final = FEATURES + 3
"""The number of the same key's example that was waiting before it."""
WIDTH: Final = FEATURES + 4
_BLANK = array("d", [0.0]) * WIDTH


class Examples:
    """A ring of the latest examples. A key is watched whether or not it stays in the cache."""

    def __init__(self) -> None:
        self.rows = array("d", [0.0]) * WIDTH
        self.keys: list[int] = []
        self.added: Int = 0
        self.waiting: dict[int, int] = {}
        """The number of the latest example of each key that has not been requested since."""

    def add(
        self, key: int, features: Doubles, content_type: Int, seen_at: float, requested_at: float
    ) -> None:
        """`requested_at` is infinite for a key that is still to be watched."""
        number: Int = self.added
        row: Int = number % MOST
        if number < MOST:
            self.keys.append(key)
            if number:
                self.rows.extend(_BLANK)
        else:
            oldest, self.keys[row] = self.keys[row], key
            if self.waiting.get(oldest) == number - MOST:
                del self.waiting[oldest]
        self.added += 1
        rows: Doubles = self.rows
        values: Doubles = features
        row *= WIDTH
        place: Int
        for place in range(FEATURES):
            rows[row + place] = values[place]
        rows[row + CONTENT_TYPE], rows[row + SEEN_AT], rows[row + REQUESTED_AT] = (
            content_type,
            seen_at,
            requested_at,
        )
        if requested_at == math.inf:
            rows[row + _EARLIER] = self.waiting.get(key, _NONE)
            self.waiting[key] = number

    def requested(self, key: int, clock: float) -> None:
        """End any waits for the key."""
        rows: Doubles = self.rows
        number: Int = self.waiting.pop(key, _NONE)
        while number >= self.added - MOST:
            rows[number % MOST * WIDTH + REQUESTED_AT] = clock
            number = int(rows[number % MOST * WIDTH + _EARLIER])

    def teach(self, curve: Curve, draw: float, clock: float, turnover: float) -> None:
        """One example, by a `draw` in [0, 1). It leans to the newest, which is how the curve forgets."""
        rows: Doubles = self.rows
        back: Int = int(draw * draw * draw * len(self.keys))
        row: Int = (self.added - 1 - back) % MOST * WIDTH
        content_type: Int = int(rows[row + CONTENT_TYPE])
        wait: float = (min(rows[row + REQUESTED_AT], clock) - rows[row + SEEN_AT]) / turnover
        curve.learn(self.rows, row, content_type, wait, rows[row + REQUESTED_AT] <= clock)
