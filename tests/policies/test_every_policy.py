"""Seeded properties that hold for every registered policy, whatever the order of events."""

import math
from random import Random

import msgspec
import pytest

from policies import Item, Objective, Removal, Source, registry
from policies.cache import Cache
from tests.policies.restoring import restored_copy


def plain(value):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(value))


def catch_up(caches, cache, now):
    policy = cache.policy
    cache.advance(now)
    if cache.take_plan(now):
        for part in policy.solve(list(policy.snapshot(now))):
            policy.adopt(part, now)
    messages, cache.outbox = cache.outbox, []
    for peer in caches:
        for message in messages if peer is not cache else ():
            peer.policy.on_message(cache.node, plain(message), now)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", registry.names())
def test_occupancy_never_passes_capacity(name, seed):
    chance, now = Random(seed), 1.8e9
    capacity, objective = chance.choice([50, 5000, 10**6]), chance.choice(list(Objective))
    keys = [chance.getrandbits(63) for _ in range(200)]
    sizes = {key: max(1, int(capacity * chance.random() ** 6 * 1.2)) for key in keys}

    def new_cache(node):
        return Cache(capacity, registry.factory(name), objective=objective, random=Random(seed), node=node)

    def copy(key, source):
        if chance.random() < 0.02:
            sizes[key] = chance.randint(1, capacity)
        expires = now + chance.choice([0, 0.5, 30, math.inf])
        limit = expires + chance.choice([0, 100])
        return Item(key, sizes[key], source, now, expires, limit, chance.random() < 0.5, chance.randrange(3))

    caches = [new_cache("a"), new_cache("b")]
    for _ in range(2500):
        now += chance.choice([0, 0.001, 0.1, 0.1, 5])
        cache, key, event = (
            chance.choice(caches),
            keys[int(len(keys) * chance.random() ** 3)],
            chance.random(),
        )
        if event < 0.7:
            item = cache.request(key, now)
            if item is None or now >= item.fresh_until:
                cache.offer(copy(key, chance.choice([Source.FETCHED, Source.FETCHED, Source.PEER])), now)
        elif event < 0.85:
            if cache.overhear(item := copy(key, Source.OVERHEARD), now) and chance.random() < 0.9:
                cache.offer(item, now, admitted=True)
        elif event < 0.9:
            cache.offer(copy(key, Source.PREFETCHED), now)
        elif event < 0.97:
            cache.remove(key, chance.choice([Removal.PURGED, Removal.LOST, Removal.EXPIRED]), now)
        elif event < 0.98:
            cache.set_peers(tuple(c.node for c in caches if c is not cache and chance.random() < 0.8), now)
        elif event < 0.998:
            msgspec.json.encode([dict(cache.policy.explain(key, now)), dict(cache.policy.summary())])
            assert cache.policy.summary().keys() <= cache.policy.metrics.keys()
        else:
            old, cache = cache, new_cache(cache.node)
            caches[caches.index(old)] = cache
            for part in old.policy.save():
                cache.policy.restore(plain(part), old.policy.state_version, now)
            for item in old:
                restored = restored_copy(item)
                assert cache.offer(restored, now, admitted=True) == []
        if now >= cache.wake_at:
            catch_up(caches, cache, now)
        assert cache.used == sum(item.size for item in cache) <= capacity
        assert all(item.fresh_until <= item.limit for item in cache)
