"""The tables beside the cache."""

import gc
import tracemalloc
import weakref
from random import Random

import pytest

from edged.cache.entry import Replica, Traits
from edged.cache.index import Index
from edged.cache.record import Record
from edged.http.freshness import Freshness
from edged.http.purges import Purge
from edged.http.vary import Variant
from edged_compiled import COMPILED
from policies.table import ItemTable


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
            held[record.key] = index.entry(record, record.key, 0, record.resource)
            index.add(held[record.key])
            assert record.key in index.covered(Purge("url", url[5:]))
        assert set(index.tagged(b"x")) == {key for key, entry in held.items() if b"x" in entry.tags}
    for entry in held.values():
        index.remove(entry)
    assert len(index) == 0


def test_an_entry_knows_its_url_while_its_leaf_splits_and_joins_and_after_it_has_left():
    chance, index, held = Random(2), Index(), {}
    paths = [b"", b"a/", b"a/b/", b"%61/", b"\xff", b"x" * 240, b"y" * 66_000]
    for step in range(3000):
        if held and chance.random() < (0.1 if step < 1500 else 0.9):
            entry = held.pop(url := chance.choice(list(held)))
            index.remove(entry)
            assert entry.url == url
        else:
            path = chance.choices(paths, [40] * 6 + [1])[0]
            url = b"http://%b/%b%b%d" % (chance.choice([b"a", b"b"]), path, b"z" * (step % 20), step)
            record = Record(url, b"origin", 200, b"", Freshness(1), 0, 0, 0)
            held[url] = index.entry(record, record.key, 0, record.key)
            index.add(held[url])
        if step % 300 == 0:
            assert [entry.url for entry in held.values()] == list(held)
            purge = Purge("prefix", b"//a/a/")
            assert set(index.covered(purge)) == {
                each.key for url, each in held.items() if purge.matches(url, ())
            }


@pytest.mark.skipif(not COMPILED, reason="only compiled classes are packed")
def test_a_million_small_objects_would_take_under_210_mib():
    records = [
        Record(b"http://example.org/images/%d.png" % n, b"o", 200, b"", Freshness(1), 0, 0, 0)
        for n in range(15_600)
    ]
    index, table = Index(), ItemTable()
    tracemalloc.start()
    try:
        for record in records:
            table.put(entry := index.entry(record, record.key, 500, record.key))
            index.add(entry)
        used = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert not gc.is_tracked(entry) and not gc.is_tracked(entry.home)
    assert used / len(records) * 1e6 < 210 * 2**20


def test_a_weak_reference_to_a_replica_ends_with_it():
    ended = []
    reference = weakref.ref(Replica(1, 1, b"http://a/", 1, 1, Traits(b"", 0.0)), ended.append)
    assert ended == [reference]
