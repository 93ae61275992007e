"""Keeps the cached objects in order of value, and chooses those that make way for a newcomer."""

from typing import Final

from edged_compiled import Int, RowDoubles, RowInt32s, RowSingles
from policies.cache import Cache
from policies.hazard.appraiser import Appraiser
from policies.hazard.ranking import Ranking, step_for
from policies.hazard.rival import RivalLru
from policies.hazard.rows import CHANGED, IDLE, LASTING, RISK, SIZE, STATE, UPDATED_AT, VALUE, Rows
from policies.policy import Item
from policies.worth import Worth

_MOST_REVIEWS: Final = 64
"""For one victim."""
_MOST_SPARED: Final = 256
"""For one newcomer."""
_PROVEN: Final = 16.0
"""After so many requests, what is predicted of a key is half trusted."""
_NEWCOMER_BONUS: Final = 1.25
_KEPT: Final = 1 - 1 / 4096
_WASTE: Final = 3.0
"""A victim that frees a share of the cache beyond the need counts as worth this much more for that share."""


class Eviction:
    """What LRU holds is worth more while LRU is winning.

    Under `balanced` its bytes add to that, and it is kept if one miss of it would lose the race.
    """

    def __init__(self, host: Cache, rows: Rows, appraiser: Appraiser) -> None:
        self.ranking = Ranking(rows)
        self.rival = RivalLru(host.capacity, host.items.multiplier)
        self._host = host
        self._rows = rows
        self._appraiser = appraiser
        self._balanced: bool = host.prices.balanced
        self._squares = 0.0
        """As the rival's, had the newcomer taken the place of the victims so far."""
        self._flushed = 0.0
        """The bytes of proven objects that the latest request has flushed out of LRU, and the cache holds."""
        self._recent_worth = self._recent_requests = 0.0
        self._sparing = True
        self._spared: list[Item] = []
        """Out of the order while victims are chosen, since LRU holds them and the margin is too small."""

    def add(self, key: Int, row: Int) -> None:
        self.ranking.add(row, step_for(self.value(row)))
        self.rival.moved(key, row)

    def remove(self, key: Int, row: Int) -> None:
        self.ranking.remove(row)
        self.rival.moved(key, 0)

    def race(self, item: Item, row: Int, clock: float) -> None:
        """Show LRU the latest request. `row` is 0 on a miss."""
        rival: RivalLru = self.rival
        prices: Worth = self._host.prices
        rival.slack, rival.capacity = prices.slack, self._host.capacity
        self._flushed = 0.0
        if not row:
            prices.weight = rival.weight()
        worth: float = prices.requests_in(item) if self._balanced else self._against_usual(item)
        if rival.follows(item.key, item.size):
            rival.requested(item.key, item.size, row, clock, worth)
            singles: RowSingles = self._rows.singles
            while row := rival.evict():
                self.rerank(row)
                if singles[2 * row + LASTING] >= _PROVEN:
                    self._flushed += max(singles[2 * row + SIZE], rival.part)

    def review(self, row: Int, now: float) -> None:
        self._appraiser.appraise(row, self._item(row), now)
        self.ranking.lift(row)
        self.ranking.place(row, step_for(self.value(row)))

    def rerank(self, row: Int) -> Int:
        """For the present state of the race. Returns by how many steps it rose."""
        return self.ranking.move(row, self.value(row))

    def value(self, row: Int) -> float:
        """As it was last appraised, and more if LRU holds it."""
        singles: RowSingles = self._rows.singles
        value: float = singles[2 * row + VALUE]
        if self._lru_holds(row):
            value *= self.rival.favour
            if self._balanced:
                value += self.rival.pressure(singles[2 * row + SIZE]) * singles[2 * row + RISK]
        return value

    def victims(self, newcomer: Item, candidate: Int, requested: bool, now: float) -> list[Item]:
        """All the victims, or none if any is worth more than the newcomer and that can be done without.

        The newcomer has been valued in the row `candidate`. Proven objects that it has flushed out of LRU are
        a sure lead, so the cache may stake that much more on keeping them.
        """
        host: Cache = self._host
        offered: float = self.value(candidate) * _NEWCOMER_BONUS
        size: float = newcomer.size
        self._squares = max(0.0, self.rival.squares - size * size)
        forced: bool = requested and self._uncovered(newcomer, candidate, now) > self._flushed
        needed: float = host.used + newcomer.size - host.capacity
        outbid: bool = False
        chosen: list[Item] = []
        self._sparing = True
        while needed > 0:
            victim: Item | None = self._lift_next(now)
            if victim is None:
                break
            row: Int = victim.row
            outbid = outbid or self._resistance(row, size, needed, not chosen) > offered
            chosen.append(victim)
            if self._lru_holds(row):
                self._squares += 1.0 * victim.size * victim.size
            if outbid and not (forced and self._sparing):
                break
            needed -= max(1, victim.size)
        self._put_back(chosen)
        self._release_spared()
        return [] if needed > 0 else chosen

    def _against_usual(self, item: Item) -> float:
        """What a hit on it is worth, as a multiple of the mean over recent requests."""
        prices: Worth = self._host.prices
        worth: float = prices.of(item)
        self._recent_worth = _KEPT * self._recent_worth + worth
        self._recent_requests = _KEPT * self._recent_requests + prices.requests_in(item)
        return worth * self._recent_requests / self._recent_worth

    def _lift_next(self, now: float) -> Item | None:
        """Takes the least valuable object out of the order, passing over those that are to be spared."""
        while True:
            row: Int = self._lowest(now) if len(self._spared) < _MOST_SPARED else 0
            if row:
                self.ranking.lift(row)
                item: Item = self._item(row)
                if not self._sparing or self._uncovered(item, row, now) <= 0:
                    return item
                self._spared.append(item)
            elif self._spared:  # Something of LRU's must go after all, so the values decide.
                self._release_spared()
                self._sparing = False
            else:
                return None

    def _release_spared(self) -> None:
        if self._spared:
            self._put_back(self._spared)
            self._spared = []

    def _uncovered(self, item: Item, row: Int, now: float) -> float:
        """By how many bytes it is too large to do without, while LRU holds it."""
        if not (self._balanced and self._lru_holds(row)) or now >= item.expires:
            return 0.0
        return item.size - self.rival.largest_stake(self._squares)

    def _resistance(self, row: Int, against: float, needed: float, first: bool) -> float:
        """What a newcomer of the size `against` must be worth to displace it. The first moves the bar."""
        singles: RowSingles = self._rows.singles
        size: float = singles[2 * row + SIZE]
        value: float = self.value(row)
        if first:
            bar: float = self._appraiser.bar or value
            self._appraiser.bar = bar + 0.1 * (min(value, 4 * bar) - bar)
        if self._balanced:
            # A proven object that a larger newcomer would flush out of LRU is as sure a lead as any at stake.
            requests: float = singles[2 * row + LASTING]
            trust: float = requests / (requests + _PROVEN) * (1 - size / max(1.0, against))
            lead: float = (
                trust * self.rival.unspent() * self.rival.pressure(against) * singles[2 * row + RISK]
            )
            value = max(value, singles[2 * row + VALUE] + lead)
        return value * (1 + _WASTE * max(0.0, size - needed) / self._host.capacity)

    def _lowest(self, now: float) -> Int:
        """The least valuable object whose value still holds, or the least of very many that were reviewed."""
        ints: RowInt32s = self._rows.ints
        least: Int = 0
        reviews: Int = 0
        while reviews < _MOST_REVIEWS:
            reviews += 1
            row: Int = self.ranking.lowest()
            if not row:
                return 0
            if ints[2 * row + STATE] & CHANGED or self._appraiser.is_due(row):
                self.review(row, now)
            elif self.rerank(row) <= 0:
                return row
            if not least or self.ranking.step(row) < self.ranking.step(least):
                least = row
        return least

    def _put_back(self, lifted: list[Item]) -> None:
        place: Int = len(lifted)
        while place:
            place -= 1
            item: Item = lifted[place]
            self.ranking.place(item.row, self.ranking.step(item.row))

    def _lru_holds(self, row: Int) -> bool:
        doubles: RowDoubles = self._rows.doubles
        singles: RowSingles = self._rows.singles
        requested_at: float = doubles[row + UPDATED_AT] - singles[2 * row + IDLE]
        return requested_at >= self.rival.horizon

    def _item(self, row: Int) -> Item:
        item: Item | None = self._host.get(self._rows.key(row))
        assert item is not None
        return item
