"""Tells the policy of the hits that were answered without a task, many at a time."""

from collections.abc import Iterable

from edged import clock
from edged.engine.engine import Engine
from policies import Item, Source


def report(engine: Engine, items: Iterable[Item]) -> None:
    now, stats, shadow = clock.now(), engine.stats, engine.shadow
    on_hit, mask, expiries = engine.cache.policy.on_hit, shadow.mask, shadow.expiries
    shadow_expiry, shadow_touch, fetched = expiries.get, expiries.move_to_end, Source.FETCHED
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
        if key & mask:
            continue
        if shadow_expiry(key, 0.0) > now:
            shadow_touch(key)
        else:
            weight = shadow.request(key, item.size, item.expires - item.fetched_at, now)
            misses += weight
            miss_bytes += weight * entry.size
    stats.hit_sources[fetched] += count - others
    stats.shadowed(count, size, misses, miss_bytes)
    engine.on_activity()
