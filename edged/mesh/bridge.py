"""The cache's side of the mesh: what it tells its peers, and what it takes from them."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import msgspec
from xxhash import xxh3_64_intdigest as checksum

from edged import clock
from edged.cache.engine import Engine, charge
from edged.cache.entry import IndexEntry
from edged.cache.policy.guard import unguarded
from edged.cache.purge.purger import Purger
from edged.cache.record import WHOLE, Record, resource_key, variant_key
from edged.cache.stored import BodyError, StoredResponse
from edged.cache.watcher import CacheWatcher
from edged.http import cacheability, vary
from edged.http.headers import Headers, parse
from edged.http.purges import Purge
from edged.http.routes import Route
from edged.mesh import Announcement, Mesh, MeshHost, MeshSettings, Profile
from edged.mesh.just_fetched import Fetched, JustFetched
from edged.mesh.members import Peer
from edged.proxy.peer_stream import StreamTicket
from edged.proxy.peers import PeerQuery, PeerReply
from edged.tasks import Tasks
from policies import Removal, Source
from policies.recent import Recent

log = logging.getLogger("edged")

_RELEASE = version("edged")[:16]
_LONGEST_POLICY_NAME = 48
_VERSIONS_NOTED = 100_000
_SWEEP_PATIENCE = 0.02
_WORKER_PATIENCE = 0.8
"""Seconds that a peer's fetch waits for a worker's write to Redis. The first release gives up sooner."""
_MOST_CLAIMS = 3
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
    packed = msgspec.msgpack.encode(SharedRecord(relative.format, clock.wall(), relative))
    return Announcement(record.key, record.url, record.tags, record.size, packed)


def _shifted(record: Record, by: float) -> Record:
    return msgspec.structs.replace(
        record,
        born=record.born + by,
        fetched_at=record.fetched_at + by,
        keep_until=record.keep_until + by,
        generation=0,
        chunks=0,
        on_disk=False,
    )


def _short(policy: str) -> str:
    return policy.encode()[-_LONGEST_POLICY_NAME:].decode(errors="ignore")


class MeshBridge(CacheWatcher, MeshHost):
    """Joins the cache to the mesh. It is also the fetchers' `Peers`."""

    def __init__(self, settings: MeshSettings, engine: Engine, purger: Purger) -> None:
        self.mesh = Mesh(settings, self, save_purges=engine.journal.sync)
        self._joined = False
        self._started = clock.now()
        self._peers: tuple[str, ...] = ()
        self._engine = engine
        self._purger = purger
        self._latest: Recent[tuple[int, float]] = Recent(_VERSIONS_NOTED)
        """By key: the digest of the newest copy seen, held or not, and when it was fetched."""
        self._last_heard: tuple[Announcement, Record, Route] | None = None
        """The body of a small response follows its head at once, and need not be checked again."""
        self._decode = msgspec.msgpack.Decoder(SharedRecord).decode
        self._just_fetched = JustFetched()
        self._warned_of_origin = False
        self._tasks = Tasks()

    async def start(self) -> None:
        self._engine.watchers.append(self)
        await self.mesh.start()
        self._joined = True

    async def close(self) -> None:
        await self._tasks.close()
        await self.mesh.close()

    # Outward.

    def added(self, entry: IndexEntry, new: bool) -> None:
        # A renewed key is announced again: a peer that was refused the stale copy has cleared its bit.
        self.mesh.holding(
            entry.key, True, at_once=entry.length > self.mesh.settings.max_object_size and self._engine.loaded
        )

    def removed(self, entry: IndexEntry, why: Removal | None) -> None:
        if why is not None:
            self.mesh.holding(entry.key, False)

    def purge_began(self, purge: Purge, from_peer: bool, asked: bool) -> None:
        if self._joined and not from_peer:
            self.mesh.purge(purge, confirm=asked)

    def announce(self, stored: StoredResponse, stamp: int) -> None:
        record = stored.record
        if not self._joined or record.part != WHOLE or record.size > self.mesh.settings.max_object_size:
            return
        self._note_version(record.key, record.digest, record.fetched_at)
        if isinstance(stored.body, bytes):
            self._broadcast(record, stored.body, stamp)
        else:
            self._tasks.spawn(self._announce_large(stored, stamp))

    async def _announce_large(self, stored: StoredResponse, stamp: int) -> None:
        with contextlib.suppress(BodyError):
            self._broadcast(stored.record, await stored.whole(), stamp)

    def _broadcast(self, record: Record, body: bytes, stamp: int) -> None:
        announcement = announcement_of(record)
        self.mesh.broadcast(announcement, body, stamp)
        self._just_fetched.add(announcement.key, Fetched(record, body, stamp, clock.now()))

    async def lookup(self, key: int, largest: int) -> tuple[Announcement, bytes] | None:
        if (fetched := self._just_fetched.get(key)) is not None and self._is_current(fetched):
            return announcement_of(fetched.record), fetched.body
        # The mesh counts this node's own purge as applied at once, while copies that it covers may remain.
        if self._purger.sweeps:
            await asyncio.sleep(_SWEEP_PATIENCE)
        if (entry := self._engine.objects.entry(key)) is None:
            return None
        streamed = entry.piece is not None or entry.length > self.mesh.settings.max_object_size
        if streamed and entry.length > largest:
            return None
        until = clock.now() + (_WORKER_PATIENCE if largest else _WORKER_PATIENCE / 8)
        while entry.writer and not entry.removed and clock.now() < until:
            await asyncio.sleep(_SWEEP_PATIENCE / 2)
        if self._purger.sweeps or (stored := await self._engine.store.load(entry)) is None:
            return None
        try:
            body = b"" if streamed else await stored.whole()
        except BodyError:
            return None
        if entry.removed or clock.now() >= min(entry.item.fresh_until, entry.item.expires):
            return None
        announcement = announcement_of(stored.record)
        if not streamed:
            return announcement, body
        ticket = self.mesh.streams.offer(stored, stored.record.size, stored.in_memory(), self.mesh.host)
        if ticket is None:
            return None
        return msgspec.structs.replace(announcement, streamed=True), msgspec.msgpack.encode(ticket)

    def _is_current(self, fetched: Fetched) -> bool:
        record = fetched.record
        return (
            clock.now() < record.expires
            and self._note_version(record.key, record.digest, record.fetched_at)
            and not self.mesh.outdated(announcement_of(record), fetched.stamp)
        )

    def held_keys(self) -> Iterator[int]:
        if not self._engine.loaded:
            yield 0  # There may be more in Redis, so the mesh must not take this cache for empty.
        yield from (entry.key for entry in self._engine.objects)

    def profile(self) -> Profile:
        engine = self._engine
        self._tell_policy_of_peers()
        self._just_fetched.trim()
        return Profile(
            _short(engine.settings.policy),
            checksum(b"\n".join(sorted({route.origin for route in engine.router.routes}))) >> 1,
            engine.cache.policy.load_share() is not None,
            _RELEASE,
            int(clock.now() - self._started),
            hit_ratio=engine.stats.ratios()["hit_ratio"],
            requests=int(sum(engine.stats.requests.values())),
            objects=len(engine.objects),
            occupancy_bytes=engine.objects.used,
            capacity_bytes=engine.settings.capacity,
        )

    def send(self, message: Any) -> None:
        if self._joined:
            self.mesh.send(msgspec.msgpack.encode((self._engine.settings.policy, message)))

    # Inward.

    async def ask(self, query: PeerQuery) -> PeerReply:
        if not self._joined:
            return PeerReply()
        stamp = self.mesh.stamp()
        reply = PeerReply() if query.headers is None else await self._ask(query, parse(query.headers))
        reply.stamp = stamp
        return reply

    async def _ask(self, query: PeerQuery, headers: Headers) -> PeerReply:
        """The response's Vary is not known yet, so try the key with none, then with the likeliest."""
        engine, mesh, route = self._engine, self.mesh, self._engine.router.of_url(query.url)
        # Where the policy splits the load, it counts on misses to reach the origin and refresh the holders.
        if route is None or engine.cache.policy.load_share() is not None:
            return PeerReply()
        resource = resource_key(route.origin, query.url, query.part)
        names = next((each.variant.names for each in engine.find(resource) if each.variant), None)
        share_codings = route.settings.normalize_accept_encoding
        variant = variant_key(
            resource, vary.select(names or (vary.ACCEPT_ENCODING,), headers, share_codings=share_codings)
        )
        if query.stale_size is None:
            for key in (resource, variant):
                if (holder := mesh.holder(key)) is not None:
                    if reply := await self._take(holder, key, query, headers):
                        return reply
                    break
        elif query.stale_size > mesh.settings.max_object_size:
            return PeerReply()  # A 304 costs less than the body from a peer.
        if b"authorization" in headers:
            return PeerReply()  # The response is almost surely one client's own.
        until, spent = clock.now() + mesh.settings.fetch_wait, 0
        for _ in range(_MOST_CLAIMS):
            turn = await mesh.claim(variant if names else resource, spent, until - clock.now())
            if turn.holder is not None and (reply := await self._take(turn.holder, turn.key, query, headers)):
                return reply
            if not (spent := turn.spent) or clock.now() >= until:
                break
        return PeerReply(claim=turn.claim)

    async def _take(self, peer: Peer, key: int, query: PeerQuery, headers: Headers) -> PeerReply | None:
        if (response := await self.mesh.fetch(peer, key, query.largest)) is None:
            return None
        announcement, body = response
        if (stored := self._stored(announcement, body)) is None:
            return None
        record = stored.record
        if (record.url, record.part) != (query.url, query.part) or clock.now() >= record.expires:
            return None
        if record.variant and not vary.matches(record.variant, headers):
            return None
        if not announcement.streamed:
            return PeerReply(peer=peer.name, record=record, body=body)
        ticket = msgspec.msgpack.decode(body, type=StreamTicket)
        ticket.host = ticket.host or peer.address[0]
        return PeerReply(peer=peer.name, record=record, body=ticket)

    def release(self, claim: int, key: int, unshared: bool) -> None:
        self.mesh.release(claim, key, unshared)

    def stream_failed(self, peer: str, cause: str, unreachable: bool) -> None:
        self.mesh.stream_failed(peer, cause, unreachable)

    def wants(self, announcement: Announcement) -> bool:
        if (routed := self._record(announcement)) is None or routed[0].part != WHOLE:
            return False
        self._last_heard = announcement, *routed
        engine, record = self._engine, routed[0]
        engine.cache.reliability = self.mesh.reliability
        wanted = engine.cache.overhear(
            engine.item_for(record, announcement.key, charge(record, record.size), Source.OVERHEARD),
            clock.now(),
        )
        engine.policy_ran()
        # A base station repeats itself, and to store the same copy again would only load Redis.
        held = engine.objects.get(announcement.key)
        return wanted and not (
            held and held.version == record.digest and record.fetched_at < held.fetched_at + _SAME_FETCH
        )

    def received(self, announcement: Announcement, body: bytes) -> None:
        if not announcement.streamed and (stored := self._stored(announcement, body)) is not None:
            self._engine.keep(stored, Source.OVERHEARD, True)

    async def apply_purge(self, purge: Purge) -> None:
        try:
            await self._purger.follow(purge)
        except OSError as error:
            # It has taken effect. To try again until the disk has room would hold back every later purge.
            self.mesh.fail("cannot save a purge", error)

    def peers_changed(self, names: tuple[str, ...]) -> None:
        self._peers = names
        self._tell_policy_of_peers()

    def _tell_policy_of_peers(self) -> None:
        """Any node's policy may change with a reload."""
        engine, names = self._engine, self._peers
        if unguarded(engine.cache.policy).plans_with_peers:
            names = tuple(sorted(self.mesh.peers_on(_short(engine.settings.policy)).intersection(names)))
        if names != engine.cache.peers:
            engine.cache.set_peers(names, clock.now())
            engine.policy_ran()

    def message(self, peer: str, payload: bytes) -> None:
        engine = self._engine
        policy, message = msgspec.msgpack.decode(payload, type=tuple[str, Any])
        self.mesh.note_policy(peer, _short(policy))
        if policy == engine.settings.policy:
            engine.cache.reliability = self.mesh.reliability
            engine.cache.policy.on_message(peer, message, clock.now())
            engine.policy_ran()

    def _stored(self, announcement: Announcement, body: bytes) -> StoredResponse | None:
        """Of a stream, the body is only the ticket. Whoever takes the stream checks that."""
        heard, self._last_heard = self._last_heard, None
        routed = heard[1:] if heard and heard[0] is announcement else self._record(announcement)
        if routed is None:
            return None
        record, route = routed
        if not announcement.streamed and (len(body) != record.size or checksum(body) != record.digest):
            return None
        stored = StoredResponse(record, body, record.size)
        if route.settings.set_cookie != "store" and stored.headers().present & cacheability.SET_COOKIE:
            return None
        return stored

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
        if shared.format != record.format or route is None or route.settings.bypass:
            return None
        if route.origin != record.origin:
            if not self._warned_of_origin:
                self._warned_of_origin = True
                theirs, ours = (origin.decode(errors="replace") for origin in (record.origin, route.origin))
                log.warning(
                    "ignoring a peer's responses, as its origin is %r and this node's %r", theirs, ours
                )
            return None
        if (record.key, record.url) != (announcement.key, announcement.url):
            return None
        newest = self._note_version(announcement.key, record.digest, record.fetched_at)
        return (record, route) if newest and record.size <= self._engine.settings.largest_object() else None

    def _note_version(self, key: int, digest: int, fetched_at: float) -> bool:
        """False if a different body was fetched later than this one.

        The time is on this node's clock, where a peer whose own runs ahead cannot put it in the future.
        """
        latest_digest, latest_at = self._latest.get(key) or (digest, 0.0)
        if fetched_at >= latest_at:
            self._latest.set(key, (digest, fetched_at))
        return fetched_at >= latest_at or digest == latest_digest
