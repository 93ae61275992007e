"""The rival LRU, against a plain one."""

from collections import OrderedDict
from random import Random

import pytest

from policies.hazard.rival import RivalLru
from policies.table import multiplier_for
from policies.worth import MOST_REMEMBERED, USUAL_WEIGHT


class PlainLru(OrderedDict):
    def __init__(self, capacity):
        self.room = capacity

    def request(self, key, size):
        """Whether it hit, and the keys that it evicted."""
        hit, evicted = key in self, []
        self.room += self.pop(key, 0) - size
        self[key] = size
        while self.room < 0:
            oldest, freed = self.popitem(last=False)
            self.room += freed
            evicted.append(oldest)
        return hit, evicted


def show(rival, key, size, row, clock):
    if rival.follows(key, size):
        rival.requested(key, size, row, clock, 1.0)
    return list(iter(rival.evict, 0))


@pytest.mark.parametrize("largest", [1, 300])
def test_it_is_exact_for_objects_that_are_not_sampled(largest):
    random, rival, lru = Random(0), RivalLru(1024, multiplier_for(0)), PlainLru(1024)
    keys = [random.getrandbits(63) for _ in range(1500 if largest == 1 else 20)]
    rows, seen, lead = {}, {}, 0
    for clock in range(1, 3000):
        key, size = random.choice(keys), random.randint(1, largest)
        hit, evicted = lru.request(key, size)
        released = show(rival, key, size, rows.get(key, 0), clock)
        assert released == [rows[each] for each in evicted if each in rows]
        seen[key], lead = clock, max(-4096, min(4096, lead + size * ((key in rows) - hit)))
        moved = random.choice(keys)
        if not rows.pop(moved, 0):
            rows[moved] = clock
        rival.moved(moved, rows.get(moved, 0))
        if clock % 20 == 0:
            assert {each for each in seen if seen[each] >= rival.horizon} == set(lru)
            assert rival.at_stake == sum(size for each, size in lru.items() if each not in rows)
            assert rival.squares == sum(size**2 for each, size in lru.items() if each not in rows)
            assert rival.lead == lead
    assert rival.horizon > 0


def test_a_sample_finds_how_far_back_lru_reaches():
    rival = RivalLru(5_000_000, multiplier_for(0))
    for key in range(1, 10_000):
        show(rival, key, 1000, 0, key)
    assert 10_000 - rival.horizon == pytest.approx(5000, rel=0.1)


def test_the_pressure_rises_with_size_and_falls_with_a_lead():
    rival = RivalLru(1000, multiplier_for(0))
    rival.slack = 100
    before = rival.pressure(200)
    assert before > 10 * rival.pressure(20)
    show(rival, 1, 500, 7, 1)
    assert rival.pressure(200) < before / 10


def test_the_margin_covers_one_large_stake_or_many_small_ones():
    rival = RivalLru(1000, multiplier_for(0))
    rival.slack, rival.lead = 40, 470
    assert rival.largest_stake(0) == 500
    assert rival.largest_stake(400**2) == 300
    assert rival.largest_stake(16 * 25**2) > 480
    rival.lead = -40
    assert rival.largest_stake(0) == 1


def test_bytes_weigh_as_usual_once_the_lead_is_as_large_as_is_remembered():
    rival = RivalLru(1000, multiplier_for(0))
    rival.slack = MOST_REMEMBERED * 1000
    assert rival.weight() > 1.5 * USUAL_WEIGHT
    rival.lead = MOST_REMEMBERED * 1000
    assert rival.weight() == USUAL_WEIGHT


def test_what_lru_holds_is_favoured_soon_after_it_starts_winning_however_long_it_was_losing():
    rival = RivalLru(1000, multiplier_for(0))
    for key in range(1, 20_000):
        show(rival, key, 1, 7, key)
    assert rival.favour == 1
    for clock in range(20_000, 20_250):
        show(rival, 19_999, 1, 0, clock)
    assert rival.favour > 20


def test_the_favour_fades_while_neither_side_scores():
    rival = RivalLru(1000, multiplier_for(0))
    for clock in range(1, 200):
        show(rival, 1, 1, 0, clock)
    assert rival.favour > 20
    for key in range(200, 6000):
        show(rival, key, 1, 0, key)
    assert rival.favour < 1.1
