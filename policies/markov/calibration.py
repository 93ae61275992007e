"""φ, corrected for each kind of object by what such objects went on to receive.

The mix of counts is linear: it takes two requests to promise twice what one does. Real traffic departs from
that both ways. A first request is mostly noise in a steady catalogue, and elsewhere often starts a burst.
"""

from collections import deque
from math import log
from typing import Annotated, Any, NamedTuple

import msgspec

from policies.markov.popularity import HORIZON, Popularity

_COUNTS, _BURSTS, _AGES = 8, 4, 8
_KINDS = _COUNTS * _BURSTS * _AGES
_PRIOR = 12.0
"""The requests' worth of belief that the mix is right."""
_MEMORY = 120.0
"""The requests of a kind over which its record fades."""
_SURPRISE = 3.0
"""An outcome counts up to twice its prediction and this much more, so one object cannot skew its kind."""

_Totals = Annotated[
    list[Annotated[float, msgspec.Meta(ge=0, le=1e9)]], msgspec.Meta(min_length=_KINDS, max_length=_KINDS)
]


class _SavedCalibration(msgspec.Struct):
    predicted: _Totals
    actual: _Totals


class _Watch(NamedTuple):
    since: float
    slot: int
    key: int
    kind: int
    predicted: float
    steady: float


class Calibration:
    """Corrects predictions by comparing a sample of them, one horizon later, with the requests that came."""

    def __init__(self, table: Popularity) -> None:
        self._table = table
        self._watched: deque[_Watch] = deque()
        self._predicted, self._actual = [0.0] * _KINDS, [0.0] * _KINDS

    def expected(self, slot: int) -> float:
        """Requests for the object within the horizon. It is never quite 0."""
        kind = self._kind(slot)
        return self._table.expected(slot) * (self._actual[kind] + _PRIOR) / (self._predicted[kind] + _PRIOR)

    def watch(self, slot: int) -> None:
        """Note the object's prediction, and learn from those whose horizon has passed."""
        table, watched = self._table, self._watched
        kind, steady = self._kind(slot), table.steady(slot)
        watched.append(_Watch(table.clock, slot, table.keys[slot], kind, table.expected(slot), steady))
        while table.clock - watched[0].since > HORIZON:
            watch = watched.popleft()
            # After a long run of hits, the outcome would cover far more than the prediction did.
            if table.clock - watch.since < 2 * HORIZON:
                self._learn(watch)

    def save(self) -> Any:
        return {"predicted": list(self._predicted), "actual": list(self._actual)}

    def restore(self, part: Any) -> None:
        """Raises ValueError for a part that `save` did not return."""
        saved = msgspec.convert(part, _SavedCalibration)
        self._predicted, self._actual = saved.predicted, saved.actual

    def _learn(self, watch: _Watch) -> None:
        table, actual = self._table, 0.0
        if table.keys[watch.slot] == watch.key:  # Otherwise it was forgotten, for want of requests.
            requests = table.requests_since(watch.slot, watch.since, watch.steady)
            actual = min(requests, _SURPRISE + 2 * watch.predicted)
        kept = 1 / (1 + max(watch.predicted, actual) / _MEMORY)
        self._predicted[watch.kind] = (self._predicted[watch.kind] + watch.predicted) * kept
        self._actual[watch.kind] = (self._actual[watch.kind] + actual) * kept

    def _kind(self, slot: int) -> int:
        """By how often it had been requested, how closely its last requests came, and how long ago."""
        idle, flash, short, steady = self._table.outline(slot)
        count = min(int(1.6 * log(steady) + 0.1), _COUNTS - 1) if steady > 1 else 0
        burst = 0 if short < 1.2 else 1 if flash < 1.3 else 2 if flash < 2.5 else 3
        age = min(int(4 * idle).bit_length() + 1, _AGES - 1) if idle else 0
        return (count * _BURSTS + burst) * _AGES + age
