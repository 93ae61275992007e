"""The request clock, and the records of keys that are not cached."""

from __future__ import annotations

from array import array
from typing import Final

from edged_compiled import Int, RowDoubles, RowInt32s, RowInts, RowSingles
from policies.hazard import rows as field
from policies.hazard.clients import ClientHistory
from policies.hazard.record import LASTING_MEMORY, RECENT_MEMORY, STEADY_MEMORY, fading
from policies.hazard.rows import ABOVE, AHEAD, FOREVER, KEY, WORDS, Rows
from policies.shards import MASK
from policies.table import scattered

_PER_OBJECT: Final = 32
FEWEST: Final = 1 << 15
MOST: Final = 3 << 17
_ALL_ROWS: Final = 1 << 20
_MOST_WHEN_LARGE: Final = 1 << 17
"""With the cached objects' rows, the history stays within `_ALL_ROWS` until it is down to this."""
_SHORTEST_TURNOVER: Final = 8.0
_LONGEST_TURNOVER: Final = 2.0**24
_GAPS_AVERAGED: Final = 8.0
_FEWEST_CHAINS: Final = 32
_REPEAT_COUNTS: Final = 0.1


class EvictedHistory:
    """Forgets first the key that was seen longest ago. Each value of `key & MASK` has a ring and a table."""

    def __init__(self, rows: Rows, multiplier: Int) -> None:
        """`multiplier` is for `scattered`."""
        self.clock = 0.0
        self.clients: ClientHistory = ClientHistory()
        self.count: Int = 0
        self.was_new = False
        """Whether the key that was last touched was unknown."""
        self._rows = rows
        self._multiplier = multiplier
        self._sizes = memoryview(array("i", [0, _FEWEST_CHAINS]) * (MASK + 1))
        """For each shard, the number of its rows and of its chains."""
        self._chains: list[memoryview[int]] = [_chains(_FEWEST_CHAINS) for _ in range(MASK + 1)]
        """The first row with each hash."""
        ends = [rows.add() for _ in range(MASK + 1)]
        self._first_end: Int = ends[0]
        """Each ring has one row with no key, behind its oldest."""
        for end in ends:
            rows.start_ring(end)
        self.rescale(0.0, 0.0)

    def rescale(self, objects: float, turnover: float) -> None:
        """Set the unit of time, and fit the number of records to a cache that holds so many objects."""
        self.turnover: float = min(_LONGEST_TURNOVER, max(_SHORTEST_TURNOVER, turnover))
        most: float = min(MOST, max(_MOST_WHEN_LARGE, _ALL_ROWS - objects))
        self._per_shard: Int = int(min(most, max(FEWEST, _PER_OBJECT * objects)) / (MASK + 1))

    def find(self, key: Int) -> Int:
        """Its row, or 0."""
        words: RowInts = self._rows.words
        ints: RowInt32s = self._rows.ints
        chains: RowInt32s = self._chains[key & MASK]
        row: Int = chains[self._place(key)]
        while row and words[row + KEY] != key:
            row = ints[2 * row + ABOVE]
        return row

    def take(self, key: Int) -> Int:
        """Its row leaves the history. An unknown key gets a new one."""
        row: Int = self.find(key)
        if row:
            self._unlink(row)
            return row
        return self._new_row(key)

    def touch(self, key: Int) -> Int:
        """Its row becomes the newest. An unknown key gets a new one."""
        row: Int = self.find(key)
        self.was_new = not row
        if row:
            self._rows.leave_ring(row)
            self._rows.put_behind(row, self._end(key & MASK))
        else:
            row = self._new_row(key)
            self.put(row)
        return row

    def put(self, row: Int) -> None:
        """As the newest."""
        shard: Int = self.link(row)
        self._trim(shard)
        self._trim(shard)  # The limit may have fallen.

    def link(self, row: Int) -> Int:
        """As `put`, but past any limit. Returns its shard."""
        key: Int = self._rows.key(row)
        self._rows.put_behind(row, self._end(key & MASK))
        self._chain(row)
        self._counted(key & MASK, 1)
        return key & MASK

    def rows_in(self, shard: Int) -> list[int]:
        """Oldest first."""
        ints: RowInt32s = self._rows.ints
        found: list[int] = []
        row: Int = ints[2 * self._end(shard) + AHEAD]
        while row != self._end(shard):
            found.append(row)
            row = ints[2 * row + AHEAD]
        return found

    def requested(self, row: Int, client: Int) -> None:
        """One more request, which moves the clock."""
        self.clock += 1.0
        doubles: RowDoubles = self._rows.doubles
        singles: RowSingles = self._rows.singles
        at: Int = 2 * row
        lasting: float = singles[at + field.LASTING]
        mean_gap: float = singles[at + field.MEAN_GAP]
        clients: ClientHistory = self.clients
        clients.requested(client, lasting == 0)
        passed: float = self.clock - doubles[row + field.UPDATED_AT]
        elapsed: float = passed / self.turnover
        gap: float = passed + singles[at + field.IDLE]
        if lasting > 1.0:
            mean_gap += (gap - mean_gap) / min(lasting, _GAPS_AVERAGED)
        else:
            mean_gap = gap = gap if lasting else FOREVER
        faded: float = fading(elapsed / STEADY_MEMORY)
        kept: float = fading(elapsed / LASTING_MEMORY)
        counts: float = _REPEAT_COUNTS if 0 < clients.tag == singles[at + field.CLIENT] else 1.0
        doubles[row + field.UPDATED_AT] = self.clock
        singles[at + field.IDLE] = 0.0
        singles[at + field.GAP] = gap
        singles[at + field.MEAN_GAP] = mean_gap
        singles[at + field.RECENT] = singles[at + field.RECENT] * fading(elapsed / RECENT_MEMORY) + 1.0
        singles[at + field.STEADY] = singles[at + field.STEADY] * faded + 1.0
        singles[at + field.LASTING] = lasting * kept + 1.0
        singles[at + field.HEARD] = singles[at + field.HEARD] * faded
        singles[at + field.DISTINCT] = singles[at + field.DISTINCT] * kept + counts
        singles[at + field.CLIENT] = clients.tag
        singles[at + field.CLIENT_REQUESTS] = clients.requests
        singles[at + field.CLIENT_NOVELTY] = clients.novelty

    def overheard(self, row: Int) -> None:
        """One more broadcast."""
        doubles: RowDoubles = self._rows.doubles
        singles: RowSingles = self._rows.singles
        at: Int = 2 * row
        updated_at: float = doubles[row + field.UPDATED_AT]
        passed: float = 0.0 if updated_at < 0 else self.clock - updated_at
        elapsed: float = passed / self.turnover
        faded: float = fading(elapsed / STEADY_MEMORY)
        kept: float = fading(elapsed / LASTING_MEMORY)
        doubles[row + field.UPDATED_AT] = self.clock
        singles[at + field.IDLE] = singles[at + field.IDLE] + passed
        singles[at + field.RECENT] = singles[at + field.RECENT] * fading(elapsed / RECENT_MEMORY)
        singles[at + field.STEADY] = singles[at + field.STEADY] * faded
        singles[at + field.LASTING] = singles[at + field.LASTING] * kept
        singles[at + field.HEARD] = singles[at + field.HEARD] * faded + 1.0
        singles[at + field.DISTINCT] = singles[at + field.DISTINCT] * kept

    def _new_row(self, key: Int) -> Int:
        row: Int = self._rows.add()
        words: RowInts = self._rows.words
        words[row + KEY] = key
        return row

    def _end(self, shard: Int) -> Int:
        return self._first_end + WORDS * shard

    def _place(self, key: Int) -> Int:
        sizes: RowInt32s = self._sizes
        return scattered(key, self._multiplier, sizes[2 * (key & MASK) + 1])

    def _trim(self, shard: Int) -> None:
        sizes: RowInt32s = self._sizes
        if sizes[2 * shard] > self._per_shard:
            ints: RowInt32s = self._rows.ints
            oldest: Int = ints[2 * self._end(shard) + AHEAD]
            self._unlink(oldest)
            self._rows.free(oldest)

    def _chain(self, row: Int) -> None:
        ints: RowInt32s = self._rows.ints
        key: Int = self._rows.key(row)
        chains: RowInt32s = self._chains[key & MASK]
        place: Int = self._place(key)
        ints[2 * row + ABOVE] = chains[place]
        chains[place] = row

    def _unlink(self, row: Int) -> None:
        ints: RowInt32s = self._rows.ints
        key: Int = self._rows.key(row)
        chains: RowInt32s = self._chains[key & MASK]
        place: Int = self._place(key)
        before: Int = chains[place]
        if before == row:
            chains[place] = ints[2 * row + ABOVE]
        else:
            while ints[2 * before + ABOVE] != row:
                before = ints[2 * before + ABOVE]
            ints[2 * before + ABOVE] = ints[2 * row + ABOVE]
        self._rows.leave_ring(row)
        self._counted(key & MASK, -1)

    def _counted(self, shard: Int, change: Int) -> None:
        sizes: RowInt32s = self._sizes
        sizes[2 * shard] += change
        self.count += change
        if sizes[2 * shard] > sizes[2 * shard + 1]:
            sizes[2 * shard + 1] = 2 * sizes[2 * shard]
            self._chains[shard] = _chains(sizes[2 * shard + 1])
            ints: RowInt32s = self._rows.ints
            end: Int = self._end(shard)
            row: Int = ints[2 * end + AHEAD]
            while row != end:
                self._chain(row)
                row = ints[2 * row + AHEAD]


def _chains(count: Int) -> memoryview[int]:
    return memoryview(array("i", [0]) * count)
