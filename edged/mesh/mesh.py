"""Runs the protocol on an event loop, with a transport, a journal and a timer."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import astuple
from random import SystemRandom
from time import monotonic
from typing import TypeVar

from edged.errors import UserError
from edged.failures import Throttle
from edged.http.purges import Purge
from edged.mesh import wire
from edged.mesh.api import Announcement, Confirmation, MeshHost, PeerStatus
from edged.mesh.claims import Turn
from edged.mesh.core import MeshProtocol
from edged.mesh.diagnosis import MeshHealth
from edged.mesh.fetches import DEADLINE, PeerRequest, Response
from edged.mesh.journal import MeshJournal
from edged.mesh.link import Address
from edged.mesh.members import Peer
from edged.mesh.purge_log import PurgeLog
from edged.mesh.settings import MeshSettings
from edged.mesh.streams import StreamServer
from edged.mesh.transports import Multicast, PubSub
from edged.mesh.unicast import Unicast
from edged.tasks import Pacer

logger = logging.getLogger(__name__)

T = TypeVar("T")

_TICK = 0.005
_INTRODUCTIONS = 0.15
_CATCH_UP = 3.0
_GOODBYE_SECONDS = 1.0
_CONFIRM_SECONDS = 1.0
_STREAM_PAUSE = 30.0
_SYNC_GAP = 0.5


class Mesh:
    """A node's membership of the mesh: it broadcasts responses, fetches from peers and shares purges."""

    def __init__(
        self,
        settings: MeshSettings,
        host: MeshHost,
        *,
        save_purges: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """`save_purges` flushes the host's own purge journal. It runs before the mesh's is flushed, because
        peers do not resend a purge that the mesh's journal has as applied.
        """
        self.settings = settings
        self._host = host
        self._transport: Multicast | Unicast | PubSub
        if settings.group:
            self._transport = Multicast(settings.group, self._receive, self.fail)
        elif listed := settings.peer_list:
            # A base station is in nobody's list, and may share a host and its settings with a node.
            self._transport = Unicast(
                listed, 0 if settings.send_only else listed.port, self._receive, self.fail
            )
        else:
            self._transport = PubSub(settings.url, settings.heartbeat, self._receive, self.fail)
        self._log = PurgeLog(record=self._record)
        self._core = MeshProtocol(settings, host, self._log, self._transport.send, monotonic, SystemRandom())
        self.counters = self._core.counters
        self.health = MeshHealth(self._core, lambda: None if self.connected else self._transport.fault)
        self.streams = StreamServer(self.counters, self.fail)
        self._save_purges = save_purges
        self._journal: MeshJournal | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._ticking_fast = self._applying = self._syncing = self._empty = False
        self._warnings = Throttle(30.0)
        self._next_review = float("-inf")

    async def start(self) -> None:
        """Join, and wait briefly for the purges missed. Call it with the index loaded, before serving."""
        if self.settings.state_dir:
            self._journal = await asyncio.to_thread(MeshJournal, self.settings.state_dir, self._log)
        if len(self.settings.key) < 16:
            logger.warning("the mesh key is short enough to guess; make one with: openssl rand -hex 32")
        try:
            await self._transport.open()
            await self._listen()
            self._empty = next(self._host.held_keys(), None) is None
            self._tick()
            await self._catch_up()
        except BaseException:
            await self.close()
            raise
        self._empty = False

    async def _listen(self) -> None:
        """On Redis, this node's address is known only once it is connected."""
        settings = self.settings
        wanted = settings.peer_fetch and not settings.send_only and not self.streams.listening
        if wanted and (settings.stream_address or self.connected):
            host, port = (
                astuple(settings.stream_address) if settings.stream_address else self._transport.local
            )
            try:
                await self.streams.open(host, port)
            except OSError as error:
                raise UserError(
                    f"cannot listen for peers on TCP port {port} of {host}: {error.strerror}"
                ) from None

    async def _catch_up(self) -> None:
        members, sync, log, has_content = self._core.members, self._core.sync, self._log, not self._empty

        def heard_all() -> bool:
            return not members.unverified and all(peer.reported for peer in members.peers.values())

        await asyncio.sleep(_INTRODUCTIONS)
        if has_content:
            # Peers answer at once, unless they are busy or a datagram is lost. Then their heartbeats tell.
            await self._until(
                lambda: bool(members.peers or members.unverified), 1.2 * self.settings.heartbeat
            )
        await self._until(
            lambda: (heard_all() or not has_content) and not sync.lagging and log.applied == log.end,
            _CATCH_UP,
        )

    async def close(self) -> None:
        """Give peers a second to get what is queued and confirm this node's purges, then say goodbye."""
        try:
            if self._timer and self._transport.connected:
                await self._until(self._handed_over, _GOODBYE_SECONDS)
                self._core.send_heartbeat()
                self._core.link.greet(wire.Goodbye())
        finally:
            if self._timer:
                self._timer.cancel()
                self._timer = None
            await self._transport.close()
            for ticket in list(self._core.claims.questions):
                self._core.claims.give_up(ticket)
            for ticket in list(self._core.fetches.pending):
                self._core.fetches.finish(ticket, None)
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await self.streams.close()
            if journal := self._journal:
                await self._sync(journal)
                journal.close()
                self._journal = None

    def stamp(self) -> int:
        """The position in the purge log. Take it before fetching, to tell later which purges came after."""
        self._empty = False
        return self._log.applied

    def broadcast(self, announcement: Announcement, body: bytes, stamp: int) -> bool:
        """Queue a response for every peer. False if it is too large or the queue is full."""
        queued = self._core.broadcast(announcement, body, stamp)
        self._follow_up()
        return queued

    def outdated(self, announcement: Announcement, stamp: int) -> bool:
        """Whether a purge since `stamp` may cover the response."""
        return self._log.outdates(announcement, stamp, {})

    async def drain(self) -> None:
        """Wait until the queue is empty."""
        await self._until(lambda: not self._core.outbox.busy or not self._timer, float("inf"))

    def purge(self, purge: Purge, confirm: bool = False) -> None:
        """Spread a purge. Call it in the turn of the loop in which the purge takes effect here.

        With `confirm`, peers report it at once, and not with their next heartbeat.
        """
        self._core.sync.issue(purge, confirm)
        self._follow_up()

    async def confirmation(self) -> Confirmation:
        """Wait a second at most for every peer to carry out this node's purges so far."""
        await self._until(lambda: not self._core.sync.unconfirmed() or not self.connected, _CONFIRM_SECONDS)
        return self.health.confirmation()

    def holding(self, key: int, held: bool, at_once: bool = False) -> None:
        self._empty = False
        self._core.holdings.change(key, held, at_once)
        self._follow_up()

    def holder(self, key: int) -> Peer | None:
        return self._core.holdings.holder(key, monotonic())

    async def fetch(self, peer: Peer, key: int, largest: int = 0) -> Response | None:
        """A silent peer costs 0.2 s, and a slow one at most 1 s. `largest` is the largest stream wanted."""
        if not self._timer:
            return None
        stamp, fetches = self.stamp(), self._core.fetches
        response: Response | None = await self._result(
            lambda done: fetches.begin(peer, key, largest, done, monotonic())
        )
        # A purge may have come between the last datagram and this task's turn.
        return None if response and self.outdated(response[0], stamp) else response

    async def claim(self, key: int, spent: int, seconds: float) -> Turn:
        """Learn whether this node should fetch the key. If another is fetching it, wait up to `seconds`."""
        if not self._timer:
            return Turn()
        now, claims = monotonic(), self._core.claims
        return await self._result(lambda done: claims.begin(key, spent, now + seconds, done, now))

    def release(self, claim: int, key: int, unshared: bool) -> None:
        self._core.claims.release(claim, key, unshared, monotonic())

    def stream_failed(self, name: str, cause: str, unreachable: bool) -> None:
        self.counters.streams_failed += 1
        self.fail("cannot take a large body from a peer", f"{name}: {cause}")
        for peer in self._core.members.caches():
            if unreachable and peer.name == name:
                peer.stream_fault, peer.no_streams_until = cause, monotonic() + _STREAM_PAUSE

    def _result(self, begin: Callable[[Callable[[T], None]], None]) -> asyncio.Future[T]:
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        begin(lambda value: None if result.done() else result.set_result(value))
        self._follow_up()
        return result

    def send(self, payload: bytes) -> None:
        """Send at most 256 KiB to every peer's `MeshHost.message`. It may be lost."""
        self._core.send(payload)
        self._follow_up()

    @property
    def peers(self) -> list[PeerStatus]:
        now = monotonic()
        return [
            PeerStatus(
                peer.name,
                peer.address[0],
                now - peer.heard,
                self._core.sync.behind(peer),
                peer.avoid_until > now,
                peer.profile,
            )
            for peer in sorted(self._core.members.caches(), key=lambda peer: peer.name)
        ]

    def peers_on(self, policy: str) -> set[str]:
        """Their names. A peer of the first release counts until it shows otherwise."""
        return {peer.name for peer in self._core.members.caches() if peer.policy in ("", policy)}

    def note_policy(self, name: str, policy: str) -> None:
        for peer in self._core.members.caches():
            if peer.name == name and peer.profile is None:
                peer.policy = policy

    @property
    def reliability(self) -> float:
        """The share of peers' last few hundred broadcasts that was heard here, repairs included."""
        return self._core.inbox.reliability

    @property
    def connected(self) -> bool:
        return self._transport.connected

    @property
    def host(self) -> str:
        return self._transport.local[0]

    def _handed_over(self) -> bool:
        outbox = self._core.outbox
        return not (outbox.busy or self._core.sync.unconfirmed()) and monotonic() - outbox.last_repair > 0.1

    async def _until(self, condition: Callable[[], bool], seconds: float) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        while not condition() and loop.time() < deadline:
            await asyncio.sleep(_TICK)

    def fail(self, what: str, error: Exception | str) -> None:
        """Count a failure, and log it now and then."""
        self.counters.errors += 1
        if self._warnings.due(what):
            logger.warning("%s: %r", what, error)

    def _receive(self, datagram: bytes, address: Address) -> None:
        if self._timer:
            try:
                self._core.receive(datagram, address)
            except Exception as error:
                self.fail("cannot handle a datagram", error)
            self._follow_up()

    def _tick(self) -> None:
        self._ticking_fast = False
        gap = min(self.settings.heartbeat / 10, 0.1)
        self._timer = asyncio.get_running_loop().call_later(gap, self._tick)
        try:
            if monotonic() >= self._next_review:
                self._review()
            self._core.tick()
        except Exception as error:
            self.fail("cannot run the mesh's timers", error)
        if self._journal and self._journal.dirty and not self._syncing:
            self._syncing = True
            self._spawn(self._sync(self._journal, _SYNC_GAP))
        self._follow_up()

    def _review(self) -> None:
        core = self._core
        self._next_review = monotonic() + self.settings.heartbeat
        if isinstance(self._transport, Unicast):
            core.link.own_address = self._transport.own_address
            core.members.set_listed(self._transport.listed)
        self.health.review(self._host.profile())
        if not self.streams.listening:
            self._spawn(self._listen())

    def _follow_up(self) -> None:
        """Apply new purges, answer peers' fetches, and bring the next tick forward if there is work."""
        if not self._timer:
            return
        core = self._core
        if not self._applying and self._log.applied != self._log.end:
            self._applying = True
            self._spawn(self._apply_purges())
        while core.fetches.requests:
            self._spawn(self._serve(core.fetches.requests.pop()))
        if not self._ticking_fast and core.busy:
            self._ticking_fast = True
            self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            self.fail("a piece of the mesh's work failed", error)

    async def _apply_purges(self) -> None:
        pacer = Pacer()
        while work := self._log.next_to_apply():
            purge, position = work
            if self.settings.send_only or (self._empty and not self.counters.objects_completed):
                position = self._log.end
            else:
                try:
                    await self._host.apply_purge(purge)
                except Exception as error:
                    self.fail("cannot apply a peer's purge yet", error)
                    await asyncio.sleep(0.2)
                    continue
                self.counters.purges_applied += 1
            # Each entry is a write to the journal, so a long run is marked in steps.
            while self._log.base <= position > self._log.applied:
                self._log.mark_applied(min(position, max(self._log.applied, self._log.base) + 256))
                if pacer.due():
                    await pacer.rest()
        self._applying = False
        self._core.confirm_purges()

    async def _serve(self, request: PeerRequest) -> None:
        response = None
        try:
            async with asyncio.timeout(DEADLINE):
                response = await self._host.lookup(request.key, request.largest)
        except Exception as error:
            self.fail("cannot look up an object for a peer", error)
        self._core.answer(request, response)
        self._follow_up()

    def _record(self, author: int, number: int, purge: Purge) -> None:
        try:
            if self._journal:
                self._journal.record(author, number, purge)
        except OSError as error:
            self.fail("cannot save a purge", error)

    async def _sync(self, journal: MeshJournal, pause: float = 0.0) -> None:
        for save, what in ((self._save_purges, "a purge"), (journal.sync, "the purge log")):
            try:
                if save is not None:
                    await save()
            except OSError as error:
                self.fail(f"cannot save {what}", error)
        await asyncio.sleep(pause)
        self._syncing = False
