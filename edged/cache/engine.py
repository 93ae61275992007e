"""Keeps the policy's cache, the index, the hot tier and Redis in step. Only the owner process has this.

The policy's cache is the truth. Everything that adds or removes an object comes through here, without
awaiting, so nothing else sees the four disagree. So does every event that the shadow LRU is fed.
"""

from __future__ import annotations

import asyncio
import functools
import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Final

from edged import clock
from edged.cache.entry import IndexEntry, entry_of, item_of, resource_of
from edged.cache.index import Index
from edged.cache.objects import Objects
from edged.cache.policy.absent import AbsentObjects
from edged.cache.policy.guard import PolicyGuard, unguarded
from edged.cache.policy.shadow import ShadowLru, Visit
from edged.cache.policy.signals import content_type
from edged.cache.policy.what_if import WhatIf
from edged.cache.purge.journal import PurgeJournal
from edged.cache.record import CHUNK_SIZE, Record, resource_key, variant_key
from edged.cache.redis.link import RedisLink
from edged.cache.redis.writer import StoreWatcher
from edged.cache.shared_tables import SharedTables
from edged.cache.store import Store
from edged.cache.stored import StoredResponse
from edged.cache.watcher import CacheWatcher
from edged.http.outcomes import Reason
from edged.http.purges import Purge
from edged.http.routes import Router
from edged.http.vary import Variant, overlap
from edged.settings import Settings
from edged.stats import Stats
from edged_compiled import Int
from policies import Item, Policy, Removal, Source
from policies.cache import Cache
from policies.disk import REFUSALS_NOTED, worth_writing
from policies.item import set_source, source_of
from policies.recent import Recent

MOST_VARIANTS: Final = 64
RECENT_SITES: Final = 16
_FREE_TAGS: Final = 8
_TAG_BYTES: Final = 200
"""A tag takes about this much memory in the index."""
_FETCHING = Visit()
_CAPACITY = Removal.CAPACITY
_REPLACED, _LOST = Removal.REPLACED, Removal.LOST
_FETCHED, _PREFETCHED, _RESTORED = Source.FETCHED, Source.PREFETCHED, Source.RESTORED
_REFUSED = Reason.POLICY


def charge(record: Record, size: Int) -> Int:
    """What an object counts against the capacity: its body, as in replay, or all else if that is more."""
    tags: Int = len(record.tags)
    return max(size, len(record.url) + len(record.head) + _TAG_BYTES * max(0, tags - _FREE_TAGS))


def _vary(variant: Variant | None) -> tuple[bytes, ...] | None:
    return None if variant is None else variant.names


def _count_hit(item: Item | None) -> IndexEntry | None:
    entry: IndexEntry | None = None if item is None else entry_of(item)
    if entry is not None:
        entry.hits += 1
    return entry


def _newest_first(entry: IndexEntry) -> int:
    return -entry.generation


class Engine(StoreWatcher):
    """Decides what the node stores, by asking the policy, and carries that out."""

    def __init__(
        self,
        settings: Settings,
        cache: Cache,
        disk: Cache | None,
        link: RedisLink,
        journal: PurgeJournal,
        tables: SharedTables,
        stats: Stats,
    ) -> None:
        self.settings = settings
        self.router = Router(settings)
        self.journal = journal
        self.tables = tables
        self.stats = stats
        # With workers, the owner serves no client, and only passes bodies on to Redis.
        hot_tier = settings.hot_tier if settings.workers == 1 else 0
        self.store = Store(link, cache.node, hot_tier, settings.disk_path(cache.node), stats, self)
        self.cache: Cache = cache
        self.disk: Cache | None = disk
        """A second policy object, with a budget of its own, decides which large bodies the disk keeps."""
        self.objects = Objects(cache, disk)
        self.index = Index()
        self.absent = AbsentObjects(self.index, tables)
        self.watchers: list[CacheWatcher] = []
        self.watched_until = math.inf
        """The watchers need not be told of what the policy wants done from this time on."""
        self.recent_sites: deque[bytes] = deque(maxlen=RECENT_SITES)
        """Where to look for the notes on a path, when its site has nothing stored."""
        self.loaded = False
        """The index has been rebuilt from Redis."""
        self.redis_refused = asyncio.Event()
        """Redis has refused a write for lack of memory."""
        self.shadow = ShadowLru(settings.capacity)
        self._disk_shadow = ShadowLru(max(1, settings.disk_capacity))
        self._refused_by_disk: Recent[bool] = Recent(REFUSALS_NOTED)
        self.what_if = WhatIf(settings, stats)
        self._policy: Policy | None = None
        self._unguarded: Policy = self.cache.policy

    # Questions.

    def find(self, resource: Int) -> list[IndexEntry]:
        """The resource's stored variants, newest first (RFC 9111 §4.1). The caller compares their URL."""
        entry: IndexEntry | None = self.objects.entry(resource)
        found: list[IndexEntry] = [self._entry(key) for key in self.index.variants(resource)]
        if entry is not None:
            found.append(entry)
        if len(found) > 1:
            found.sort(key=_newest_first)
        return found

    def slices(self, whole: int) -> list[IndexEntry]:
        return [self._entry(key) for key in self.index.pieces(whole)]

    # Requests.

    def hit(self, entry: IndexEntry, sent: Int, now: float, client: Int = 0) -> None:
        """A request was answered with a fresh response."""
        if entry.removed:
            self.stats.shadowed(sent, 0)
        elif entry.on_disk:
            self._tell_disk(entry.key, client)
            self.stats.shadowed(sent, self._disk_shadow.hit(entry, now))
        else:
            self.cache.client = client
            if not (self.objects.former and self.objects.is_waiting(entry.key)):
                self._tell_hit(item_of(entry), now)
            entry.hits += 1
            self.stats.shadowed(sent, self.shadow.hit(entry, now))
            self.what_if.hit(entry, now, client)
            self.policy_ran()
        self.stats.hit_sources[source_of(entry)] += 1

    def visit(self, key: int, record: Record, size: Int, visit: Visit) -> tuple[int, bool]:
        """Any other request. Returns the shadow LRU's misses for it, and whether that has any copy."""
        entry: IndexEntry | None = self._tell_policy(key, record, size, visit.client)
        if entry is not None and visit.served:
            self.stats.hit_sources[source_of(entry)] += 1
        shadow: ShadowLru = self._shadow(self._is_for_disk(key, size))
        return shadow.request(key, record, size, clock.now(), visit), shadow.has_copy(key)

    def requested(self, key: int, record: Record, size: Int, client: Int = 0) -> int:
        """A request whose response has just been fetched. Returns the shadow LRU's misses for it."""
        self._tell_policy(key, record, size, client)
        return self._shadow(self._is_for_disk(key, size)).request(key, record, size, clock.now(), _FETCHING)

    def saw_site(self, site: bytes) -> None:
        if site not in self.recent_sites:
            self.recent_sites.append(site)

    def policy_ran(self) -> None:
        """Call it after the policy's hooks, which may have set timers."""
        if self.cache.wake_at < self.watched_until:
            for watcher in self.watchers:
                watcher.policy_is_due()

    # Storing.

    def keep(self, response: StoredResponse, source: Source, admitted: bool) -> Reason | None:
        """Offer a whole response that this process holds."""
        record, store = response.record, self.store
        size: Int = charge(record, record.size)
        result = self.admit(record, size, source, admitted, response.in_memory(), store.can_hold(response))
        if not isinstance(result, IndexEntry):
            return result
        store.keep(result, response)
        return None

    def admit(
        self, record: Record, size: Int, source: Source, admitted: bool, in_memory: bool, holdable: bool
    ) -> IndexEntry | Reason:
        """Offer a response to the policy. Whoever has its body then gives that to `Store.keep`.

        A record that names chunks renews the entry that has them, or else needs its body `in_memory`.
        """
        now: float = clock.now()
        resource = resource_key(record.origin, record.url, record.part)
        key = variant_key(resource, record.variant)
        self._shadow(self._is_for_disk(key, size)).fetched(key, record, size, now)
        old: IndexEntry | None = self.objects.entry(key)
        renewal: bool = old is not None and old.traits.chunks == record.chunks != 0
        rival: IndexEntry | None = (
            old if old is not None else self._under_other_vary(resource, record.variant)
        )
        if rival is not None and item_of(rival).fetched_at > record.fetched_at:
            return Reason.SUPERSEDED
        if record.chunks and not renewal and not in_memory:
            return Reason.EVICTED
        if not holdable:
            return Reason.LOST
        record.generation = self.journal.next_generation()
        if not renewal:
            record.chunks = record.generation if record.size > CHUNK_SIZE else 0
        record.on_disk = (
            old.on_disk if old is not None and renewal else self.disk is not None and record.chunks != 0
        )
        if old is not None and old.on_disk != record.on_disk:
            self.remove(key, _REPLACED)
            old, admitted = None, True

        entry: IndexEntry = self.index.entry(record, key, size, resource)
        self._describe(entry, record, source, now)
        evicted = self._offer(entry, now, admitted)
        kept: Item | None = self.objects.get(entry.key)
        if kept is not None and kept is not entry:
            kept.value, entry.value, entry.renewal = entry, kept, True
        if old is not None:
            entry.hits = old.hits
            if item_of(old) is not kept:
                item_of(old).value = None
            self._release(old, None if kept is not None else _REPLACED, renewal and kept is not None)
        if kept is not None:
            self._enter(entry, evicted or [], old is None)
            self.tables.clear_note(resource)
            self._displace_siblings(entry)
        else:
            self.absent.add(entry, None, self.cache.policy.prefetches, now)
        self.policy_ran()
        return _REFUSED if kept is None else entry

    def item_for(self, record: Record, key: int, size: Int, source: Source) -> Item:
        item: Item = Item(key, size)
        self._describe(item, record, source, clock.now())
        return item

    def restore(self, record: Record, key: Int, now: float) -> IndexEntry | None:
        """Take an object that is in Redis already into the cache."""
        resource: Int = key if record.variant is None else record.resource
        entry: IndexEntry = self.index.entry(record, key, charge(record, record.size), resource)
        self._describe(entry, record, _RESTORED, now)
        evicted = self._offer(entry, now, True)
        if evicted is None:
            return None
        self._shadow(entry.on_disk).restored(entry, now)
        if not entry.on_disk:
            self.what_if.restored(entry, now)
        self._enter(entry, evicted, True)
        if entry.traits.variant is not None:
            for other in self.find(resource):
                if other is not entry and overlap(other.variant, entry.variant):
                    self._outrank(other if other.generation < entry.generation else entry)
        self.policy_ran()
        return entry

    def _describe(self, item: Item, record: Record, source: Source, now: float) -> None:
        freshness = record.freshness
        born: float = record.born
        lifetime: float = freshness.lifetime
        set_source(item, source)
        item.fetched_at = record.fetched_at
        item.fresh_until = item.expires = min(born, now) + lifetime
        item.limit = item.expires + (0.0 if freshness.never_stale else self.max_stale(record.url))
        item.revalidatable, item.version = freshness.revalidatable, record.digest
        item.content_type = content_type(record.head)
        item.fetch_seconds = now - item.fetched_at if source is _FETCHED or source is _PREFETCHED else 0.0

    # Removing.

    def remove(self, key: int, why: Removal) -> None:
        item = self.cache.remove(key, why, clock.now()) or self.objects.take(key)
        if item is None and self.disk is not None:
            item = self.disk.remove(key, why, clock.now())
        if item is not None:
            self.forget(item, why)

    def forget(self, item: Item, why: Removal) -> None:
        """Delete the content of an item that has left the policy's cache."""
        entry: IndexEntry = entry_of(item)
        item.value = None
        self._release(entry, why, False)
        self.stats.evictions[why] += 1
        self.absent.add(entry, why, self.cache.policy.prefetches, clock.now())
        if why is _REPLACED or why is _LOST:
            self._shadow(entry.on_disk).remove(entry.key)

    def expire(self, entry: IndexEntry, when: float) -> None:
        """A soft purge: the entry is stale from `when`, and no policy may extend it."""
        item: Item = item_of(entry)
        item.limit = item.expires = min(item.expires, when)
        item.fresh_until = min(item.fresh_until, when)
        entry.soft_purged = True
        self.store.writer.mark_soft(entry.key, entry.generation, item.expires, entry.keep_until)
        self._shadow(entry.on_disk).expire(entry.key, when)
        self.changed(entry)

    def purge_absent(self, purge: Purge, now: float) -> Iterator[None]:
        """Apply a purge to what is remembered of objects that are not stored. Yields after each."""
        return itertools.chain(
            self.shadow.purge(purge, now),
            self._disk_shadow.purge(purge, now),
            self.what_if.purge(purge),
            () if purge.soft else self.absent.recipes.purge(purge),
        )

    def lost(self, key: int, generation: int) -> None:
        entry: IndexEntry | None = self.objects.entry(key)
        if entry is not None and entry.generation == generation:
            self.remove(key, Removal.LOST)

    def out_of_memory(self) -> None:
        self.redis_refused.set()

    def _tell_hit(self, item: Item, now: float) -> None:
        """Does the guard's work in its place, which saves every hit a call."""
        if self.cache.prices.balanced:
            self.cache.prices.requested(item)
        policy = self.cache.policy
        if policy is not self._policy:
            self._policy, self._unguarded = policy, unguarded(policy)
        try:
            self._unguarded.on_hit(item, now)
        except Exception as error:
            if not isinstance(policy, PolicyGuard):
                raise
            policy.failed("on_hit", error)

    def _tell_policy(self, key: int, record: Record, size: Int, client: Int) -> IndexEntry | None:
        """Of one request."""
        if self._is_for_disk(key, size):
            return self._tell_disk(key, client)
        now: float = clock.now()
        self.cache.client = client
        waiting = self.objects.former and self.objects.is_waiting(key)
        item = self.objects.get(key) if waiting else self.cache.request(key, now)
        self.what_if.request(key, record, size, item, now, client)
        self.policy_ran()
        return _count_hit(item)

    def _is_for_disk(self, key: int, size: Int) -> bool:
        if self.disk is None:
            return False
        entry: IndexEntry | None = self.objects.entry(key)
        return size > CHUNK_SIZE if entry is None else entry.on_disk

    def _shadow(self, on_disk: bool) -> ShadowLru:
        return self._disk_shadow if on_disk else self.shadow

    def _tell_disk(self, key: int, client: Int) -> IndexEntry | None:
        assert self.disk is not None
        self.disk.client = client
        return _count_hit(self.disk.request(key, clock.now()))

    def _offer(self, entry: IndexEntry, now: float, admitted: bool) -> list[Item] | None:
        objects: Objects = self.objects
        item: Item = entry
        if entry.on_disk:
            if self.disk is None or not (admitted or worth_writing(self.disk, item, self._refused_by_disk)):
                return None
            return self.disk.offer(item, now, admitted)
        if not objects.former:
            return self.cache.offer(item, now, admitted)
        # The new policy sees room that the waiting objects take up, so it is they that make way.
        most = max(self.cache.capacity, objects.used)
        evicted = self.cache.offer(item, now, admitted=objects.take(item.key) is not None or admitted)
        while evicted is not None and objects.used > most and (victim := objects.take_next()) is not None:
            evicted.append(victim)
        return evicted

    def max_stale(self, url: bytes) -> float:
        route = self.router.of_url(url) if self.router.extend_lifetimes else None
        return 0.0 if route is None else route.settings.max_stale

    def _enter(self, entry: IndexEntry, evicted: list[Item], new: bool) -> None:
        for victim in evicted:
            self.forget(victim, _CAPACITY)
        self.index.add(entry)
        if new:
            self.stats.admissions[source_of(entry)] += 1
        watcher: CacheWatcher
        for watcher in self.watchers:
            watcher.added(entry, new)

    def _release(self, entry: IndexEntry, why: Removal | None, keep_chunks: bool) -> None:
        """With no `why`, another entry takes its key."""
        store: Store = self.store
        entry.removed = True
        self.index.remove(entry)
        store.hot.drop(entry.key)
        if why is not None:
            store.writer.delete(entry.key)
        if entry.soft_purged:
            store.writer.unlink([store.layout.soft(entry.key)])
        watcher: CacheWatcher
        for watcher in self.watchers:
            watcher.removed(entry, why)
        if entry.on_disk and not keep_chunks:
            self._unlink_chunks(entry)
        elif entry.traits.chunks and not keep_chunks:
            store.when_unread(entry.chunks, functools.partial(self._delete_chunks, entry))

    def _delete_chunks(self, entry: IndexEntry) -> None:
        """Downloads under way finish first."""
        delete = functools.partial(self._unlink_chunks, entry)
        if not any([watcher.hold_chunks(entry, delete) for watcher in self.watchers]):  # noqa: C419
            delete()

    def _unlink_chunks(self, entry: IndexEntry) -> None:
        self.store.tier_of(entry).delete(entry.key, entry.chunks, entry.length)

    def changed(self, entry: IndexEntry) -> None:
        for watcher in self.watchers:
            watcher.changed(entry)

    def _outrank(self, entry: IndexEntry) -> None:
        entry.outranked = True
        self.store.hot.drop(entry.key)
        self.changed(entry)

    def _under_other_vary(self, resource: int, variant: Variant | None) -> IndexEntry | None:
        """The resource's last stored response, if it has other Vary rules. Those stored all have the same."""
        variants = self.index.variants(resource)
        if variant is None and not variants:
            return None
        last: IndexEntry | None = self.objects.entry(variants[-1] if variants else resource)
        return last if last is not None and _vary(last.variant) != _vary(variant) else None

    def _displace_siblings(self, entry: IndexEntry) -> None:
        """Remove what a new response shows to be outdated: other Vary rules, and other versions' slices."""
        resource: Int = resource_of(entry)
        variants = self.index.variants(resource)
        if entry.traits.variant is not None:
            self.remove(resource, Removal.REPLACED)
        place: Int
        other: IndexEntry
        for place in range(len(variants)):
            key = variants[place]
            other = self._entry(key)
            if len(variants) - place > MOST_VARIANTS or _vary(other.variant) != _vary(entry.variant):
                self.remove(key, Removal.REPLACED)
            elif other is not entry and overlap(other.variant, entry.variant):
                self._outrank(other)
        whole: Int = resource if entry.traits.piece is None else resource_key(entry.origin, entry.url)
        for key in list(self.index.pieces(whole)) if self.index.has_pieces(whole) else ():
            other = self._entry(key)
            if other is entry or other.variant != entry.variant or other.piece is None:
                continue
            if entry.piece is not None and entry.piece.same_version(other.piece):
                break
            self.remove(key, Removal.REPLACED)

    def _entry(self, key: int) -> IndexEntry:
        entry: IndexEntry | None = self.objects.entry(key)
        assert entry is not None
        return entry
