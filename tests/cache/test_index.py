"""The tables beside the cache."""

from random import Random

from edged.cache.index import Index
from edged.cache.record import Record
from edged.http.freshness import Freshness
from edged.http.purges import Purge
from edged.http.vary import Variant
from policies import Item


def test_no_row_outlives_its_entries():
    chance, index, held = Random(1), Index(), {}
    for _ in range(2000):
        url = b"http://%b/%d" % (chance.choice([b"a", b"b:81"]), chance.randrange(5))
        record = Record(url, b"origin", 200, b"", Freshness(1), 0, 0, 0, part=chance.choice([-1, -1, 0, 1]))
        record.variant = chance.choice([None, Variant((b"x",), (b"1",)), Variant((b"x",), (None,))])
        record.tags = tuple(chance.sample([b"x", b"y", b"z"], chance.randrange(3)))
        if record.key in held:
            index.remove(held.pop(record.key))
        else:
            held[record.key] = index.entry(Item(record.key, 0), record, record.resource)
            index.add(held[record.key])
            assert record.key in index.covered(Purge("url", url[5:]))
        assert set(index.tagged(b"x")) == {key for key, entry in held.items() if b"x" in entry.tags}
    for entry in held.values():
        index.remove(entry)
    assert len(index) == 0
