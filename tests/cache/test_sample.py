"""The shadow LRU once it samples, against an exact LRU."""

from collections import OrderedDict
from random import Random

import pytest

from edged.cache.policy.sample import MOST_SLOTS
from edged.cache.policy.shadow import ShadowLru, Visit
from edged.cache.record import Record
from edged.http.freshness import Freshness
from edged.http.purges import Purge

CAPACITY = 60_000 * 500
HIT = Visit(fetching=False)


def ask(shadow, key, size, padding=b""):
    record = Record(b"http://a/%d%b" % (key, padding), b"", 200, b"", Freshness(1e9), 0.0, 0.0, 0.0)
    return shadow.request(key, record, size, 1.0, HIT)


class Pair:
    def __init__(self):
        self.shadow, self._exact, self._used = ShadowLru(CAPACITY), OrderedDict(), 0

    def error(self, requests):
        """Of the shadow's hit ratio."""
        exact, excess = self._exact, 0
        for key, size in requests:
            excess += ask(self.shadow, key, size) - (key not in exact)
            self._used += size - exact.pop(key, 0)
            exact[key] = size
            while self._used > CAPACITY:
                self._used -= exact.popitem(last=False)[1]
        return abs(excess) / len(requests)


def pages(count, chance):
    keys = [chance.getrandbits(63) for _ in range(300_000)]
    drawn = (keys[int(len(keys) * chance.random() ** 4)] for _ in range(count))
    return [(key, 1 + (key >> 20) % 1000) for key in drawn]


def test_the_estimate_is_within_a_point_whatever_the_sizes():
    chance, pair = Random(1), Pair()
    requests = pages(300_000, chance)
    assert pair.error(requests[:200_000]) < 0.01
    assert pair.shadow.sample.mask >= 3

    download = (1 << 40, CAPACITY // 4)
    assert pair.error([download if chance.random() < 0.002 else each for each in requests[200_000:]]) < 0.01

    videos = [(chance.getrandbits(63), CAPACITY // 12) for _ in range(40)]
    assert pair.error(chance.choices(videos, k=5000)) < 0.01
    assert pair.shadow.sample.mask == 0


def test_objects_that_join_the_sample_are_not_taken_for_misses():
    chance, shadow = Random(1), ShadowLru(CAPACITY)
    keys = [chance.getrandbits(63) for _ in range(20_000)]
    for number, key in enumerate(keys):
        ask(shadow, key, 100, b"/kept" if number < 3000 else b"")
    assert shadow.sample.mask == 1
    for key in keys[3000:]:
        list(shadow.purge(Purge("url", b"/%d" % key), 2.0))
    assert shadow.sample.mask == 0
    assert sum(ask(shadow, key, 100, b"/kept") for key in keys[:3000]) < 300
    list(shadow.purge(Purge("all"), 2.0))
    assert (len(shadow.sample.ghosts), len(shadow.sample.index), shadow.sample.slots) == (0, 0, 0)


def test_no_request_does_much_work():
    chance, shadow = Random(1), ShadowLru(CAPACITY)
    ghosts = shadow.sample.ghosts
    for size in [100] * 20_000 + [CAPACITY] + [100] * 100:
        before = len(ghosts)
        ask(shadow, chance.getrandbits(63), size)
        assert before - 300 < len(ghosts) < 1.1 * MOST_SLOTS
    assert len(ghosts) <= 100


@pytest.mark.parametrize("size", [8000, 1 << 20])
def test_long_urls_take_no_more_memory(size):
    chance, shadow = Random(1), ShadowLru(8 << 30)
    for _ in range(8000):
        ask(shadow, chance.getrandbits(63), size, b"x" * 7000)
    assert sum(len(ghost.url) for ghost in shadow.sample.ghosts.values()) < 1.1 * MOST_SLOTS * 1024
