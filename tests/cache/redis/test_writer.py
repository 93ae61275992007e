"""A process's writes and deletions, against a real Redis."""

import asyncio

import pytest

from edged import clock
from edged.cache.record import Record
from edged.cache.redis.layout import KeyLayout
from edged.cache.redis.link import RedisLink
from edged.cache.redis.topology import Topology
from edged.cache.redis.writer import RedisWriter, StoreWatcher
from edged.cache.stored import StoredResponse
from edged.http.freshness import Freshness
from edged.stats import Stats

LAYOUT = KeyLayout("node")


@pytest.fixture
def server(start_redis):
    return start_redis()


@pytest.fixture
async def writer(server):
    """With one write queued, for key 1."""
    link, now = RedisLink(Topology(server.url), 30, Stats()), clock.now()
    await link.start()
    writer = RedisWriter(link, LAYOUT, Stats(), StoreWatcher())
    record = Record(b"http://a/", b"", 200, b"HTTP/1.1 200 OK\r\n", Freshness(60), now, now, now + 60)
    writer.put(1, StoredResponse(record, b"", 0), None)
    yield writer
    await writer.close(1)
    await link.close()


async def test_a_write_that_never_left_does_not_delete_what_another_worker_stores_next(server, writer):
    writer.withdraw(1)
    server.client.set(LAYOUT.record(1), b"newer")
    await writer.flushed(30)
    assert server.client.get(LAYOUT.record(1)) == b"newer"


async def test_a_write_that_is_on_its_way_is_undone(server, writer):
    server.client.config_resetstat()
    server.client.client_pause(30_000, all=False)
    while not server.client.info("clients")["blocked_clients"]:
        await asyncio.sleep(0.005)
    writer.withdraw(1)
    server.client.client_unpause()
    await writer.flushed(30)
    assert server.client.info("commandstats")["cmdstat_set"]["calls"] == 1
    assert not server.client.exists(LAYOUT.record(1))


async def test_deletions_leave_in_batches_that_outrun_a_purge(server, writer):
    server.client.mset({LAYOUT.record(key): b"purged" for key in range(2, 5002)})
    server.client.config_resetstat()
    for key in range(2, 5002):
        writer.delete(key)
    await writer.flushed(30)
    assert server.client.keys() == [LAYOUT.record(1)]
    assert server.client.info("commandstats")["cmdstat_unlink"]["calls"] == 5
