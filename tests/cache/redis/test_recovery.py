"""Redis going back in time, and damage that outlasts a revalidation or a restart."""

import sys
from random import Random

import pytest

from edged.cache.record import CHUNK_SIZE, decode, encode
from edged.cache.redis.layout import KeyLayout
from tests.cache.redis.shelf import FROM_REDIS, Shelf
from tests.support import ranged, reply, wait_until

HURRIED = """
import runpy
from edged.cache import recovery
recovery._SWEEP_SECONDS, recovery._SETTLED_SECONDS = 0.05, 0.2
runpy.run_module("edged", run_name="__main__")
"""


def test_a_purge_leaves_the_journal_and_holds_even_against_an_old_backup(start, start_redis, origin, path):
    redis, shelf = start_redis(), Shelf(origin, path, count=3)
    node = start("--redis", redis.url, *FROM_REDIS, command=[sys.executable, "-c", HURRIED])
    shelf.stock(node)
    redis.client.save()
    purged, *kept = shelf.paths
    shelf.change([purged])
    assert node.purge(url=purged) == 1
    wait_until(lambda: purged.encode() not in (node.data_dir / "purges").read_bytes(), "the purge to settle")

    node.restart()
    node.wait_until_stored()
    assert shelf.hits(node, kept) == len(kept)

    node.kill()
    redis.kill()
    redis.start()
    assert len(redis.stored()) > len(shelf.paths)
    node.start()
    node.wait_until_stored()
    assert shelf.hits(node, [purged]) == 0
    assert "gone far back" in node.log


def test_chunks_whose_record_was_never_written_are_deleted_at_start(start, start_redis, origin, path):
    redis = start_redis()
    node = start("--redis", redis.url, *FROM_REDIS)
    Shelf(origin, path, count=1).stock(node)
    node.kill()
    record, *chunks = redis.stored()
    assert redis.client.delete(record) and len(chunks) == 3
    node.start()
    node.wait_until_stored()
    assert redis.stored() == []


def test_an_emptied_redis_gets_back_more_than_the_writer_can_queue(start, start_redis, origin, path):
    redis, body, count = start_redis(), bytes(1 << 20), 100
    origin.on(path, reply(body))
    node = start("--redis", redis.url, "--policy", "lru", "--hot-tier", "128MiB")
    for number in range(count):
        node.get(f"{path}?{number}")
    redis.kill()
    redis.start()
    wait_until(lambda: node.metric("edged_redis_outages_total"), "edged to notice")
    node.wait_until_stored()
    assert sum(key.endswith(b"}") for key in redis.stored()) == node.status()["objects"] == count


def test_a_damaged_chunk_is_dropped_while_an_older_download_goes_on(start, start_redis, origin, path):
    redis, body, fields = start_redis(), Random(0).randbytes(120 * CHUNK_SIZE), {"ETag": '"1"'}
    origin.on(path, ranged(body, fields), reply("", fields, 304), ranged(body, fields))
    node = start("--redis", redis.url, *FROM_REDIS)
    node.get(path)
    node.wait_until_stored()
    with node.connect() as slow:
        slow.ask(path)
        assert slow.head().hit
        assert node.get(path, {"Cache-Control": "no-cache", "Range": "bytes=0-9"}).body == body[:10]
        node.wait_until_stored()
        redis.client.setrange(next(key for key in redis.stored() if key.endswith(b":0")), 99, b"damage")
        assert node.get(path, {"Range": "bytes=0-999"}).body == body[:1000]
        assert node.status()["objects"] == 0


@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: b"rubbish" + data])
def test_the_embedded_server_starts_empty_from_a_damaged_snapshot(start, origin, path, damage):
    node, shelf = start(*FROM_REDIS), Shelf(origin, path, count=3)
    shelf.stock(node)
    assert node.stop() == 0
    snapshot = node.data_dir / "redis.rdb"
    snapshot.write_bytes(damaged := damage(snapshot.read_bytes()))
    node.start()
    assert shelf.hits(node) == 0
    assert (node.data_dir / "redis.unreadable").read_bytes() == damaged
    shelf.stock(node)


def test_a_load_of_many_pages_keeps_every_record_and_soft_purge(start, start_redis, origin, path):
    """Pages of short values are read in another way than the first."""
    redis, count = start_redis(), 2500
    node = start("--redis", redis.url, "--node", "one", "--policy", "lru")
    origin.on(path, reply("short"))
    node.get(path)
    node.wait_until_stored()
    node.stop()
    layout, values = KeyLayout("one"), {}
    record, body = decode(redis.client.get(*redis.stored()))
    url = record.url
    for number in range(count):
        record.url = b"%b?%d" % (url, number)
        values[layout.record(record.key)] = encode(record, body)
        if number % 100 == 0:
            values[layout.soft(record.key)] = b"%d %f" % (record.generation, record.fetched_at)
    redis.client.mset(values)
    node.start()
    node.wait_until_stored()
    assert node.status()["objects"] == count + 1
    fresh = [node.explain(f"{path}?{number}")["objects"][0]["fresh"] for number in range(0, count, 50)]
    assert fresh == [False, True] * (count // 100)
