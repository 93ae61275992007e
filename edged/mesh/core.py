"""One node's side of the protocol, free of I/O: datagrams and ticks in, datagrams and host calls out."""

from collections.abc import Callable
from random import Random

from msgspec.structs import replace

from edged.mesh import wire
from edged.mesh.api import Announcement, Discard, MeshHost, Profile
from edged.mesh.claims import Claims
from edged.mesh.fetches import Holdings, PeerFetches, PeerRequest, Response
from edged.mesh.inbox import Inbox
from edged.mesh.link import SESSION, Address, MeshLink, Transmit
from edged.mesh.members import Members, Peer
from edged.mesh.outbox import Outbox, Parcel
from edged.mesh.purge_log import PurgeLog
from edged.mesh.purge_sync import PurgeSync
from edged.mesh.settings import MeshSettings

_AUTHORS_IN_OFFER = 4
_EAGER = 0.1
_SEARCHING = 0.2
"""Shorter gaps between heartbeats, as shares of the usual one: with news, and while a peer is missing."""


class MeshProtocol:
    """Joins the parts of the protocol, and passes each datagram and tick to the part that handles it."""

    def __init__(
        self,
        settings: MeshSettings,
        host: MeshHost,
        log: PurgeLog,
        transmit: Transmit,
        clock: Callable[[], float],
        random: Random,
    ) -> None:
        self.settings = settings
        self.log = log
        self.link = link = MeshLink(settings, transmit, clock, random)
        self.counters = link.counters
        self.members = Members(link, self._prove, self._members_changed)
        self.outbox = Outbox(link, self._make_offer)
        self.inbox = Inbox(link, self._accept, self._deliver)
        self.sync = PurgeSync(link, self.members, log, self._send_large)
        self.holdings = Holdings(link, self.members, host.held_keys)
        self.fetches = PeerFetches(link, self.holdings, self.inbox, self.outbox)
        self.claims = Claims(link, self.members)
        self.profile = Profile(shares_fetches=settings.shares_fetches)
        self._host = host
        self._clock = clock
        self._names: tuple[str, ...] = ()
        self._heartbeat_at = self._purged = float("-inf")
        self._reported = (0, log.applied)
        self._introduce = False

    @property
    def busy(self) -> bool:
        """Whether the next tick should come within milliseconds, not within a tenth of a heartbeat."""
        return bool(
            self.outbox.busy
            or self.inbox.assemblies
            or self.fetches.pending
            or self.claims.questions
            or self.sync.busy
            or self.holdings.busy
            or self._introduce
        )

    def tick(self) -> None:
        now = self._clock()
        self.members.tick(now)
        self.sync.tick(now)
        self.outbox.pump(now)
        self.inbox.tick(now)
        self.fetches.tick(now)
        self.claims.tick(now)
        # An early heartbeat lets peers notice a lost last broadcast, and confirms a purge sooner.
        news = self._reported != (self.outbox.parcels, self.log.applied)
        share = _EAGER if news else _SEARCHING if self._misses_a_peer(now) else 1
        if self._introduce or now - self._heartbeat_at >= self.settings.heartbeat * share:
            self.send_heartbeat()
        self.confirm_purges()
        self.holdings.tick(now)

    def _misses_a_peer(self, now: float) -> bool:
        """A peer that returns serves purged content until it hears a heartbeat, so those then come sooner."""
        lately = now - 1.5 * self.settings.heartbeat
        return bool(self.members.lost) or any(peer.heard < lately for peer in self.members.peers.values())

    def confirm_purges(self) -> None:
        for author in self.sync.confirmations_due():
            progress = {author.id: self.log.progress[author.id]}
            self.link.send_control(
                wire.Heartbeat(self.outbox.parcels, self.log.applied, progress), author.address
            )

    def send_heartbeat(self) -> None:
        self._heartbeat_at = self._clock()
        if self._reported[1] != self.log.applied:
            self._purged = self._heartbeat_at
        self._reported = self.outbox.parcels, self.log.applied
        for page in self.sync.pages(self._introduce):
            self.link.greet(wire.Heartbeat(*self._reported, page, self.profile))
        self._introduce = False

    def broadcast(self, announcement: Announcement, body: bytes, stamp: int) -> bool:
        return self.outbox.put(Parcel(announcement, body, stamp), self._clock())

    def send(self, payload: bytes) -> None:
        if len(payload) > wire.MAX_POLICY_MESSAGE:
            raise ValueError(
                f"a message to peers holds at most {wire.MAX_POLICY_MESSAGE} bytes, not {len(payload)}"
            )
        self.outbox.put(Parcel(wire.PolicyMessage(), payload), self._clock())

    def answer(self, request: PeerRequest, response: Response | None) -> None:
        usable = response and not self.log.outdates(response[0], request.stamp, {})
        self.fetches.answer(request, response if usable else None, self._clock())

    def receive(self, datagram: bytes, address: Address) -> None:
        link, counters = self.link, self.counters
        if datagram[SESSION] == link.session:
            link.on_echo(datagram)
            self.members.excuse(address)
            return
        counters.datagrams_received += 1
        counters.bytes_received += len(datagram)
        if self.settings.datagram_loss and link.random.random() < self.settings.datagram_loss:
            counters.datagrams_dropped["simulated"] += 1
            return
        now = self._clock()
        if opened := self.members.open(datagram, address, now):
            peer, plaintext = opened
            if plaintext.startswith(wire.PART):
                if self.inbox.on_part(peer, plaintext, now):
                    return
            elif message := wire.decode_control(plaintext):
                self._on_control(peer, message, now)
                return
            counters.datagrams_dropped["malformed"] += 1

    def _on_control(self, peer: Peer, message: wire.Control, now: float) -> None:
        match message:
            case wire.HoldingsUpdate():
                self.holdings.on_message(peer, message)
            case wire.Heartbeat():
                peer.describe(message.profile)
                self.sync.on_heartbeat(peer, message)
                self.inbox.catch_up(peer, min(message.parcels, wire.TICKET - 1), now)
            case wire.Purges() | wire.WantPurges() | wire.Forgotten():
                self.sync.on_message(peer, message)
            case wire.Repair(to=self.link.id):
                self.outbox.repair(message, peer.address, now)
            case wire.FetchRequest(to=self.link.id):
                self.fetches.on_fetch(peer, message, self.log.applied)
            case wire.NotHeld():
                self.fetches.finish(message.ticket, None)
            case wire.Busy():
                self.fetches.on_busy(message.ticket)
            case wire.FetchClaim() | wire.Ruling() | wire.Await() | wire.FetchNews() | wire.Unshared():
                self.claims.on_message(peer, message, now)
            case wire.Challenge(to=self.link.id):
                self._prove(peer, message.nonce)
            case wire.Goodbye():
                self.members.excuse(peer.address)
                self.members.remove(peer)

    def _prove(self, peer: Peer, nonce: int) -> None:
        self.link.send_for(
            peer.address,
            wire.Proof(nonce, self.settings.node, self.settings.send_only, self.outbox.parcels, self.profile),
        )
        self._introduce = True
        self.holdings.repeat_all()

    def _members_changed(self) -> None:
        if self.link.unicast:
            before = set(self.link.audience)
            self.members.address_group(self._clock())
            if not before.issuperset(self.link.audience):
                self.holdings.repeat_all()
        for ticket, fetch in list(self.fetches.pending.items()):
            if fetch.peer.session not in self.members.peers:
                self.fetches.fail(ticket, self._clock())
        caching = {peer.name for peer in self.members.peers.values() if not peer.send_only}
        names = tuple(sorted(caching - {self.settings.node}))
        if names != self._names:
            self._names = names
            self._host.peers_changed(names)

    def _send_large(self, purges: wire.Purges) -> None:
        self.outbox.put(Parcel(purges, b""), self._clock())

    def _make_offer(self, announcement: Announcement, stamp: int) -> wire.Offer | None:
        """The head to send with a response, or None if a purge since `stamp` covers it."""
        log = self.log
        if log.outdates(announcement, stamp, {}):
            return None
        recent = (
            log.applied != self._reported[1]
            or self._heartbeat_at - self._purged < 2 * self.settings.heartbeat
        )
        return wire.Offer(announcement, log.applied, self.sync.latest(_AUTHORS_IN_OFFER) if recent else {})

    def _accept(self, peer: Peer, number: int, head: wire.Head, size: int) -> bool:
        if not isinstance(head, wire.Offer):
            return size <= wire.MAX_POLICY_MESSAGE
        if head.announcement.size != size:
            self.counters.datagrams_dropped["malformed"] += 1
            return False
        settings = self.settings
        if number < wire.TICKET:
            lost = bool(settings.object_loss) and self.link.random.random() < settings.object_loss
            self.inbox.observe(not lost)
            if lost:
                return self._discard(number, "simulated")
        if size > settings.max_object_size and not head.announcement.streamed:
            return self._discard(number, "too_large")
        if self.sync.outdates(peer, head):
            return self._discard(number, "purged")
        if number >= wire.TICKET:
            return (
                number in self.fetches.pending and self.fetches.pending[number].key == head.announcement.key
            )
        self.counters.objects_heard += 1
        return not settings.send_only and self._host.wants(head.announcement)

    def _discard(self, number: int, reason: Discard) -> bool:
        self.counters.objects_abandoned[reason] += 1
        self.fetches.finish(number, None)
        return False

    def _deliver(self, peer: Peer, number: int, head: wire.Head, body: bytes, elapsed: float) -> None:
        if isinstance(head, wire.PolicyMessage):
            if not self.settings.send_only:
                self._host.message(peer.name, body)
        elif isinstance(head, wire.Purges):
            self.sync.on_message(peer, head)
        elif self.sync.outdates(peer, head):
            self._discard(number, "purged")
        else:
            announcement = head.announcement
            if elapsed:
                announcement = replace(announcement, delay=announcement.delay + elapsed)
            if number >= wire.TICKET:
                self.fetches.finish(number, (announcement, body))
            else:
                self.counters.objects_completed += 1
                self._host.received(announcement, body)
