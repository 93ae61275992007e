"""What an object is worth for its room: its hit density, cut by its lifetime, times a hit's worth."""

import math
from typing import Final

from edged_compiled import Doubles, Int, RowDoubles, RowInt32s, RowSingles
from policies.cache import Cache
from policies.hazard.curve import MOST_TYPES, Curve, hit_density
from policies.hazard.history import EvictedHistory
from policies.hazard.record import RECENT_COUNT, describe, new_features
from policies.hazard.rows import (
    CHANGED,
    DUE,
    DUE_MASK,
    DUE_TIME,
    MEAN_GAP,
    RISK,
    SIZE,
    STATE,
    TYPE_MASK,
    TYPE_SHIFT,
    VALUE,
    WATCHED,
    Rows,
)
from policies.policy import Item, Objective
from policies.worth import Worth

_STALE_WORTH: Final = 0.001
_STAY_RATE: Final = 2.0
"""An admitted object can be expected to take up room for half a turnover at least."""
_PACE_MEMORY: Final = 4
_FEWEST_TIMED: Final = 16
_SIZES_AVERAGED: Final = 4096
_DOUBT: Final = 0.3
"""A short history cannot show that a key never returns. Under `balanced`, each is taken to be worth so many
more requests in the history's length. That tells most for small objects, which are cheap to keep."""
_RISK_PREDICTED: Final = 0.9
_RISK_UNFORESEEN: Final = 0.6
"""An object's bytes are at risk at this share of its predicted rate, and so often in the history's length."""
_BURST: Final = 0.01
"""Whatever the curve has learned from other keys, repeated requests for this one count for something."""
_USUAL_GAPS: Final = 2.0
_UNLUCKY: Final = 1.5
"""So does silence: past so many of its usual gaps, at most so many requests can have failed to come."""
_AGEING: Final = 0.4
"""An object is due to be valued again once it has been idle for this much longer."""
_MOST_PATIENCE: Final = 64.0
"""By how much that is stretched for one that is far from eviction."""


class Appraiser:
    """Values one object at a time, and leaves its features in `features`."""

    def __init__(self, host: Cache, rows: Rows, history: EvictedHistory, curve: Curve) -> None:
        self.features = new_features()
        self.types: dict[str, int] = {"": 0}
        """The number of each content type. Those that come too late count as unknown."""
        self.bar = 0.0
        """About what is evicted is worth."""
        self.log_size = self.root_size = 0.0
        """Means over the recent newcomers."""
        self.seconds = self.requests = self.turnover_seconds = 1e-9
        """The pace of the requests."""
        self._host = host
        self._rows = rows
        self._history = history
        self._curve = curve
        self._sizes = 0.0
        self._timed_at = self._timed_clock = -math.inf
        self._revalidation_worth: float = (
            0.75 if host.objective is Objective.BYTES else 0.5 if host.prices.balanced else 0.25
        )
        """What a stale copy that can be revalidated saves, as a share of a hit."""

    def introduce(self, row: Int, item: Item) -> None:
        """Give the row a newcomer's size and content type."""
        size: float = item.size
        size = max(1.0, size)
        self._sizes = min(_SIZES_AVERAGED, self._sizes + 1)
        self.log_size += (math.log(size) - self.log_size) / self._sizes
        self.root_size += (math.sqrt(size) - self.root_size) / self._sizes
        number = self.types.get(item.content_type)
        if number is None and len(self.types) < MOST_TYPES:
            number = self.types[item.content_type] = len(self.types)
        ints: RowInt32s = self._rows.ints
        singles: RowSingles = self._rows.singles
        singles[2 * row + SIZE] = size
        content_type: Int = number or 0
        ints[2 * row + STATE] = ints[2 * row + STATE] & WATCHED | content_type << TYPE_SHIFT

    def content_type(self, row: Int) -> Int:
        ints: RowInt32s = self._rows.ints
        return ints[2 * row + STATE] >> TYPE_SHIFT & TYPE_MASK

    def predict(self, row: Int, log_size: float, content_type: Int) -> float:
        """Leaves the hazards in the curve. Returns for how long the key has been idle."""
        history: EvictedHistory = self._history
        novelty: float = history.clients.usual_novelty
        idle: float = describe(
            self._rows, row, log_size, history.clock, history.turnover, novelty, self.features
        )
        self._curve.predict(self.features, content_type)
        return idle

    def appraise(self, row: Int, item: Item, now: float) -> None:
        doubles: RowDoubles = self._rows.doubles
        singles: RowSingles = self._rows.singles
        ints: RowInt32s = self._rows.ints
        size: float = singles[2 * row + SIZE]
        clock, turnover = self._history.clock, self._history.turnover
        log_size: float = math.log(size) - self.log_size
        idle: float = self.predict(row, log_size, self.content_type(row))
        density: float = hit_density(self._curve.hazards)
        features: Doubles = self.features
        density = max(density, _BURST * (features[RECENT_COUNT] - 0.1))
        overdue: float = idle - _USUAL_GAPS * singles[2 * row + MEAN_GAP]
        if overdue > 0:
            density = min(density, _UNLUCKY * turnover / overdue)
        prices: Worth = self._host.prices
        value: float = density / turnover * prices.of(item) / size
        risk = 0.0
        if prices.balanced:
            unforeseen: float = 1 / (clock + turnover)
            value += _DOUBT * unforeseen * prices.requests_in(item) / size
            risk = (
                _RISK_PREDICTED * density / turnover + _RISK_UNFORESEEN / (clock + 1)
            ) / prices.mean_size()
        expires: float = item.expires
        doubles[row + DUE_TIME] = math.inf
        if expires != math.inf:
            left: float = max(expires - now, 0.0)
            if left > 0:
                doubles[row + DUE_TIME] = now + left / 2 if left > self.turnover_seconds / 16 else expires
            stale: float = math.exp(-min(50.0, left / self.turnover_seconds * (density + _STAY_RATE)))
            kept: float = 1 - stale * (
                1 - _STALE_WORTH - (self._revalidation_worth if item.revalidatable else 0)
            )
            value, risk = value * kept, risk * kept
        singles[2 * row + VALUE], singles[2 * row + RISK] = value, risk
        ints[2 * row + STATE] &= ~CHANGED
        patience: float = min(_MOST_PATIENCE, max(1.0, value / self.bar / 2)) if self.bar else 1.0
        # The younger the curve, the sooner it changes its mind.
        wait: float = min(_AGEING * (idle + 0.3 * turnover) * patience, 0.25 * clock + 10)
        due: Int = int(clock + 1 + min(wait, 0.25 * DUE_MASK))
        ints[2 * row + DUE] = due & DUE_MASK

    def postpone(self, row: Int, item: Item) -> None:
        """In place of `appraise`. The row ranks lowest, and is valued before it can be evicted."""
        doubles: RowDoubles = self._rows.doubles
        singles: RowSingles = self._rows.singles
        ints: RowInt32s = self._rows.ints
        clock: Int = int(self._history.clock)
        singles[2 * row + VALUE] = singles[2 * row + RISK] = 0.0
        ints[2 * row + DUE] = clock & DUE_MASK
        ints[2 * row + STATE] |= CHANGED
        doubles[row + DUE_TIME] = item.expires

    def is_due(self, row: Int) -> bool:
        ints: RowInt32s = self._rows.ints
        clock: Int = int(self._history.clock)
        return (clock - ints[2 * row + DUE]) & DUE_MASK <= DUE_MASK >> 1

    def time_requests(self, now: float) -> None:
        clock, turnover = self._history.clock, self._history.turnover
        if self._timed_at != -math.inf:
            requests: float = max(0.0, clock - self._timed_clock)
            seconds: float = now - self._timed_at
            if self.requests > _FEWEST_TIMED:
                # A lull says little about the pace that follows it, and a real slowdown still shows soon.
                seconds = min(seconds, _PACE_MEMORY * self.turnover_seconds * max(1.0, requests / turnover))
            kept: float = math.exp(-requests / (_PACE_MEMORY * turnover))
            self.seconds = self.seconds * kept + seconds
            self.requests = self.requests * kept + requests
            self.turnover_seconds = max(1e-9, turnover * self.seconds / max(1.0, self.requests))
        self._timed_at, self._timed_clock = now, clock
