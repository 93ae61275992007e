"""The life table that the curve learns from: keys as they once looked, and when each was next requested."""

import math
from array import array
from typing import Final

from edged_compiled import Doubles, Int, Ints
from policies.hazard.curve import Curve
from policies.hazard.record import FEATURES
from policies.table import scattered

FEWEST: Final = 32
MOST: Final = 8192
_NONE: Final = -MOST - 1
"""A number that is never in the ring."""
# A row has the features, and then these.
CONTENT_TYPE: Final = FEATURES
SEEN_AT: Final = FEATURES + 1
REQUESTED_AT: Final = FEATURES + 2
_EARLIER: Final = FEATURES + 3
"""The number of the example that was added before it to the same chain."""
WIDTH: Final = FEATURES + 4
_BLANK = array("d", [0.0]) * WIDTH


class Examples:
    """A ring of the latest examples. A key is watched whether or not it stays in the cache."""

    def __init__(self, multiplier: Int) -> None:
        """`multiplier` is for `scattered`."""
        self.rows = array("d", [0.0]) * WIDTH
        self.keys = array("q", [0]) * MOST
        self.added: Int = 0
        self._multiplier = multiplier
        self._chains = array("q", [_NONE]) * MOST
        """The number of the latest example with each hash of its key."""

    def __len__(self) -> int:
        return min(self.added, MOST)

    def add(
        self, key: Int, features: Doubles, content_type: Int, seen_at: float, requested_at: float
    ) -> None:
        """`requested_at` is infinite for a key that is still to be watched."""
        number: Int = self.added
        row: Int = number % MOST
        if 0 < number < MOST:
            self.rows.extend(_BLANK)
        keys: Ints = self.keys
        keys[row] = key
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
            chains: Ints = self._chains
            chain: Int = self._chain(key)
            rows[row + _EARLIER], chains[chain] = chains[chain], number

    def requested(self, key: Int, clock: float) -> None:
        """End any waits for the key."""
        rows: Doubles = self.rows
        keys: Ints = self.keys
        chains: Ints = self._chains
        number: Int = chains[self._chain(key)]
        while number >= self.added - MOST:
            row: Int = number % MOST * WIDTH
            if keys[number % MOST] == key:
                if rows[row + REQUESTED_AT] != math.inf:
                    break  # That request ended the earlier ones too.
                rows[row + REQUESTED_AT] = clock
            number = int(rows[row + _EARLIER])

    def teach(self, curve: Curve, draw: float, clock: float, turnover: float) -> None:
        """One example, by a `draw` in [0, 1). It leans to the newest, which is how the curve forgets."""
        rows: Doubles = self.rows
        back: Int = int(draw * draw * draw * min(self.added, MOST))
        row: Int = (self.added - 1 - back) % MOST * WIDTH
        content_type: Int = int(rows[row + CONTENT_TYPE])
        wait: float = (min(rows[row + REQUESTED_AT], clock) - rows[row + SEEN_AT]) / turnover
        curve.learn(self.rows, row, content_type, wait, rows[row + REQUESTED_AT] <= clock)

    def _chain(self, key: Int) -> Int:
        return scattered(key, self._multiplier, MOST) ^ key & 0xFF
