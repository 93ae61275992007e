"""The life table that the curve learns from: keys as they once looked, and when each was next requested."""

import math
import struct
from typing import Final

import numpy as np
from numpy.typing import NDArray

from edged_compiled import Int
from policies.hazard.record import COLUMNS, Floats, features

FEWEST: Final = 32
MOST: Final = 16384
_NONE: Final = -MOST - 1
"""A number that is never in the ring."""
_BATCH: Final = 128
_BATCHES: Final = 3
Batch = tuple[Floats, Floats, NDArray[np.bool_]]
"""The arguments of `Curve.learn`."""
ROW = np.dtype([("key", "i8"), ("seen_at", "f8"), ("requested_at", "f8"), ("record", COLUMNS)])
_ROW_BYTES: Int = ROW.itemsize
_pack_row = struct.Struct(f"q2d{COLUMNS.itemsize}s").pack_into


class Examples:
    """A ring of the latest examples. A key is watched whether or not it stays in the cache."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random
        self._rows = np.zeros(MOST, ROW)
        self._bytes = self._rows.view(np.uint8).data
        self._requested_at = self._rows["requested_at"]
        self._keys: list[int] = []
        self._added: Int = 0
        self.waiting: dict[int, int] = {}
        """The number of the latest example of each key that has not been requested since."""
        self._earlier: list[int] = [_NONE] * MOST
        """For each row, the number of the same key's example that was waiting before it."""

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, key: int, seen_at: float, requested_at: float, record: bytes) -> None:
        """`requested_at` is infinite for a key that is still to be watched."""
        number, waiting = self._added, self.waiting
        row: Int = number % MOST
        if number < MOST:
            self._keys.append(key)
        else:
            oldest, self._keys[row] = self._keys[row], key
            if waiting.get(oldest) == number - MOST:
                del waiting[oldest]
        self._added = number + 1
        _pack_row(self._bytes, row * _ROW_BYTES, key, seen_at, requested_at, record)
        if requested_at == math.inf:
            self._earlier[row] = waiting.get(key, _NONE)
            waiting[key] = number

    def oldest_first(self) -> NDArray[np.void]:
        return self._rows.take(np.arange(self._added - len(self), self._added) % MOST)

    def requested(self, key: int, clock: float) -> None:
        """End the wait of a key that is in `waiting`."""
        number: Int = self.waiting.pop(key)
        oldest: Int = self._added - MOST
        while number >= oldest:
            self._requested_at[number % MOST] = clock
            number = self._earlier[number % MOST]

    def batches(self, clock: float, turnover: float) -> list[Batch]:
        """Samples for a few steps. They lean to the newest examples, which is how the curve forgets."""
        draws = self._random.random(_BATCH * _BATCHES)
        back = (draws * draws * draws * len(self)).astype(np.intp)
        rows = self._rows.take((self._added - 1 - back) % MOST)
        seen_at, ends = rows["seen_at"], rows["requested_at"]
        inputs = features(rows["record"], seen_at, turnover)
        waits = ((np.minimum(ends, clock) - seen_at) / turnover).astype(np.float32)
        requested = ends <= clock
        cuts = [slice(start, start + _BATCH) for start in range(0, len(rows), _BATCH)]
        return [(inputs[:, cut], waits[cut], requested[cut]) for cut in cuts]
