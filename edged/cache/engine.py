"""Keeps the policy's cache, the index, the hot tier and Redis in step.

The cache is the truth. Everything that adds or removes an object comes through here, without awaiting, so no
other task sees the four disagree.
"""

from collections import deque
from collections.abc import Callable
from random import Random

from edged import clock
from edged.cache.hot import HotEntry, HotTier
from edged.cache.index import Index, IndexEntry
from edged.cache.objects import Objects
from edged.cache.policy.absent import AbsentObjects
from edged.cache.policy.shadow import ShadowLru, Visit
from edged.cache.purge.journal import PurgeJournal
from edged.cache.record import CHUNK_SIZE, Record, resource_key, variant_key
from edged.cache.redis.content import RedisStore
from edged.cache.stored import StoredResponse
from edged.errors import UserError
from edged.http.outcomes import Reason
from edged.http.routes import Router
from edged.http.vary import Variant, overlap
from edged.settings import Settings
from edged.stats import Stats
from policies import Item, Removal, Source, registry
from policies.cache import Cache

MOST_VARIANTS = 64
_RECENT_SITES = 16
_MOST_WARMING = 8
_FREE_TAGS, _TAG_BYTES = 8, 200
"""A tag takes about this much memory in the index."""


def charge(record: Record, size: int) -> int:
    """What an object counts against the capacity: its body, as in replay, or all else if that is more."""
    return max(size, len(record.url) + len(record.head) + _TAG_BYTES * max(0, len(record.tags) - _FREE_TAGS))


def _vary(variant: Variant | None) -> tuple[bytes, ...] | None:
    return variant.names if variant else None


def new_cache(settings: Settings, node: str) -> Cache:
    policy = registry.factory(settings.policy, settings.options)
    try:
        return Cache(settings.capacity, policy, objective=settings.objective, random=Random(), node=node)
    except ValueError as error:
        raise UserError(f"policy {settings.policy}: {error}") from None


class Engine:
    def __init__(
        self,
        settings: Settings,
        node: str,
        router: Router,
        content: RedisStore,
        journal: PurgeJournal,
        stats: Stats,
    ) -> None:
        self.settings = settings
        self.router = router
        self.content = content
        self.journal = journal
        self.stats = stats
        self.cache = new_cache(settings, node)
        self.objects = Objects(self.cache)
        self.index = Index()
        self.hot = HotTier(settings.hot_tier)
        self.shadow = ShadowLru(settings.capacity)
        self.absent = AbsentObjects(self.index)
        self.notes, self.note = self.absent.notes, self.absent.note
        self.recent_sites: deque[bytes] = deque(maxlen=_RECENT_SITES)
        """Where to look for the notes on a path, when its site has nothing stored."""
        self.loaded = False
        """The index has been rebuilt from Redis."""
        self.on_holding: Callable[[int, bool], None] = lambda key, held: None
        self.on_activity: Callable[[], None] = lambda: None
        """Called after the policy's hooks, which may have set timers."""
        self._warming: set[int] = set()
        self._rerouted = False
        content.on_lost = content.writer.on_refused = self._lost

    @property
    def largest(self) -> int:
        return min(self.settings.max_object_size, self.settings.capacity)

    def find(self, resource: int, url: bytes, selects: Callable[[Variant], bool]) -> Item | None:
        """The latest stored response that the request selects (RFC 9111 §4.1)."""
        for key in reversed(self.index.variants(resource)):
            item = self.objects.get(key)
            if item is not None and item.value.url == url and selects(item.value.variant):
                return item
        item = self.objects.get(resource)
        return item if item is not None and item.value.url == url else None

    async def load(self, item: Item) -> StoredResponse | None:
        """None if the content is gone, or the item changed while it was read."""
        if (hot := self.hot.get(item.key)) is not None:
            hot.hits += 1
            return StoredResponse(hot.record, hot.body, hot.record.size)
        entry: IndexEntry = item.value
        # A large body is read whole by one request at a time. The others stream it meanwhile.
        warming = bool(entry.chunks) and item.key not in self._warming and len(self._warming) < _MOST_WARMING
        if warming:
            self._warming.add(item.key)
        try:
            copy = await self.content.load(item.key, entry.generation, self.hot.largest if warming else 0)
        finally:
            if warming:
                self._warming.discard(item.key)
        if copy is None or item.value is not entry:
            return None
        if isinstance(copy.body, bytes):
            self.warm(HotEntry(item, copy.record, copy.body))
        return copy

    def warm(self, hot: HotEntry) -> None:
        """The hot tier answers without routing, so it must not take what an earlier route fetched."""
        variant = hot.record.variant
        if variant is not None:
            for key in reversed(self.index.variants(hot.item.value.resource)):
                if key == hot.item.key:
                    break
                if overlap(variant, self._entry(key).variant):
                    return  # Some of its requests belong to a newer one, which only the index would find.
        route = self.router.of_url(hot.record.url) if self._rerouted else None
        if not self._rerouted or (route and not route.settings.bypass and route.origin == hot.record.origin):
            self.hot.put(hot)

    def tell_policy(self, key: int) -> None:
        """Of one request."""
        waiting = self.objects.former and self.objects.is_waiting(key)
        item = self.objects.get(key) if waiting else self.cache.request(key, clock.now())
        if item is not None:
            item.value.hits += 1
        self.on_activity()

    def requested(self, key: int, record: Record, size: int) -> int:
        """Count a request whose response has just been fetched. Returns the shadow LRU's misses for it."""
        self.tell_policy(key)
        return self.shadow.request(key, record, charge(record, size), clock.now(), Visit())

    def item_for(self, record: Record, key: int, source: Source) -> Item:
        terms = record.freshness
        expires = min(record.born, clock.now()) + terms.lifetime
        max_stale = 0.0 if terms.never_stale else self._max_stale(record.url)
        return Item(
            key,
            charge(record, record.size),
            source,
            record.fetched_at,
            expires,
            expires + max_stale if max_stale else expires,  # One float less for each object.
            terms.revalidatable,
            record.digest,
        )

    def store(self, copy: StoredResponse, source: Source, *, admitted: bool = False) -> Reason | None:
        """Offer a whole response to the policy. A record that names chunks renews the copy that has them."""
        record, now = copy.record, clock.now()
        resource = record.resource
        key = variant_key(resource, record.variant)
        self.shadow.fetched(key, record, charge(record, record.size), now)
        held = self.objects.get(key)
        old: IndexEntry | None = held.value if held is not None else None
        renewal = old is not None and old.chunks == record.chunks != 0
        rival = held if held is not None else self._under_other_vary(resource, record.variant)
        if rival is not None and rival.fetched_at > record.fetched_at:
            return Reason.SUPERSEDED
        if record.chunks and not renewal and not isinstance(copy.body, bytes):
            return Reason.EVICTED
        if not self.content.link.up and (record.size > self.hot.largest or not isinstance(copy.body, bytes)):
            return Reason.LOST
        record.generation = self.journal.next_generation()
        if not renewal:
            record.chunks = record.generation if record.size > CHUNK_SIZE else 0

        item = self.item_for(record, key, source)
        item.value = entry = self.index.entry(record, resource, source)
        evicted = self._offer(item, now, admitted=admitted)
        kept = self.objects.get(key)
        if held is not None and old is not None:
            entry.hits = old.hits
            self._release(key, old, keep_chunks=renewal and kept is not None)
            if held is not kept:
                held.value = None
            if kept is None:
                self.content.writer.delete(key)
                self.on_holding(key, False)
        if kept is not None:
            self._enter(key, entry, evicted or [], new=old is None)
            self.content.writer.put(key, copy, with_chunks=not renewal)
            if isinstance(copy.body, bytes):
                self.warm(HotEntry(kept, record, copy.body))
            self._displace_siblings(key, entry)
        else:
            self.absent.add(key, entry, None, prefetchable=self.cache.policy.prefetches)
        self.on_activity()
        return Reason.POLICY if kept is None else None

    def restore(self, record: Record, key: int) -> Item | None:
        """Take an object that is in Redis already into the cache."""
        item = self.item_for(record, key, Source.RESTORED)
        resource = key if record.variant is None else record.resource
        item.value = entry = self.index.entry(record, resource, Source.RESTORED)
        now = clock.now()
        evicted = self._offer(item, now, admitted=True)
        if evicted is None:
            return None
        self._enter(key, entry, evicted, new=True)
        self.shadow.restored(item, now)
        self.on_activity()
        return item

    def remove(self, key: int, why: Removal) -> None:
        if (item := self.cache.remove(key, why, clock.now()) or self.objects.take(key)) is not None:
            self.forget(item, why)

    def forget(self, item: Item, why: Removal) -> None:
        """Delete the content of an item that has left the cache."""
        entry: IndexEntry = item.value
        item.value = None
        self._release(item.key, entry, keep_chunks=False)
        self.content.writer.delete(item.key)
        self.stats.evictions[why] += 1
        self.on_holding(item.key, False)
        self.absent.add(item.key, entry, why, prefetchable=self.cache.policy.prefetches)
        if why in (Removal.REPLACED, Removal.LOST):
            self.shadow.sample.remove(item.key)

    def expire(self, item: Item, when: float) -> None:
        """A soft purge: the item is stale from `when`, and no policy may extend it."""
        entry: IndexEntry = item.value
        item.limit = item.expires = min(item.expires, when)
        item.fresh_until = min(item.fresh_until, when)
        entry.soft_purged = True
        self.content.writer.mark_soft(item.key, entry.generation, item.expires, entry.keep_until)
        self.shadow.expire(item.key, when)
        if (hot := self.hot.get(item.key)) is not None:
            self.hot.on_drop(hot)

    def cache_for(self, settings: Settings) -> Cache | None:
        """An empty cache, if these settings need a new policy object."""
        names = ("policy", "options", "objective", "capacity")
        same = all(getattr(self.settings, name) == getattr(settings, name) for name in names)
        return None if same else new_cache(settings, self.cache.node)

    def reconfigure(self, settings: Settings, router: Router, cache: Cache | None) -> None:
        """`cache` is from `cache_for`. The objects stored now wait for `hand_over`."""
        before, self.settings, self.router = self.settings, settings, router
        rerouted = before.full_routes() != settings.full_routes()
        self._rerouted |= rerouted
        if rerouted or settings.hot_tier < before.hot_tier:
            self.hot.clear()
        self.hot.capacity = settings.hot_tier
        self.shadow.sample.capacity = settings.capacity
        if cache is not None:
            cache.reliability = self.cache.reliability
            cache.set_peers(self.cache.peers, clock.now())
            self.cache = cache
            self.objects.replace_cache(cache)

    def hand_over(self) -> bool:
        """Give the new policy one of the objects that wait for it. False if none is left."""
        if (item := self.objects.take_next()) is None:
            return False
        self.offer_again(item)
        return True

    def offer_again(self, item: Item) -> bool:
        """Whether the policy takes a stored object that is with no policy. If not, it is deleted."""
        item.source = Source.RESTORED
        evicted = None
        try:
            evicted = self.cache.offer(item, clock.now(), admitted=True)
        finally:
            for victim in [item] if evicted is None else evicted:
                self.forget(victim, Removal.CAPACITY)
        return evicted is not None

    def recheck(self, item: Item) -> None:
        """Apply the present route's limit on staleness to an item stored under earlier settings."""
        item.limit = min(item.limit, item.expires + self._max_stale(item.value.url))
        item.fresh_until = min(item.fresh_until, item.limit)

    def _offer(self, item: Item, now: float, *, admitted: bool) -> list[Item] | None:
        objects = self.objects
        if not objects.former:
            return self.cache.offer(item, now, admitted=admitted)
        # The new policy sees room that the waiting objects take up, so it is they that make way.
        most = max(self.cache.capacity, objects.used)
        evicted = self.cache.offer(item, now, admitted=objects.take(item.key) is not None or admitted)
        while evicted is not None and objects.used > most and (victim := objects.take_next()) is not None:
            evicted.append(victim)
        return evicted

    def _max_stale(self, url: bytes) -> float:
        route = self.router.of_url(url) if self.router.extend_lifetimes else None
        return route.settings.max_stale if route else 0.0

    def _enter(self, key: int, entry: IndexEntry, evicted: list[Item], *, new: bool) -> None:
        for victim in evicted:
            self.forget(victim, Removal.CAPACITY)
        self.index.add(key, entry)
        self.notes.discard(entry.resource)
        if new:
            self.stats.admissions[entry.source] += 1
            self.on_holding(key, True)

    def _release(self, key: int, entry: IndexEntry, *, keep_chunks: bool) -> None:
        self.index.remove(key, entry)
        self.hot.drop(key)
        if entry.soft_purged:
            self.content.writer.unlink(self.content.layout.soft(key))
        if entry.chunks and not keep_chunks:
            self.content.delete_chunks(key, entry.chunks, entry.size)

    def _under_other_vary(self, resource: int, variant: Variant | None) -> Item | None:
        """The resource's last stored response, if it has other Vary rules. Those stored all have the same."""
        variants = self.index.variants(resource)
        last = self.objects.get(variants[-1] if variants else resource)
        return last if last is not None and _vary(last.value.variant) != _vary(variant) else None

    def _displace_siblings(self, key: int, entry: IndexEntry) -> None:
        """Remove what a new response shows to be outdated: other Vary rules, and other versions' slices."""
        names = _vary(entry.variant)
        variants = self.index.variants(entry.resource)
        if entry.variant is not None:
            self.remove(entry.resource, Removal.REPLACED)
        for place, other in enumerate(variants):
            if len(variants) - place > MOST_VARIANTS or _vary(self._entry(other).variant) != names:
                self.remove(other, Removal.REPLACED)
            elif other != key and overlap(self._entry(other).variant, entry.variant):
                self.hot.drop(other)
        whole = entry.resource if entry.piece is None else resource_key(entry.origin, entry.url)
        for other in list(self.index.pieces(whole)):
            sibling = self._entry(other)
            if other == key or sibling.variant != entry.variant or sibling.piece is None:
                continue
            if entry.piece is not None and entry.piece.same_version(sibling.piece):
                break
            self.remove(other, Removal.REPLACED)

    def _entry(self, key: int) -> IndexEntry:
        item = self.objects.get(key)
        assert item is not None
        entry: IndexEntry = item.value
        return entry

    def _lost(self, key: int, generation: int) -> None:
        item = self.objects.get(key)
        if item is not None and item.value.generation == generation:
            self.remove(key, Removal.LOST)
