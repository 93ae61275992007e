"""Fetching from peers: who holds what, then a request to the group, and an answer to the asker alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

from edged.mesh import wire
from edged.mesh.api import Announcement
from edged.mesh.inbox import Inbox
from edged.mesh.link import MeshLink
from edged.mesh.members import Members, Peer
from edged.mesh.outbox import Outbox, Parcel

DEADLINE = 1.0
AVOID = 5.0
MAX_PENDING = 256
ASK_GAP = 0.04
ASKS = 5
"""Unanswered requests before a peer counts as silent. A timeout would blame it for a stall of this node."""
_REMEMBERED = 4096

Response = tuple[Announcement, bytes]
Done = Callable[[Response | None], None]
SLOTS = 1 << 24
_SWEEP_HEARTBEATS = 300
_SEND_GAP = 0.01


class Holdings:
    """Announces the keys that this node holds, and keeps a bitmap of each peer's, by the key's low bits.

    It is a hint. A wrong bit costs one round trip, after which it is cleared, or one fetch from the origin.
    """

    def __init__(self, link: MeshLink, members: Members, held_keys: Callable[[], Iterator[int]]) -> None:
        self._enabled = link.settings.peer_fetch and not link.settings.send_only
        self._link = link
        self._members = members
        self._held_keys = held_keys
        self._batch = min((link.max_payload - 16) // 5, 512)
        self._changes: dict[int, bool] = {}
        self._sweep: Iterator[int] | None = None
        self._next_sweep = float("inf")
        self._sent = float("-inf")

    @property
    def busy(self) -> bool:
        return bool(self._changes) or self._sweep is not None

    def change(self, key: int, held: bool, at_once: bool = False) -> None:
        if self._enabled:
            self._changes[key % SLOTS] = held
            if at_once or len(self._changes) >= self._batch:
                self._flush()

    def repeat_all(self) -> None:
        if self._enabled:
            self._next_sweep = float("-inf")

    def _flush(self) -> None:
        changes, self._changes = self._changes.items(), {}
        added = [slot for slot, held in changes if held]
        self._link.send_control(wire.HoldingsUpdate(added, [slot for slot, held in changes if not held]))

    def tick(self, now: float) -> None:
        if now - self._sent < _SEND_GAP:
            return
        self._sent = now
        if self._changes:
            self._flush()
        if self._sweep is None and now >= self._next_sweep:
            self._next_sweep = now + _SWEEP_HEARTBEATS * self._link.settings.heartbeat
            self._sweep = self._held_keys()
        if self._sweep is not None:
            if slots := [key % SLOTS for key in islice(self._sweep, self._batch)]:
                self._link.send_control(wire.HoldingsUpdate(slots, []))
            else:
                self._sweep = None

    def on_message(self, peer: Peer, message: wire.HoldingsUpdate) -> None:
        if not self._enabled:
            return
        bits = peer.holdings = peer.holdings or bytearray(SLOTS // 8)
        for key in message.added:
            bits[key % SLOTS >> 3] |= 1 << (key & 7)
        for key in message.removed:
            bits[key % SLOTS >> 3] &= ~(1 << (key & 7))

    def holders(self, key: int, now: float) -> list[Peer]:
        byte, bit = key % SLOTS >> 3, 1 << (key & 7)
        return [peer for peer in self._members.responsive(now) if peer.holdings and peer.holdings[byte] & bit]

    def holder(self, key: int, now: float) -> Peer | None:
        holders = self.holders(key, now)
        return self._link.random.choice(holders) if holders else None


@dataclass(slots=True)
class PendingFetch:
    peer: Peer
    key: int
    largest: int
    done: Done
    began: float
    asked: float
    asks: int = 1


@dataclass(slots=True)
class PeerRequest:
    """A peer's fetch, with the stamp from before the cache was consulted."""

    peer: Peer
    ticket: int
    key: int
    largest: int
    stamp: int


class PeerFetches:
    """Asks peers for responses that they hold, and answers their requests."""

    def __init__(self, link: MeshLink, holdings: Holdings, inbox: Inbox, outbox: Outbox) -> None:
        self.pending: dict[int, PendingFetch] = {}
        self.requests: list[PeerRequest] = []
        """Waiting to be taken, looked up and answered."""
        self._link = link
        self._holdings = holdings
        self._inbox = inbox
        self._outbox = outbox
        self._unanswered = 0
        self._refused: dict[int, bool] = {}
        """Whether each recent ticket was refused. Each is looked up once: two answers must never mix."""

    def begin(self, peer: Peer, key: int, largest: int, done: Done, now: float) -> None:
        ticket = wire.TICKET | self._link.random.getrandbits(62)
        if len(self.pending) >= MAX_PENDING or not self._inbox.expect(peer, ticket, now):
            return done(None)
        largest = 0 if now < peer.no_streams_until else largest
        self.pending[ticket] = fetch = PendingFetch(peer, key, largest, done, now, now)
        return self._ask(ticket, fetch)

    def _ask(self, ticket: int, fetch: PendingFetch) -> None:
        self._link.send_for(
            fetch.peer.address, wire.FetchRequest(fetch.peer.id, ticket, fetch.key, fetch.largest)
        )

    def on_busy(self, ticket: int) -> None:
        if fetch := self.pending.get(ticket):
            fetch.asks = 1

    def finish(self, ticket: int, response: Response | None) -> None:
        """The peer answered."""
        if fetch := self.pending.pop(ticket, None):
            self._inbox.cancel(fetch.peer, ticket)
            if response:
                self._link.counters.fetches_completed += 1
            else:
                self._link.counters.fetches_missed += 1
                self._holdings.on_message(fetch.peer, wire.HoldingsUpdate([], [fetch.key]))
            fetch.done(response)

    def fail(self, ticket: int, now: float) -> None:
        fetch = self.pending.pop(ticket)
        self._inbox.cancel(fetch.peer, ticket)
        fetch.peer.avoid_until = now + AVOID
        self._link.counters.fetches_failed += 1
        fetch.done(None)

    def tick(self, now: float) -> None:
        for ticket, fetch in list(self.pending.items()):
            assembly = self._inbox.assemblies.get((fetch.peer, ticket))
            silent = assembly and assembly.shape is None and now - fetch.asked >= ASK_GAP
            if assembly is None or now - fetch.began > DEADLINE or (silent and fetch.asks == ASKS):
                self.fail(ticket, now)
            elif silent:
                fetch.asked, fetch.asks = now, fetch.asks + 1
                self._ask(ticket, fetch)

    def on_fetch(self, peer: Peer, fetch: wire.FetchRequest, stamp: int) -> None:
        if fetch.ticket not in self._refused:
            if len(self._refused) >= _REMEMBERED:
                self._refused = dict(list(self._refused.items())[_REMEMBERED // 2 :])
            refused = not self._link.settings.peer_fetch or self._unanswered >= MAX_PENDING
            self._refused[fetch.ticket] = refused = refused or fetch.ticket < wire.TICKET
            if not refused:
                self._unanswered += 1
                self.requests.append(PeerRequest(peer, fetch.ticket, fetch.key, fetch.largest, stamp))
        elif peer.profile is not None and not self._refused[fetch.ticket]:
            self._link.send_control(wire.Busy(fetch.ticket), peer.address)
        if self._refused[fetch.ticket]:
            self._link.send_for(peer.address, wire.NotHeld(fetch.ticket))

    def answer(self, request: PeerRequest, response: Response | None, now: float) -> None:
        self._unanswered -= 1
        if response and self._outbox.put(
            Parcel(*response, request.stamp, request.ticket, request.peer.address), now
        ):
            self._link.counters.fetches_served += 1
        else:
            self._refused[request.ticket] = True
            self._link.send_for(request.peer.address, wire.NotHeld(request.ticket))
