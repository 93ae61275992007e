"""φ, estimated online: a mix of counts that fade at four speeds, with the mix learned from the traffic.

Time is counted in rounds. A round is as many requests as there are cached objects.
"""

from array import array
from collections import deque
from collections.abc import Iterator
from math import exp, expm1, isfinite, log
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from policies.shards import MASK, Sharded

_FLASH, _SHORT, _LONG, _STEADY = _SPANS = (1.0, 8.0, 64.0, 512.0)
"""The mean life of a request in each count, in rounds."""
HORIZON = 3.0
"""The rounds over which requests are predicted."""
_SHORTEST_ROUND = 16
_BATCH = 64
"""Requests between two steps of expectation maximisation."""
_LEARN_EVERY = 2
_PROBES, _CHOICES = 32, 4
_PART_ROWS = 2048
_ROW = np.dtype([("key", "<i8"), ("size", "<f8"), ("last", "<f8"), ("counts", "<f4", len(_SPANS))])

_Share = Annotated[float, msgspec.Meta(gt=0, le=2)]
_Head = tuple[Annotated[float, msgspec.Meta(ge=0, le=1e18)], tuple[_Share, _Share, _Share, _Share]]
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


class Popularity:
    """Counts requests in a bounded table. A cached object keeps its slot; the others compete for one."""

    def __init__(self) -> None:
        self.keys = array("q")
        self.sizes = array("d")
        self.cached = array("i")
        """The slots of the cached objects, in no order."""
        self.mix = [0.1] * len(_SPANS)
        """The share of requests that each count explains. The rest are for unknown objects."""
        self.clock = 0.0
        self._slots: Sharded[int] = Sharded()
        self._places = array("i")
        """Each slot's index in `cached`, or -1."""
        self._last = array("d")
        self._counts = tuple(array("f") for _ in _SPANS)
        self._hand = 0
        self._explained = [0.0] * len(_SPANS)
        self._step = 1.0
        self._left = 0
        self._chances = self._worth = (0.0,) * len(_SPANS)
        self._rescale()

    def find(self, key: int) -> int | None:
        return self._slots.get(key)

    def slot(self, key: int) -> int:
        slots = self._slots.shards[key & MASK]
        slot = slots.get(key)
        if slot is None:
            slot = slots[key] = self._vacancy()
            self.keys[slot], self.sizes[slot], self._last[slot] = key, 0, self.clock
        return slot

    def count(self, slot: int) -> None:
        """Record one request."""
        self.clock = clock = self.clock + self._step
        gap = self._last[slot] - clock
        self._last[slot] = clock
        flashes, shorts, longs, steadies = self._counts
        flash = flashes[slot] * exp(gap / _FLASH)
        short = shorts[slot] * exp(gap / _SHORT)
        long = longs[slot] * exp(gap / _LONG)
        steady = steadies[slot] * exp(gap / _STEADY)
        flashes[slot], shorts[slot], longs[slot], steadies[slot] = flash + 1, short + 1, long + 1, steady + 1
        self._left -= 1
        if not self._left % _LEARN_EVERY:
            a, b, c, d = self._chances
            a, b, c, d = a * flash, b * short, c * long, d * steady
            if total := a + b + c + d:
                explained = self._explained
                explained[0] += a / total
                explained[1] += b / total
                explained[2] += c / total
                explained[3] += d / total
            if not self._left:
                self._learn()

    def expected(self, slot: int) -> float:
        """Requests for the object within the horizon. It is never quite 0."""
        gap = self._last[slot] - self.clock
        flashes, shorts, longs, steadies = self._counts
        a, b, c, d = self._worth
        return (
            a * flashes[slot] * exp(gap / _FLASH)
            + b * shorts[slot] * exp(gap / _SHORT)
            + c * longs[slot] * exp(gap / _LONG)
            + d * steadies[slot] * exp(gap / _STEADY)
            + 1e-6
        )

    def outline(self, slot: int) -> tuple[float, float, float, float]:
        """The rounds since its last request, and its flash, short and steady counts as they were then."""
        flashes, shorts, _, steadies = self._counts
        return self.clock - self._last[slot], flashes[slot], shorts[slot], steadies[slot]

    def steady(self, slot: int) -> float:
        return self._counts[-1][slot] * exp((self._last[slot] - self.clock) / _STEADY)

    def requests_since(self, slot: int, then: float, steady_then: float) -> int:
        """For a time that is short beside the steady count's span."""
        return max(0, round(self.steady(slot) - steady_then * exp((then - self.clock) / _STEADY)))

    @property
    def horizon_requests(self) -> float:
        return HORIZON / self._step

    def enter(self, slot: int) -> None:
        self._places[slot] = len(self.cached)
        self.cached.append(slot)
        self._step = 1 / max(len(self.cached), _SHORTEST_ROUND)

    def leave(self, slot: int) -> None:
        place, moved = self._places[slot], self.cached.pop()
        if moved != slot:
            self.cached[place], self._places[moved] = moved, place
        self._places[slot] = -1

    def save(self) -> Iterator[Any]:
        yield [self.clock, list(self.mix)]
        for start in range(0, len(self.keys), _PART_ROWS):
            part = slice(start, start + _PART_ROWS)
            rows = np.zeros(len(self.keys[part]), _ROW)
            rows["key"], rows["size"], rows["last"] = self.keys[part], self.sizes[part], self._last[part]
            rows["counts"] = np.transpose([counts[part] for counts in self._counts])
            yield rows.tobytes()

    def restore(self, part: Any) -> None:
        """Raises ValueError for a part that `save` did not yield."""
        if not isinstance(part, bytes):
            clock, mix = msgspec.convert(part, _Head)
            self.clock, self.mix = max(clock, self.clock), list(mix)
            self._rescale()
            return
        rows = np.frombuffer(part, _ROW)
        for key, size, last, counts in zip(*(rows[name].tolist() for name in _ROW.names or ()), strict=True):
            if not isfinite(size + last + sum(counts)) or min(key, size, *counts) < 0:
                raise ValueError("a saved count is negative or not finite")
            if self.find(key) is None:
                slot = self._slots.shards[key & MASK][key] = self._grow()
                self.keys[slot], self.sizes[slot], self._last[slot] = key, size, min(last, self.clock)
                for column, count in zip(self._counts, counts, strict=True):
                    column[slot] = count

    def _learn(self) -> None:
        pace = min(max(self._step * _BATCH / 8, 0.01), 0.1)
        for span, explained in enumerate(self._explained):
            # The floor lets a count that has long been useless come back.
            self.mix[span] += pace * (explained * _LEARN_EVERY / _BATCH + 0.001 - self.mix[span])
            self._explained[span] = 0.0
        self._rescale()

    def _rescale(self) -> None:
        self._left = _BATCH
        self._step = 1 / max(len(self.cached), _SHORTEST_ROUND)
        # Summed over all objects, a count is its span times the length of a round, once that much has passed.
        elapsed = self.clock + self._step * _BATCH / 2
        totals = [span * -expm1(-elapsed / span) for span in _SPANS]
        self._chances = tuple(share / total for share, total in zip(self.mix, totals, strict=True))
        self._worth = tuple(
            chance * span * HORIZON / (span + HORIZON)
            for chance, span in zip(self._chances, _SPANS, strict=True)
        )

    def _vacancy(self) -> int:
        """A slot with no counts: a new one, or that of the least popular of a few objects not cached."""
        slots, cached = len(self.keys), len(self.cached)
        if slots < cached + min(max(8 * cached, 4096), 1_000_000):
            return self._grow()
        choices = []
        for _ in range(_PROBES):
            self._hand = (self._hand + 1) % slots
            if self._places[self._hand] < 0:
                choices.append(self._hand)
                if len(choices) == _CHOICES:
                    break
        if not choices:
            return self._grow()
        slot = min(choices, key=self.expected)
        self._slots.pop(self.keys[slot])
        for counts in self._counts:
            counts[slot] = 0
        return slot

    def _grow(self) -> int:
        self.keys.append(0)
        for column in (self.sizes, self._last, *self._counts):
            column.append(0)
        self._places.append(-1)
        return len(self.keys) - 1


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
    """Corrects the prediction for each kind of object by the requests that such objects went on to get.

    The mix of counts is linear: two requests promise twice what one does. But a first request is mostly noise
    in a steady catalogue, and elsewhere often starts a burst. A sample of objects is watched for one horizon.
    Their counts tell the outcome, so a hit costs nothing here.
    """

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
