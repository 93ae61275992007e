"""A reload that replaces the policy, stepped by hand in a whole node on real Redis."""

import asyncio
import contextlib
from random import Random

import pytest

from edged import clock
from edged.cache.entry import entry_of
from edged.cache.policy.handover import cache_for, hand_over, reconfigure
from edged.cache.stored import StoredResponse
from edged.daemon import runtime
from edged.daemon.node import Node
from edged.http.purges import Purge
from edged.listener_settings import ListenerSettings
from edged.net.sockets import bind_all
from edged.settings import Settings
from policies import Source, registry
from policies.classic.lru import Lru
from tests.support.records import record_for

SIZE, OBJECTS = 100, 3000


@pytest.fixture
async def node(tmp_path, origin, start_redis, monkeypatch):
    monkeypatch.setattr(runtime, "settle", lambda: None)
    settings = Settings(
        origin=origin.url, redis=start_redis().url, data_dir=tmp_path / "a", capacity=SIZE * OBJECTS
    )
    async with contextlib.AsyncExitStack() as stack:
        bound = stack.enter_context(bind_all([ListenerSettings(address="127.0.0.1:0")]))
        node = await Node.open(settings, bound, stack)
        stack.push_async_callback(node.drain)
        for number in range(OBJECTS):
            fetch(node.engine, number)
        assert len(node.engine.objects) == OBJECTS
        yield node


def fetch(engine, number, size=SIZE):
    body = bytes(size)
    record = record_for(engine, b"%d" % number, body, tag=b"t%d" % (number % 10))
    engine.requested(record.key, record, size)
    engine.keep(StoredResponse(record, body, size), Source.FETCHED, False)
    return record.key


def changed(node, **change):
    return node.settings.model_copy(update=change)


def begin(node, **change):
    engine, settings = node.engine, changed(node, **change)
    reconfigure(engine, settings, cache_for(engine, settings))
    return engine


def assert_in_step(engine):
    items = [entry.item for entry in engine.objects]
    keys = {item.key for item in items}
    assert len(keys) == len(items) == len(engine.objects)
    assert sum(item.size for item in items) == engine.objects.used
    assert {key for digit in range(10) for key in engine.index.tagged(b"t%d" % digit)} == keys
    assert all(entry_of(entry.item) is entry and not entry.removed for entry in engine.objects)
    assert all(engine.objects.entry(hot.entry.key) is hot.entry for hot in engine.store.hot.responses())


@pytest.mark.parametrize("policy", registry.names())
async def test_traffic_goes_on_while_the_objects_change_hands(node, policy):
    capacity = SIZE * OBJECTS * 2 // 3
    engine, random, used = begin(node, policy=policy, capacity=capacity), Random(1), SIZE * OBJECTS
    earlier = list(engine.objects)
    while hand_over(engine):
        engine.hit(random.choice(earlier), SIZE, clock.now())
        if random.random() < 0.3:
            fetch(engine, random.randrange(2 * OBJECTS), random.choice([SIZE, 2 * SIZE]))
        assert engine.objects.used <= max(capacity, used)
        used = engine.objects.used
    assert_in_step(engine)
    assert 0.9 * capacity < engine.cache.used == engine.objects.used <= capacity


async def test_a_waiting_object_is_served_renewed_and_purged(node):
    engine = begin(node, policy="lru")
    for _ in range(OBJECTS // 2):
        hand_over(engine)
    item = next(entry.item for entry in engine.objects if engine.objects.is_waiting(entry.key))
    assert engine.find(item.key) == [entry_of(item)]
    assert await (await engine.store.load(entry_of(item))).whole() == bytes(SIZE)
    assert fetch(engine, int(entry_of(item).url.rpartition(b"/")[2])) == item.key
    assert engine.cache.get(item.key).fetched_at > item.fetched_at
    assert await node.purger.purge(Purge("tag", b"t3")) == OBJECTS // 10
    while hand_over(engine):
        pass
    assert len(engine.cache) == OBJECTS - OBJECTS // 10
    assert_in_step(engine)


async def test_a_sweep_that_began_before_misses_nothing(node):
    sweep = iter(node.engine.objects)
    seen = [next(sweep).key]
    for policy in ("lru", "gdsf"):
        engine = begin(node, policy=policy)
        for _ in range(OBJECTS // 3):
            hand_over(engine), hand_over(engine)
            seen.append(next(sweep).key)
    seen += [item.key for item in sweep]
    assert len(seen) == len(set(seen)) == OBJECTS


async def test_a_reload_shares_the_event_loop_and_keeps_what_was_learned(node, monkeypatch):
    engine, sizes = node.engine, set()
    steps = engine.cache.policy.summary()["learning_steps_total"]
    monkeypatch.setattr("edged.tasks.Pacer.due", lambda _: True)
    reload = asyncio.create_task(node.reload(lambda: changed(node, capacity=2 * SIZE * OBJECTS)))
    while not reload.done():
        await asyncio.sleep(0)
        sizes.add(len(engine.cache))
        assert len(engine.objects) == OBJECTS
    assert sizes == set(range(OBJECTS + 1))
    assert engine.cache.policy.summary()["learning_steps_total"] == steps > 0
    assert node.stats.events["reloads"] == 1


async def test_a_policy_that_fails_costs_one_object_and_can_be_replaced(node, monkeypatch, caplog):
    monkeypatch.setattr(Lru, "victims", lambda *_: 1 / 0)
    await node.reload(lambda: changed(node, policy="lru", capacity=SIZE * 10))
    assert "the new policy failed" in caplog.text and node.stats.events["reload_failures"] == 1
    assert len(node.engine.objects) == OBJECTS - 1
    await node.reload(lambda: changed(node, policy="gdsf", capacity=SIZE * OBJECTS))
    assert len(node.engine.cache) == OBJECTS - 1
    assert_in_step(node.engine)
