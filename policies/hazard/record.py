"""The features that the curve reads from a key's record.

Time is a count of requests. Features measure it in turnovers, a turnover being about as many requests as the
cache holds objects, so that what is learned depends on neither the request rate nor the capacity.
"""

from array import array
from math import exp, log, sqrt
from typing import Final

from edged_compiled import Doubles, Int, RowDoubles, RowSingles
from policies.hazard import rows as field
from policies.hazard.rows import Rows

RECENT_MEMORY: Final = 4.0
STEADY_MEMORY: Final = 64.0
LASTING_MEMORY: Final = 2048.0
"""The turnovers in which each count fades to 1/e."""

FEATURES: Final = 15
RECENT_COUNT: Final = 4
"""The feature that is the logarithm of the fastest fading count."""
FIRST: Final = 8
"""The feature that is 1 for a key with at most one request."""

_LONG_AGO: Final = 64.0


def new_features() -> Doubles:
    return array("d", [0.0] * FEATURES)


def describe(
    rows: Rows, row: Int, log_size: float, clock: float, turnover: float, novelty: float, features: Doubles
) -> float:
    """Writes the features as they stand at `clock`. Returns the time since the latest request.

    `log_size` is relative to a typical newcomer's, and `novelty` is the share of requests for unknown keys.
    """
    doubles: RowDoubles = rows.doubles
    singles: RowSingles = rows.singles
    updated_at: float = doubles[row + field.UPDATED_AT]
    idle: float = singles[2 * row + field.IDLE]
    gap: float = singles[2 * row + field.GAP]
    mean_gap: float = singles[2 * row + field.MEAN_GAP]
    recent: float = singles[2 * row + field.RECENT]
    steady: float = singles[2 * row + field.STEADY]
    lasting: float = singles[2 * row + field.LASTING]
    heard: float = singles[2 * row + field.HEARD]
    distinct: float = singles[2 * row + field.DISTINCT]
    client: float = singles[2 * row + field.CLIENT]
    asked: float = singles[2 * row + field.CLIENT_REQUESTS]
    novel: float = singles[2 * row + field.CLIENT_NOVELTY]
    elapsed: float = (clock - updated_at + 1) / turnover
    faded: float = fading(elapsed / STEADY_MEMORY)
    first: bool = lasting <= 1
    # The latest client tells less of a key that many have asked for.
    voice: float = 0.0 if client == 0 else 1.0 if first else 1 / sqrt(lasting)
    out: Doubles = features
    out[0] = 1.0
    out[1] = _log_time(elapsed + idle / turnover)
    out[2] = 0.0 if first else _log_time(gap / turnover)
    out[3] = 0.0 if first else _log_time(mean_gap / turnover)
    out[RECENT_COUNT] = log(recent * fading(elapsed / RECENT_MEMORY) + 0.03)
    out[5] = log(steady * faded + 0.03)
    out[6] = log(lasting * fading(elapsed / LASTING_MEMORY) + 0.03)
    out[7] = 0.5 * log_size
    out[FIRST] = 1.0 if first else 0.0
    out[9] = 0.0 if first or distinct >= lasting else log(max(0.1, distinct / lasting))
    out[10] = 0.0 if client == 0 else voice * (0.5 * log(1 + asked) - 0.5)
    out[11] = voice * 2 * novel
    out[12] = 0.5 * log(novelty) if first else 0.0
    out[13] = 0.5 * log(min((clock + 1) / turnover, LASTING_MEMORY) / 32)
    # Broadcasts tell most while they are recent.
    out[14] = log(1 + heard * fading(elapsed)) if heard else 0.0
    waited: float = clock - updated_at + idle
    return waited


def fading(spans: float) -> float:
    """What is left of a count. Most spans are short, and there the series is as good as a record's floats."""
    if spans < 0.04:
        return 1 - spans * (1 - spans * (0.5 - spans * (1 / 6)))
    return exp(-spans) if spans < 50 else 0.0


def _log_time(turnovers: float) -> float:
    return 0.5 * log(min(_LONG_AGO, max(1e-6, turnovers)))
