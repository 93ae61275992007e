"""Gives the engine new settings, and its stored objects to a new policy object, while it serves."""

import secrets
from random import Random

from edged import clock
from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry, entry_of
from edged.cache.policy.what_if import WhatIf
from edged.errors import UserError
from edged.http.routes import Router
from edged.settings import Settings
from policies import Item, Removal, Source, registry
from policies.cache import Cache
from policies.disk import DISK_POLICIES

_OF_THE_POLICY = ("policy", "options", "objective", "capacity", "what_if", "shadow_policies")


def new_cache(settings: Settings, node: str) -> Cache:
    for name in settings.shadow_policies:
        registry.load(name)
    policy = registry.factory(settings.policy, settings.options)
    try:
        return Cache(
            settings.capacity,
            policy,
            objective=settings.objective,
            random=Random(),
            node=node,
            salt=secrets.randbits(32),
        )
    except ValueError as error:
        raise UserError(f"policy {settings.policy}: {error}") from None


def new_disk_cache(settings: Settings, node: str) -> Cache | None:
    if not settings.disk_capacity:
        return None
    other = {} if settings.policy in DISK_POLICIES else {"policy": registry.DEFAULT, "options": {}}
    return new_cache(settings.model_copy(update={"capacity": settings.disk_capacity} | other), node)


def cache_for(engine: Engine, settings: Settings) -> Cache | None:
    """An empty cache, if these settings need a new policy object."""
    same = all(getattr(engine.settings, name) == getattr(settings, name) for name in _OF_THE_POLICY)
    return None if same else new_cache(settings, engine.cache.node)


def reconfigure(engine: Engine, settings: Settings, cache: Cache | None) -> None:
    """`cache` is from `cache_for`. The objects stored now wait for `hand_over`."""
    engine.settings, engine.router = settings, Router(settings)
    if settings.workers == 1:
        engine.store.hot.capacity = settings.hot_tier
        engine.store.hot.make_room(0)
    engine.shadow.sample.capacity = settings.capacity
    if cache is not None:
        cache.reliability = engine.cache.reliability
        cache.set_peers(engine.cache.peers, clock.now())
        engine.cache = cache
        engine.objects.replace_cache(cache)
        engine.what_if = WhatIf(settings, engine.stats)


def hand_over(engine: Engine) -> bool:
    """Give the new policy one of the objects that wait for it. False if none is left."""
    if (item := engine.objects.take_next()) is None:
        return False
    engine.what_if.restored(entry_of(item), clock.now())
    offer_again(engine, item, engine.cache)
    return True


def offer_again(engine: Engine, item: Item, cache: Cache) -> bool:
    """Whether the policy takes a stored object that is with no policy. If not, it is deleted."""
    source, item.source = item.source, Source.RESTORED
    evicted = None
    try:
        evicted = cache.offer(item, clock.now(), admitted=True)
    finally:
        item.source = source  # Hits are counted by it.
        for victim in [item] if evicted is None else evicted:
            engine.forget(victim, Removal.CAPACITY)
    return evicted is not None


def recheck(engine: Engine, entry: IndexEntry) -> None:
    """Apply the present route's limit on staleness to an entry stored under earlier settings."""
    item = entry.item
    item.limit = min(item.limit, item.expires + engine.max_stale(entry.url))
    item.fresh_until = min(item.fresh_until, item.limit)
    engine.changed(entry)
