"""The LRU that `hazard` races, and what it is worth to keep up with it."""

from array import array
from math import exp, log, sqrt
from typing import Final

from edged_compiled import Int, RowInts
from policies.table import scattered
from policies.worth import MOST_REMEMBERED, USUAL_WEIGHT

_PARTS: Final = 1024
"""An object smaller than such a part of the capacity is sampled, and stands for a whole part."""
_LOST: Final = 0.075
"""The margin should cover this share of all that is at stake, and the whole of the object in question."""
_STAKED: Final = 0.75
"""So much of the slack counts in the margin. The rest is for losses that come once that is spent."""
_TRIFLE: Final = 1 / 3
_LEAST_TRIFLE: Final = 0.025
"""The cache can always do without an object within the first share of what is left to stake of the slack, or
within the second of the whole slack."""
_MOST_PRESSURE: Final = 15.0
_OVERDRAWN: Final = 1.5
"""Once the margin is spent, that limit rises by this share for each further slack that is lost."""
_EVEN_WEIGHT: Final = 1.25
_CLEAR_LEAD: Final = 8.0
_CLEAR_CAPACITIES: Final = 3.0
"""Bytes have this weight while level with LRU, and the usual one from a lead of so many slacks, or of so many
capacities. Without the second, a node that has run for long could never have a clear lead."""
_UNIT: Final = 0.2
"""In hits, times the root of the number of requests. Each unit behind multiplies `favour` by e."""
_MOST_UNITS_BEHIND: Final = 5.0
_MOST_UNITS_AHEAD: Final = 3.0
"""It is small, so that a long lead does not hide a change in the traffic."""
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


class RivalLru:
    """What LRU would hold, from a sample in a fixed table.

    Bytes can be lost to LRU only through an object that it holds and the cache does not. Those bytes are at
    stake. Against them stands a margin: the lead so far, and the slack.
    """

    def __init__(self, capacity: Int, multiplier: Int) -> None:
        """`multiplier` is for `scattered`."""
        self.horizon = 0.0
        """LRU holds whatever has been requested since this time."""
        self.at_stake: Int = 0
        self.squares = 0.0
        """The sum of the squared sizes of the objects at stake."""
        self.lead = 0.0
        """In bytes."""
        self.capacity = capacity
        """It follows the cache's, which is lowered while Redis is full."""
        self._multiplier = multiplier
        self.part: Int = max(1, (capacity + _PARTS - 1) // _PARTS)
        """The least room that an object in the sample stands for."""
        self._words = memoryview(array("q", [0]) * (_FIRST_CHAIN + _CHAINS))
        self._used: Int = 0
        self._end: Int = _WORDS
        self._free: Int = 0
        self.slack = 0.0
        """How far behind it may fall, in bytes."""
        self.favour = 1.0
        """The factor on the value of what LRU holds. It rises while LRU gets the more hits."""
        self._recent_lead = 0.0
        """In units."""

    def follows(self, key: Int, size: Int) -> bool:
        """Whether the object is in the sample."""
        bits: Int = ((key ^ key >> 31) & _BITS) * 0x4F1BBCDD & _BITS
        return size >= self.part or bits / 2147483648.0 * self.part < size

    def requested(self, key: Int, size: Int, row: Int, clock: float, hits: float) -> None:
        """Of an object that it follows, with its row on a hit. It counts as so many hits."""
        words: RowInts = self._words
        room: Int = max(size, self.part)
        entry: Int = self._find(key)
        if (entry == 0) != (row == 0):
            self._score(1.0 if row else -1.0, room, hits * room / size, clock)
        if entry:
            self._leave_order(entry)
        else:
            entry = self._add(key)
        newest: Int = words[_OLDER]
        words[entry + _SIZE], words[entry + _SEEN_AT], words[entry + _ROW] = room, int(clock), row
        words[entry + _OLDER], words[entry + _NEWER] = newest, 0
        words[newest + _NEWER] = words[_OLDER] = entry
        self._used += room
        if not row:
            self._stake(room, 1)

    def evict(self) -> Int:
        """Call it after `requested`, until it gives 0. Each row is of a cached object that LRU has let go."""
        words: RowInts = self._words
        while self._used > min(self.capacity, _PARTS * self.part):
            entry: Int = words[_NEWER]
            self._leave_order(entry)
            link: Int = self._chain(words[entry + _KEY])
            while words[link] != entry:
                link = words[link] + _NEXT
            words[link] = words[entry + _NEXT]
            words[entry + _NEXT], self._free = self._free, entry
            if self._recent_lead < 0:
                # It must fade: a cache that has become LRU scores no more, and would stay LRU for ever.
                self._set_recent_lead(self._recent_lead * exp(-words[entry + _SIZE] / (self.capacity + 1)))
            self.horizon = words[entry + _SEEN_AT] + 1
            if words[entry + _ROW]:
                return words[entry + _ROW]
        return 0

    def moved(self, key: Int, row: Int) -> None:
        """The object has entered the cache at this row, or has left it if that is 0."""
        words: RowInts = self._words
        entry: Int = self._find(key)
        if entry:
            self._stake(words[entry + _SIZE], (1 if words[entry + _ROW] else 0) - (1 if row else 0))
            words[entry + _ROW] = row

    def pressure(self, size: float) -> float:
        """To keep an object that LRU holds. It is 1 when the margin would just cover doing without it."""
        margin: float = self.lead + _STAKED * self.slack
        strain: float = (_LOST * self.at_stake + size) / max(1.0, margin)
        if margin < 0:
            return _MOST_PRESSURE * (1 - _OVERDRAWN * margin / (self.slack + 1))
        return min(_MOST_PRESSURE, strain * strain)

    def largest_stake(self, squares: float) -> float:
        """The size of the largest object of LRU's that the cache may do without, beside others.

        `squares` is theirs. The margin must cover the root of all the squared sizes, which is the spread of
        what may be lost.
        """
        slack: float = _STAKED * self.slack
        margin: float = max(0.0, self.lead + slack)
        covered: float = sqrt(max(0.0, margin * margin - squares))
        return max(covered, _TRIFLE * (slack + min(0.0, self.lead)), _LEAST_TRIFLE * self.slack)

    def weight(self) -> float:
        """Of bytes: higher until there is a clear lead in them."""
        clear: float = min(_CLEAR_LEAD * self.slack, _CLEAR_CAPACITIES * self.capacity)
        ahead: float = max(0.0, min(1.0, self.lead / (clear + 1)))
        return USUAL_WEIGHT * exp(log(_EVEN_WEIGHT / USUAL_WEIGHT) * (1 - ahead))

    def unspent(self) -> float:
        """The share of the slack that is left."""
        return max(0.0, min(1.0, 1 + self.lead / (self.slack + 1)))

    def _score(self, sign: float, size: float, hits: float, clock: float) -> None:
        most: float = MOST_REMEMBERED * self.capacity
        self.lead = max(-most, min(most, self.lead + sign * size))
        unit: float = _UNIT * sqrt(max(1.0, min(clock, _MOST_REQUESTS)))
        # A sampled object may stand for very many requests, so it counts for one unit at most.
        self._set_recent_lead(self._recent_lead + sign * min(1.0, hits / unit))

    def _set_recent_lead(self, units: float) -> None:
        self._recent_lead = max(-_MOST_UNITS_BEHIND, min(_MOST_UNITS_AHEAD, units))
        self.favour = exp(-self._recent_lead) if units < 0 else 1.0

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
        if not words[entry + _ROW]:
            self._stake(words[entry + _SIZE], -1)

    def _stake(self, size: Int, sign: Int) -> None:
        self.at_stake += sign * size
        # Rounding must not add up for ever.
        self.squares = self.squares + 1.0 * sign * size * size if self.at_stake else 0.0
