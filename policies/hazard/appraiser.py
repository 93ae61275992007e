"""What an object is worth: its hit density, cut by its remaining lifetime, per byte if hits are counted."""

import math
import struct
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from edged_compiled import Int
from policies.hazard.curve import Curve, hit_density
from policies.hazard.history import EvictedHistory
from policies.hazard.record import COLUMNS, SIZE_OFFSET, features, likeness, size_fields
from policies.policy import Item, Objective

_REVALIDATION_WORTH = {Objective.REQUESTS: 0.25, Objective.BYTES: 0.75}
"""What a stale copy that can be revalidated saves, as a share of a hit."""
_STALE_WORTH: Final = 0.001
_SHORTEST_STAY: Final = 0.5
"""The turnovers for which an admitted object can be expected to take up room."""
_STAY_RATE: Final = 1 / _SHORTEST_STAY
_TERMS: Final = struct.Struct("3d")
"""An object's expiry, whether it can be revalidated, and its size."""
_RANKINGS_PER_REVIEW: Final = 12
_MOST_KINDS: Final = 2048
_PACE_MEMORY: Final = 4
_FEWEST_TIMED: Final = 16
_SIZES_AVERAGED: Final = 4096


class Appraiser:
    """Values cached objects many at a time. Newcomers come singly, so those of one kind share a value."""

    def __init__(self, history: EvictedHistory, curve: Curve, objective: Objective) -> None:
        self._history = history
        self._curve = curve
        self._per_byte: bool = objective is Objective.REQUESTS
        self._revalidation_worth: float = _REVALIDATION_WORTH[objective]
        self._latest: dict[int, bytes] = {}
        """The latest newcomer's record, for each kind."""
        self._densities: dict[int, float] = {}
        self._rankings = 0
        self._size_bits = self._sizes = 0.0
        self._size_fields: list[bytes] = size_fields(None)
        self._timed_at: tuple[float, float] | None = None
        self._seconds = self._requests = self._turnover_seconds = 1e-9
        self.lifetimes = False
        """Whether any cached object has had a finite lifetime."""
        self.next_expiry = math.inf
        """When the first of the objects that were last valued together expires."""

    @property
    def typical_size(self) -> float:
        """About the geometric mean of recent newcomers' sizes."""
        return math.exp2(self._size_bits / self._sizes - 0.5) if self._sizes else math.inf

    def save_pace(self) -> tuple[float, float, float]:
        return self._seconds, self._requests, self._turnover_seconds

    def restore_pace(self, seconds: float, requests: float, turnover_seconds: float) -> None:
        self._seconds, self._requests, self._turnover_seconds = seconds, requests, max(1e-9, turnover_seconds)

    def sized(self, record: bytes, size: int) -> bytes:
        """The record with its object's size in it."""
        return record[:SIZE_OFFSET] + self._size_fields[size.bit_length()]

    def newcomer(self, item: Item, record: bytes, now: float) -> float:
        bits: Int = item.size.bit_length()
        self._size_bits += bits
        self._sizes += 1
        kind = likeness(record) << 8 | bits >> 1
        self._latest[kind] = record
        density = self._densities.get(kind)
        if density is None:
            density = self._densities[kind] = self._on_arrival(record)[0]
        value: float = density
        expires: float = item.expires
        if expires != math.inf:
            value *= self._usable(value, max(expires - now, 0.0), item.revalidatable)
        return value / (item.size or 1) if self._per_byte else value

    def cached(self, items: list[Item], now: float) -> NDArray[np.float64]:
        records = np.frombuffer(b"".join([item.state for item in items]), COLUMNS)
        values = hit_density(self._hazards(records, self._history.clock)).astype(np.float64)
        if self.lifetimes or self._per_byte:
            rows = [_TERMS.pack(item.expires, item.revalidatable, item.size or 1) for item in items]
            terms = np.frombuffer(b"".join(rows)).reshape(-1, 3)
            if self.lifetimes:
                stale = np.exp(
                    -np.maximum(terms[:, 0] - now, 0) / self._turnover_seconds * (values + _STAY_RATE)
                )
                values *= 1 - stale * (1 - _STALE_WORTH - terms[:, 1] * self._revalidation_worth)
            if self._per_byte:
                values /= terms[:, 2]
        return values

    def prepare(self, items: list[Item], now: float) -> None:
        """Catch up with the curve and the request rate, before `items` are ranked."""
        self._time_requests(now)
        if self.lifetimes:
            self.next_expiry = math.inf
            for item in items:
                expires: float = item.expires
                if now < expires < self.next_expiry:
                    self.next_expiry = expires
        self._rankings += 1
        if self._rankings % _RANKINGS_PER_REVIEW == 0 or self._rankings < _RANKINGS_PER_REVIEW:
            self._review()

    def hazards(self, record: bytes) -> NDArray[np.float32]:
        return self._hazards(np.frombuffer(record, COLUMNS), self._history.clock)

    def _review(self) -> None:
        if self._sizes:
            self._size_fields = size_fields(self._size_bits / self._sizes)
        if self._sizes > _SIZES_AVERAGED:
            self._size_bits, self._sizes = self._size_bits / 2, self._sizes / 2
        if len(self._latest) > _MOST_KINDS:
            self._latest.clear()
        densities = self._on_arrival(b"".join(self._latest.values()))
        self._densities = dict(zip(self._latest, densities, strict=True))

    def _hazards(self, records: NDArray[np.void], clock: Any) -> NDArray[np.float32]:
        return self._curve.hazards(features(records, clock, self._history.turnover))

    def _on_arrival(self, joined: bytes) -> list[float]:
        records = np.frombuffer(joined, COLUMNS)
        densities: list[float] = hit_density(self._hazards(records, records["updated_at"])).tolist()
        return densities

    def _usable(self, density: float, seconds_left: float, revalidatable: bool) -> float:
        """The worth of the next request, if it comes during the object's stay, as a share of a fresh hit.

        `cached` does the same for many objects at once.
        """
        stale = math.exp(-seconds_left / self._turnover_seconds * (density + _STAY_RATE))
        return 1 - stale * (1 - _STALE_WORTH - (self._revalidation_worth if revalidatable else 0.0))

    def _time_requests(self, now: float) -> None:
        clock, turnover = self._history.clock, self._history.turnover
        then, clock_then = self._timed_at or (now, clock)
        kept = math.exp((clock_then - clock) / (_PACE_MEMORY * turnover))
        seconds = now - then
        if self._requests > _FEWEST_TIMED:
            # A lull says little about the pace that follows it, and a real slowdown still shows soon.
            seconds = min(
                seconds, _PACE_MEMORY * self._turnover_seconds * max(1, (clock - clock_then) / turnover)
            )
        self._seconds = self._seconds * kept + seconds
        self._requests = self._requests * kept + clock - clock_then
        self._turnover_seconds = max(1e-9, turnover * self._seconds / max(1.0, self._requests))
        self._timed_at = (now, clock)
