"""What is remembered of one key, and the features that the curve reads from it.

A record is a short byte string: the garbage collector ignores it, and numpy reads many joined together.
Time is a count of requests. Features measure it in turnovers, a turnover being as many requests as the
cache holds objects, so that what is learned depends on neither the request rate nor the capacity.
"""

import math
import struct
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]


class Fields(NamedTuple):
    """A record unpacked. Each value is as of `updated_at`, the key's latest request or broadcast."""

    updated_at: float
    idle: float
    """The time since the latest request, or else since the first broadcast."""
    gap: float
    """The time between the latest two requests."""
    mean_gap: float
    recent: float
    """This and the next two count requests, and fade at the pace of `MEMORIES`."""
    steady: float
    lasting: float
    heard: float
    """A fading count of broadcasts."""
    size: float
    """Relative to a typical newcomer's, to within a factor of two."""


LAYOUT: Final = struct.Struct("d8f4x")
_SIZE = struct.Struct("f4x")
SIZE_OFFSET = LAYOUT.size - _SIZE.size
FEATURES: Final = 9
"""One for each field after the first. The padding becomes a constant."""
COLUMNS = np.dtype([("updated_at", "f8"), ("values", "f4", FEATURES)])

FOREVER: Final = 1e15
UNKNOWN = LAYOUT.pack(-FOREVER, 0, FOREVER, FOREVER, 0, 0, 0, 0, 1)

MEMORIES = (4.0, 64.0, 2048.0, 64.0)
"""The turnovers in which each count fades to 1/e."""
PRIOR = (-0.45, 0.0, 0.0, 0.15, 0.3, 0.45, 0.3, 0.0, -1.5)
"""The weight of each feature in the log hazard before anything is learned: frequency, tempered by age."""

FIRST_REQUEST: Final = 0
"""The commonest `likeness`."""

_LONG_AGO: Final = 64.0


def _column(*values: float) -> Floats:
    return np.array(values, np.float32)[:, None]


_GROWS = _column(1, 0, 0, 0, 0, 0, 0, 0, 0)
_FADES = _column(0, 0, 0, *(-1 / memory for memory in MEMORIES), 0, 0)
_FLOORS = _column(1e-6, 1e-6, 1e-6, 0.03, 0.03, 0.03, 1, 1e-6, math.e)
_CEILINGS = _column(*[_LONG_AGO] * 3, *[1e9] * 6)
_SCALES = _column(0.5, 0.5, 0.5, 1, 1, 1, 1, 0.5, 1)


def features(records: NDArray[np.void], clock: Any, turnover: float) -> Floats:
    """The logarithms of the fields as they stand at `clock`, with a column for each record."""
    elapsed = ((clock - records["updated_at"] + 1) / turnover).astype(np.float32)
    values: Floats = np.exp(_FADES * elapsed)
    values *= records["values"].T
    values[:3] /= turnover
    values += _GROWS * elapsed + _FLOORS
    np.log(np.minimum(values, _CEILINGS), out=values)
    values *= _SCALES
    return values


def size_fields(typical_bits: float | None) -> list[bytes]:
    """A record's bytes from `SIZE_OFFSET` on, for each bit length of a size."""
    return [_SIZE.pack(1 if typical_bits is None else 2 ** (bits - typical_bits)) for bits in range(65)]


def likeness(record: bytes) -> int:
    """A newcomer's kind: equal where counts are within about a fifth, and times within a factor of two."""
    _, idle, gap, _, _, steady, _, heard, _ = LAYOUT.unpack(record)
    if steady == 1 and not heard:
        return FIRST_REQUEST
    kind = int(5 * math.log(2 * steady + 1)) << 16 | int(heard).bit_length() << 8
    return kind | (128 | int(idle).bit_length() if idle else int(gap).bit_length())
