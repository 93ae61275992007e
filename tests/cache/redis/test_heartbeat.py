"""A quiet link saves most of its heartbeats, and must not find an outage later for that."""

import asyncio

import pytest

from edged.cache.redis import link as links
from edged.cache.redis.link import RedisLink, Unavailable
from edged.cache.redis.pipeline import Replies
from edged.cache.redis.topology import Topology
from edged.stats import Stats
from tests.support import wait_until


@pytest.fixture
def server(start_redis):
    return start_redis()


@pytest.fixture
async def link(server, monkeypatch):
    """It has had its first beat, and only an urgent one can follow."""
    for name in ("_MOST_BEATS_SAVED", "_CHECK_SECONDS", "_CALL_SECONDS"):
        monkeypatch.setattr(links, name, 1_000_000)
    link = RedisLink(Topology(server.url), 2, Stats())
    await link.start()
    await asyncio.to_thread(wait_until, lambda: link._pipeline.records)
    yield link
    await link.close()


async def test_a_server_that_dies_is_noticed_with_no_call(server, link):
    assert link.up
    server.kill()
    await asyncio.to_thread(wait_until, lambda: not link.up)


async def test_a_call_or_a_read_that_waits_for_a_frozen_server_is_given_up(server, link):
    server.freeze()
    assert link.get_now([b"key"], replies := Replies())
    with pytest.raises(Unavailable):
        await link.get_many([b"key"])
    assert isinstance(replies.failure, Unavailable)
    server.thaw()
