"""Seeded damage to bytes and to plain data, and traffic that gives a policy something to save."""

import math
from random import Random

from policies import Item, Objective, Source, registry
from policies.cache import Cache

_STRANGE = (
    None,
    True,
    -1,
    0,
    2**63,
    2**64 - 1,
    -(2**63),
    math.nan,
    math.inf,
    -1e300,
    b"",
    b"\xff",
    "",
    [],
    {},
)


def damaged(data, random):
    """Never the same bytes."""
    while True:
        at, length = random.randrange(len(data)), random.choice((1, 1, 2, 8, 40))
        before, after = data[:at], data[at + length :]
        changed = random.choice(
            (
                before + bytes([data[at] ^ 1 << random.randrange(8)]) + data[at + 1 :],
                before + random.randbytes(length) + after,
                before + bytes(length) + after,
                before + after,
                before + data[at : at + length] + data[at:],
                before,
            )
        )
        if changed != data:
            return changed


def with_a_strange_value(value, random):
    """A copy of nested lists and dictionaries in which one value is replaced."""
    if not value or not isinstance(value, list | dict):
        return random.choice(_STRANGE)
    copy = value.copy()
    place = random.choice(list(value) if isinstance(value, dict) else range(len(value)))
    copy[place] = with_a_strange_value(value[place], random)
    return copy


def new_cache(name):
    return Cache(20_000, registry.factory(name), objective=Objective.REQUESTS, random=Random(0), node="a")


def exercise(cache, requests, ending_at):
    """Ten requests a second for 100 objects, which change now and then."""
    random, policy = Random(0), cache.policy
    keys = [random.getrandbits(63) for _ in range(100)]
    for number in range(requests):
        now, key = ending_at - (requests - number) / 10, keys[int(100 * random.random() ** 3)]
        item = cache.request(key, now)
        if item is None or now >= item.fresh_until:
            version = int(now / (20 + key % 100))
            cache.offer(
                Item(key, 500 + key % 1000, Source.FETCHED, now, now + 10, now + 60, True, version), now
            )
        if now >= cache.wake_at:
            cache.advance(now)
            if cache.take_plan(now):
                for part in policy.solve(list(policy.snapshot(now))):
                    policy.adopt(part, now)
        assert cache.used <= cache.capacity
