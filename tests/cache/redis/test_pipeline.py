"""Batches of commands to one real server."""

import asyncio

import pytest
from redis.asyncio import ConnectionPool
from redis.exceptions import ResponseError

from edged.cache.redis.pipeline import Pipeline


@pytest.fixture
def server(start_redis):
    return start_redis()


@pytest.fixture
async def pipeline(server):
    pool = ConnectionPool(host="127.0.0.1", port=server.port, protocol=2, max_connections=1)
    yield Pipeline(pool)
    await pool.aclose()


async def test_each_command_gets_its_own_reply_whatever_the_others_are(pipeline):
    large = bytes(range(256)) * 4096
    commands = [
        ("SET", "a", large),
        ("INCR", "a"),
        ("GET", "a"),
        ("EXISTS", "b"),
        ("GET", "b"),
        ("MGET", "b"),
    ]
    replies = await pipeline.execute(commands * 3)
    assert all(isinstance(reply, ResponseError) for reply in replies[1::6])
    del replies[1::6]
    assert replies == [b"OK", large, 0, None, [None]] * 3


async def test_a_batch_that_is_given_up_leaves_no_reply_for_the_next(pipeline):
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.05):
            await pipeline.execute([("ECHO", "first"), ("BLPOP", "never", 0)])
    assert await pipeline.execute([("ECHO", "second")]) == [b"second"]


async def test_a_connection_that_the_server_closed_while_idle_is_opened_again(pipeline, server):
    (identity,) = await pipeline.execute([("CLIENT", "ID")])
    await asyncio.to_thread(server.client.client_kill_filter, _id=identity)
    await asyncio.to_thread(server.client.ping)
    assert await pipeline.execute([("PING",)]) == [b"PONG"]
