"""The tables beside the cache, and the shadow LRU."""

from random import Random

from edged.engine.index import Index
from edged.engine.shadow import Shadow
from edged.rules.lifetime import Terms
from edged.rules.vary import Variant
from edged.store.record import Record
from policies import Item, Source
from policies.cache import Cache
from policies.classic.lru import Lru


def test_no_row_outlives_its_entries():
    chance, index, held = Random(1), Index(), {}
    for _ in range(2000):
        url = b"http://%b/%d" % (chance.choice([b"a", b"b:81"]), chance.randrange(5))
        record = Record(url, b"origin", 200, b"", Terms(1), 0, 0, 0, part=chance.choice([-1, -1, 0, 1]))
        record.variant = chance.choice([None, Variant((b"x",), (b"1",)), Variant((b"x",), (None,))])
        record.tags = tuple(chance.sample([b"x", b"y", b"z"], chance.randrange(3)))
        if record.key in held:
            index.remove(record.key, held.pop(record.key))
        else:
            held[record.key] = index.entry(record, record.resource, Source.FETCHED)
            index.add(record.key, held[record.key])
            assert record.key in index.candidates(url[5:])
        assert set(index.tagged(b"x")) == {key for key, entry in held.items() if b"x" in entry.tags}
    for key, entry in held.items():
        index.remove(key, entry)
    assert len(index) == 0


def test_a_sampled_shadow_is_within_a_point_of_real_lru():
    chance, capacity, requests = Random(1), 60_000 * 500, 400_000
    keys = [chance.getrandbits(63) for _ in range(300_000)]
    shadow, real, estimated, misses = Shadow(capacity), Cache(capacity, Lru), 0, 0
    for _ in range(requests):
        key = keys[int(len(keys) * chance.random() ** 4)]
        size = 1 + (key >> 20) % 1000
        estimated += shadow.request(key, size, 1e9, 1.0)
        if real.request(key, 1.0) is None:
            misses += 1
            real.offer(Item(key, size), 1.0)
    assert shadow.mask >= 3
    assert abs(estimated - misses) / requests < 0.01
