"""Tells the policy of the hits that were answered without a task, many at a time."""

import functools
from collections.abc import Callable, Iterable

from edged import clock
from edged.cache.engine import Engine
from policies import Item, Source


def report(engine: Engine, items: Iterable[Item]) -> None:
    now, stats, shadow = clock.now(), engine.stats, engine.shadow
    sample, fetched = shadow.sample, Source.FETCHED
    on_hit: Callable[[Item, float], None] = engine.cache.policy.on_hit
    if engine.objects.former:
        on_hit = functools.partial(_on_hit_unless_waiting, engine)
    sample.tidy()
    mask, small, find, touch = sample.mask, sample.small, sample.ghosts.get, sample.ghosts.move_to_end
    count = size = others = misses = miss_bytes = 0
    for item in items:
        entry = item.value
        if entry is None:
            continue
        on_hit(item, now)
        entry.hits += 1
        count += 1
        size += entry.size
        if entry.source is not fetched:
            stats.hit_sources[entry.source] += 1
            others += 1
        key = item.key
        if key & mask and item.size <= small:
            continue
        ghost = find(key)
        if ghost is not None and ghost.expires > now and ghost.mask == mask:
            touch(key)
        else:
            weight = shadow.hit(item, now)
            misses += weight
            miss_bytes += weight * entry.size
    stats.hit_sources[fetched] += count - others
    stats.shadowed(count, size, misses, miss_bytes)
    engine.on_activity()


def _on_hit_unless_waiting(engine: Engine, item: Item, now: float) -> None:
    if not engine.objects.is_waiting(item.key):
        engine.cache.policy.on_hit(item, now)
