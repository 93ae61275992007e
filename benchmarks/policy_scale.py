"""Measure a policy with a million cached objects: memory, the cost of a hit, and the longest pauses.

    python benchmarks/policy_scale.py [--policy hazard] [--objects 1000000]

It drives `Cache` as the daemon does, with hashed keys and lifetimes. Pauses are in the thread's CPU time,
so other processes do not count. Exits 1 if one passes 20 ms.
"""

import argparse
import gc
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from random import Random
from typing import Any

import msgspec

from policies import Item, registry
from policies.cache import Cache

LONGEST_PAUSE = 0.020
SIZE = 1024
START = 1.7e9


def key_of(number: int) -> int:
    return (number * 0x9E3779B97F4A7C15 >> 7) % 2**63


def request(cache: Cache, number: int, now: float) -> None:
    key = key_of(number)
    if cache.request(key, now) is None:
        cache.offer(Item(key, SIZE, fetched_at=now, expires=now + 86400), now)


def hit_seconds(policy: str) -> float:
    """The quickest of several passes over a thousand cached objects."""
    cache = Cache(1 << 28, registry.factory(policy))
    for number in range(1000):
        request(cache, number, START)
    items, on_hit, passes = list(cache) * 5, cache.policy.on_hit, []
    for _ in range(100):
        started = time.thread_time()
        for item in items:
            on_hit(item, START)
        passes.append(time.thread_time() - started)
    return min(passes) / len(items)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure a policy with many cached objects.")
    parser.add_argument("--policy", default="hazard", choices=registry.names())
    parser.add_argument("--objects", type=int, default=1_000_000)
    arguments = parser.parse_args()
    objects, factory = arguments.objects, registry.factory(arguments.policy)
    for name in dict.fromkeys((arguments.policy, "lru")):
        print(f"a hit costs {name} {1e6 * hit_seconds(name):.2f} µs")
    pauses: dict[str, float] = defaultdict(float)

    def timed(phase: str, function: Callable[..., Any], *values: Any) -> Any:
        started = time.thread_time()
        result = function(*values)
        pauses[phase] = max(pauses[phase], time.thread_time() - started)
        return result

    gc.freeze()  # As the daemon does once it has started.
    before, random = peak_bytes(), Random(0)
    cache = Cache(objects * SIZE, factory)
    for number in range(objects * 3 // 2):
        now = START + number / 1000
        phase = "fill" if number < objects else "evict"
        timed(phase, request, cache, number, now)
        if number % 4 == 0:
            timed(phase, request, cache, int(number * random.random() ** 3), now)
    timed("garbage collection", gc.collect)
    print(f"{len(cache):,} objects take {(peak_bytes() - before) / 1e6:.0f} MB", dict(cache.policy.summary()))

    parts, restarted = iter(cache.policy.save()), Cache(objects * SIZE, factory).policy
    while (part := timed("save", next, parts, None)) is not None:
        decoded = msgspec.msgpack.decode(msgspec.msgpack.encode(part))
        timed("restore", restarted.restore, decoded, restarted.state_version, now)
    for phase, pause in pauses.items():
        print(f"longest pause, {phase}: {1000 * pause:.1f} ms")
    return max(pauses.values()) > LONGEST_PAUSE


if __name__ == "__main__":
    sys.exit(main())
