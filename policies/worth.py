"""What a hit is worth under each objective, and what it is worth to keep up with LRU.

Under `balanced` it is 1 + weight × size / (the mean size requested). At a weight of 1, a point of the hit
ratio is as good as a point of the byte hit ratio.
"""

from array import array
from math import exp, log, sqrt
from typing import Final, Literal, get_args

from edged_compiled import Int, RowInts
from policies.policy import Item
from policies.table import scattered

ObjectiveName = Literal["balanced", "requests", "bytes", "time"]
OBJECTIVES: tuple[str, ...] = get_args(ObjectiveName)
DEFAULT_OBJECTIVE: Final = "balanced"

_AVERAGED: Final = 65536.0
"""About how many of the latest requests a mean covers."""
_SHORTEST_FETCH: Final = 0.0001
_USUAL_WEIGHT: Final = 1.1
_SLACK: Final = 0.002
_PARTS: Final = 1024
"""An object smaller than such a part of the capacity is sampled, and stands for a whole part."""
_MOST_REMEMBERED: Final = 4.0
"""Of the lead, and of the slack, in capacities."""
_LOST: Final = 0.1
"""The margin should cover this share of all that is at stake, and the whole of the object in question."""
_MOST_PRESSURE: Final = 15.0
_OVERDRAWN: Final = 1.5
"""Once the margin is spent, that limit rises by this share for each further slack that is lost."""
_EVEN_WEIGHT: Final = 3.2
_CLEAR_LEAD: Final = 8.0
"""Bytes weigh so many times as much while level with LRU, and as usual from a lead of so many slacks."""
_REQUEST_UNIT: Final = 0.1
"""In requests, times the root of their number. Each unit behind LRU divides the weight of bytes by e."""
_MOST_UNITS_BEHIND: Final = 3.0
_MOST_UNITS_AHEAD: Final = 12.0
_MOST_REQUESTS: Final = 65536.0

# An entry is named by its first word. Entry 0 joins the two ends of the order.
_KEY: Final = 0
_SIZE: Final = 1
_SEEN_AT: Final = 2
_ROW: Final = 3
"""The object's row while it is cached, and otherwise 0."""
_OLDER: Final = 4
_NEWER: Final = 5
_NEXT: Final = 6
"""With the same hash, or in the free list."""
_WORDS: Final = 7
_CHAINS: Final = 4 * _PARTS
_FIRST_CHAIN: Final = (_PARTS + 2) * _WORDS
_BITS: Final = 0x7FFFFFFF


class Worth:
    """Prices a hit by the request, the bytes or the origin's time that it saves."""

    def __init__(self, objective: str, capacity: Int) -> None:
        if objective not in OBJECTIVES:
            raise ValueError(f"the objective {objective!r} is not one of {', '.join(OBJECTIVES)}")
        self.balanced: bool = objective == "balanced"
        self.by_time: bool = objective == "time"
        self.weight = _USUAL_WEIGHT
        """`hazard` steers it by its race with LRU."""
        self.slack = 0.0
        """The bytes by which the cache may fall behind LRU: a small share of those requested."""
        self._most_slack: float = _MOST_REMEMBERED * capacity
        self._by_bytes: bool = objective == "bytes"
        self._requests = self._bytes = 0.0
        self._fetches = self._seconds = 0.0

    def of(self, item: Item) -> float:
        return self.of_object(item.size, item.fetch_seconds if self.by_time else 0.0)

    def of_object(self, size: float, seconds: float) -> float:
        if self.balanced:
            # Objects that are restored or overheard may be priced before there is a mean.
            return 1 + (self.weight * size / self.mean_size() if self._requests else self.weight)
        if self.by_time:
            usual: float = self._seconds / self._fetches if self._fetches else 1.0
            return max(_SHORTEST_FETCH, seconds if seconds > 0 else usual)
        return max(1.0, size) if self._by_bytes else 1.0

    def requests_in(self, item: Item) -> float:
        """How many requests one for this item stands for."""
        return 1.0

    def fetched(self, seconds: float) -> None:
        if seconds > 0:
            self._fetches += 1
            self._seconds += seconds
            if self._fetches > _AVERAGED:
                self._fetches, self._seconds = self._fetches / 2, self._seconds / 2

    def requested(self, item: Item, hit: bool = False) -> None:
        self._requests += self.requests_in(item)
        self._bytes += item.size
        self.slack = min(self._most_slack, self.slack + _SLACK * item.size)
        if self._requests > _AVERAGED:
            self._requests, self._bytes = self._requests / 2, self._bytes / 2

    def mean_size(self) -> float:
        return max(1.0, self._bytes / self._requests) if self._requests else 1.0

    def save(self) -> tuple[float, float]:
        """The sums behind the mean size."""
        return self._requests, self._bytes

    def restore(self, requests: float, size: float) -> None:
        self._requests, self._bytes = requests, size


class ShadowLru:
    """What LRU would hold, from a sample in a fixed table.

    Bytes can be lost to LRU only through an object that it holds and the cache does not. Those bytes are at
    stake. Against them stands a margin: the lead so far, and the slack.
    """

    def __init__(self, capacity: Int, multiplier: Int) -> None:
        """`multiplier` is for `scattered`."""
        self.horizon = 0.0
        """LRU holds whatever has been requested since this time."""
        self.at_stake: Int = 0
        self.lead = 0.0
        """In bytes."""
        self._capacity = capacity
        self._multiplier = multiplier
        self._part: Int = max(1, (capacity + _PARTS - 1) // _PARTS)
        self._words = memoryview(array("q", [0]) * (_FIRST_CHAIN + _CHAINS))
        self._used: Int = 0
        self._end: Int = _WORDS
        self._free: Int = 0
        self.slack = 0.0
        """How far behind it may fall, in bytes."""
        self._request_lead = 0.0
        """In units."""

    def follows(self, key: Int, size: Int) -> bool:
        """Whether the object is in the sample."""
        bits: Int = ((key ^ key >> 31) & _BITS) * 0x4F1BBCDD & _BITS
        return size >= self._part or bits / 2147483648.0 * self._part < size

    def requested(self, key: Int, size: Int, row: Int, clock: float, requests: float) -> None:
        """Of an object that it follows, with its row on a hit. It stands for so many requests."""
        words: RowInts = self._words
        room: Int = max(size, self._part)
        entry: Int = self._find(key)
        if (entry == 0) != (row == 0):
            self._score(1.0 if row else -1.0, room, requests * room / size, clock)
        if entry:
            self._leave_order(entry)
        else:
            entry = self._add(key)
        newest: Int = words[_OLDER]
        words[entry + _SIZE], words[entry + _SEEN_AT], words[entry + _ROW] = room, int(clock), row
        words[entry + _OLDER], words[entry + _NEWER] = newest, 0
        words[newest + _NEWER] = words[_OLDER] = entry
        self._used += room
        self.at_stake += 0 if row else room

    def evict(self) -> Int:
        """Call it after `requested`, until it gives 0. Each row is of a cached object that LRU has let go."""
        words: RowInts = self._words
        while self._used > self._capacity:
            entry: Int = words[_NEWER]
            self._leave_order(entry)
            link: Int = self._chain(words[entry + _KEY])
            while words[link] != entry:
                link = words[link] + _NEXT
            words[link] = words[entry + _NEXT]
            words[entry + _NEXT], self._free = self._free, entry
            self.horizon = words[entry + _SEEN_AT] + 1
            if words[entry + _ROW]:
                return words[entry + _ROW]
        return 0

    def moved(self, key: Int, row: Int) -> None:
        """The object has entered the cache at this row, or has left it if that is 0."""
        words: RowInts = self._words
        entry: Int = self._find(key)
        if entry:
            size: Int = words[entry + _SIZE]
            self.at_stake += (size if words[entry + _ROW] else 0) - (size if row else 0)
            words[entry + _ROW] = row

    def pressure(self, size: float) -> float:
        """To keep an object that LRU holds. It is 1 when the margin would just cover doing without it."""
        margin: float = self.lead + self.slack
        strain: float = (_LOST * self.at_stake + size) / max(1.0, margin)
        if margin < 0:
            return _MOST_PRESSURE * (1 - _OVERDRAWN * margin / (self.slack + 1))
        return min(_MOST_PRESSURE, strain * strain)

    def weight(self) -> float:
        """Of bytes: higher until there is a clear lead in them, and lower while behind in requests."""
        ahead: float = max(0.0, min(1.0, self.lead / (_CLEAR_LEAD * self.slack + 1)))
        return _USUAL_WEIGHT * exp(log(_EVEN_WEIGHT) * (1 - ahead) + min(0.0, self._request_lead))

    def unspent(self) -> float:
        """The share of the slack that is left."""
        return max(0.0, min(1.0, 1 + self.lead / (self.slack + 1)))

    def _score(self, sign: float, size: float, requests: float, clock: float) -> None:
        most: float = _MOST_REMEMBERED * self._capacity
        self.lead = max(-most, min(most, self.lead + sign * size))
        unit: float = _REQUEST_UNIT * sqrt(max(1.0, min(clock, _MOST_REQUESTS)))
        # A sampled object may stand for very many requests, so it counts for one unit at most.
        units: float = self._request_lead + sign * min(1.0, requests / unit)
        self._request_lead = max(-_MOST_UNITS_BEHIND, min(_MOST_UNITS_AHEAD, units))

    def _chain(self, key: Int) -> Int:
        return _FIRST_CHAIN + (scattered(key, self._multiplier, _CHAINS) ^ key & 0xFF)

    def _find(self, key: Int) -> Int:
        words: RowInts = self._words
        entry: Int = words[self._chain(key)]
        while entry and words[entry + _KEY] != key:
            entry = words[entry + _NEXT]
        return entry

    def _add(self, key: Int) -> Int:
        words: RowInts = self._words
        entry: Int = self._free
        if entry:
            self._free = words[entry + _NEXT]
        else:
            entry = self._end
            self._end += _WORDS
        chain: Int = self._chain(key)
        words[entry + _KEY], words[entry + _NEXT] = key, words[chain]
        words[chain] = entry
        return entry

    def _leave_order(self, entry: Int) -> None:
        words: RowInts = self._words
        older: Int = words[entry + _OLDER]
        newer: Int = words[entry + _NEWER]
        words[older + _NEWER], words[newer + _OLDER] = newer, older
        self._used -= words[entry + _SIZE]
        self.at_stake -= 0 if words[entry + _ROW] else words[entry + _SIZE]
