"""The cache's side of the mesh: what it tells its peers, and what it takes from them."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import msgspec
from xxhash import xxh3_64_intdigest as checksum

from edged import clock
from edged.cache.engine import Engine
from edged.cache.purge.purger import Purger
from edged.cache.recent import Recent
from edged.cache.record import FORMAT, WHOLE, Record, variant_key
from edged.cache.stored import BodyError, StoredResponse
from edged.http import cacheability, vary
from edged.http.purges import Purge
from edged.http.routes import Route
from edged.mesh import Announcement, Mesh, MeshSettings
from edged.proxy.cache_request import CacheRequest
from edged.tasks import Tasks
from policies import Source

log = logging.getLogger("edged")

_VERSIONS_NOTED = 100_000
_SWEEP_PATIENCE = 0.02
_SAME_FETCH = 0.002
"""Two broadcasts of one fetch give times for it that differ by about this much."""


class SharedRecord(msgspec.Struct, array_like=True):
    """A record on the air. Its times count from the moment of sending, `sent` by the wall clock."""

    format: int
    sent: float
    record: Record


def announcement_of(record: Record) -> Announcement:
    now = clock.now()
    relative = _shifted(record, -now)
    packed = msgspec.msgpack.encode(SharedRecord(FORMAT, clock.wall(), relative))
    return Announcement(record.key, record.url, record.tags, record.size, packed)


def _shifted(record: Record, by: float) -> Record:
    return msgspec.structs.replace(
        record,
        born=record.born + by,
        fetched_at=record.fetched_at + by,
        keep_until=record.keep_until + by,
        generation=0,
        chunks=0,
    )


class MeshBridge:
    """The mesh's `Host`, and the fetcher's `Peers`."""

    def __init__(self, settings: MeshSettings, engine: Engine, purger: Purger) -> None:
        self.mesh = Mesh(settings, self)
        self.mesh.save_purges = engine.journal.sync
        self.stamp = self.mesh.stamp
        self._engine = engine
        self._purger = purger
        self._latest: Recent[tuple[int, float]] = Recent(_VERSIONS_NOTED)
        """By key: the digest of the newest copy seen, held or not, and when it was fetched."""
        self._last_heard: tuple[Announcement, Record, Route] | None = None
        """The body of a small response follows its head at once, and need not be checked again."""
        self._decode = msgspec.msgpack.Decoder(SharedRecord).decode
        self._warned_of_origin = False
        self._tasks = Tasks()

    async def start(self) -> None:
        self._engine.on_holding = self.mesh.holding
        await self.mesh.start()
        self._purger.spread = self.mesh.purge

    async def close(self) -> None:
        await self._tasks.close()
        await self.mesh.close()

    # Outward.

    def announce(self, copy: StoredResponse, stamp: int) -> None:
        record = copy.record
        if record.part != WHOLE or record.size > self.mesh.settings.max_object_size:
            return
        self._note_version(record.key, record.digest, record.fetched_at)
        if isinstance(copy.body, bytes):
            self.mesh.broadcast(announcement_of(record), copy.body, stamp)
        else:
            self._tasks.spawn(self._announce_large(copy, stamp))

    async def _announce_large(self, copy: StoredResponse, stamp: int) -> None:
        with contextlib.suppress(BodyError):
            body = await copy.whole()
            self.mesh.broadcast(announcement_of(copy.record), body, stamp)

    async def lookup(self, key: int) -> tuple[Announcement, bytes] | None:
        # The mesh counts this node's own purge as applied at once, while copies that it covers may remain.
        if self._purger.sweeps:
            await asyncio.sleep(_SWEEP_PATIENCE)
        item = self._engine.objects.get(key)
        if (
            item is None
            or self._purger.sweeps
            or item.value.piece is not None
            or item.value.size > self.mesh.settings.max_object_size
        ):
            return None
        entry, copy = item.value, await self._engine.load(item)
        with contextlib.suppress(BodyError):
            body = await copy.whole() if copy is not None else b""
            if copy is not None and item.value is entry and clock.now() < min(item.fresh_until, item.expires):
                return announcement_of(copy.record), body
        return None

    def held_keys(self) -> Iterator[int]:
        if not self._engine.loaded:
            yield 0  # There may be more in Redis, so the mesh must not take this cache for empty.
        yield from (item.key for item in self._engine.objects)

    def send(self, message: Any) -> None:
        self.mesh.send(msgspec.msgpack.encode((self._engine.settings.policy, message)))

    # Inward.

    async def fetch(self, ask: CacheRequest, resource: int) -> StoredResponse | None:
        """The response's Vary is not known yet, so try none, and the one seen here or most common."""
        engine = self._engine
        # Where the policy splits the load, it counts on misses to reach the origin and refresh the holders.
        splits = engine.cache.policy.load_share() is not None
        if splits or ask.directives().has("no-cache", "max-age", "min-fresh"):
            return None
        sibling = next(map(engine.objects.get, engine.index.variants(resource)), None)
        names = sibling.value.variant.names if sibling else (vary.ACCEPT_ENCODING,)
        variant = vary.select(names, ask.headers, share_codings=ask.route.settings.normalize_accept_encoding)
        key = next(filter(self.mesh.holder_known, (resource, variant_key(resource, variant))), None)
        response = await self.mesh.fetch(key) if key is not None else None
        copy = self._copy(*response) if response is not None else None
        if copy is None or copy.record.url != ask.url or not ask.selects(copy.record.variant):
            return None
        return copy if clock.now() < copy.record.expires else None

    def wants(self, announcement: Announcement) -> bool:
        if (routed := self._record(announcement)) is None:
            return False
        self._last_heard = announcement, *routed
        engine, record = self._engine, routed[0]
        engine.cache.reliability = self.mesh.reliability
        wanted = engine.cache.overhear(
            engine.item_for(record, announcement.key, Source.OVERHEARD), clock.now()
        )
        engine.on_activity()
        # A base station repeats itself, and to store the same copy again would only load Redis.
        held = engine.objects.get(announcement.key)
        return wanted and not (
            held and held.version == record.digest and record.fetched_at < held.fetched_at + _SAME_FETCH
        )

    def received(self, announcement: Announcement, body: bytes) -> None:
        if (copy := self._copy(announcement, body)) is not None:
            self._engine.store(copy, Source.OVERHEARD, admitted=True)

    async def apply_purge(self, purge: Purge) -> None:
        try:
            await self._purger.follow(purge)
        except OSError as error:
            # It has taken effect. To try again until the disk has room would hold back every later purge.
            self.mesh.fail("cannot save a purge", error)

    def peers_changed(self, names: tuple[str, ...]) -> None:
        self._engine.cache.set_peers(names, clock.now())
        self._engine.on_activity()

    def message(self, peer: str, payload: bytes) -> None:
        engine = self._engine
        policy, message = msgspec.msgpack.decode(payload, type=tuple[str, Any])
        if policy == engine.settings.policy:
            engine.cache.reliability = self.mesh.reliability
            engine.cache.policy.on_message(peer, message, clock.now())
            engine.on_activity()

    def _copy(self, announcement: Announcement, body: bytes) -> StoredResponse | None:
        heard, self._last_heard = self._last_heard, None
        routed = heard[1:] if heard and heard[0] is announcement else self._record(announcement)
        if routed is None:
            return None
        record, route = routed
        if len(body) != record.size or checksum(body) != record.digest:
            return None
        copy = StoredResponse(record, body, record.size)
        if route.settings.set_cookie != "store" and not cacheability.COOKIE_FIELDS.isdisjoint(
            copy.headers.values
        ):
            return None
        return copy

    def _record(self, announcement: Announcement) -> tuple[Record, Route] | None:
        """The record on this node's clock, and its route, if the node may store it and knows none newer."""
        try:
            shared = self._decode(announcement.record)
        except msgspec.DecodeError:
            return None
        # The mesh measures the delay that it adds. The wall clocks reveal more, if they agree.
        delay = max(announcement.delay, clock.wall() - shared.sent)
        record = _shifted(shared.record, clock.now() - delay)
        route = self._engine.router.of_url(record.url)
        if shared.format != FORMAT or route is None or route.settings.bypass:
            return None
        if route.origin != record.origin:
            if not self._warned_of_origin:
                self._warned_of_origin = True
                theirs, ours = (origin.decode(errors="replace") for origin in (record.origin, route.origin))
                log.warning(
                    "ignoring a peer's responses, as its origin is %r and this node's %r", theirs, ours
                )
            return None
        if (record.key, record.url, record.part) != (announcement.key, announcement.url, WHOLE):
            return None
        newest = self._note_version(announcement.key, record.digest, record.fetched_at)
        return (record, route) if newest and record.size <= self._engine.largest else None

    def _note_version(self, key: int, digest: int, fetched_at: float) -> bool:
        """False if a different body was fetched later than this one.

        The time is on this node's clock, where a peer whose own runs ahead cannot put it in the future.
        """
        latest_digest, latest_at = self._latest.get(key) or (digest, 0.0)
        if fetched_at >= latest_at:
            self._latest.set(key, (digest, fetched_at))
        return fetched_at >= latest_at or digest == latest_digest
