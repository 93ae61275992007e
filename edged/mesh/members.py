"""Who is on the mesh, and which datagrams are really theirs.

A new session is unverified until it echoes a nonce made here. Only datagrams numbered after that proof are
accepted, each once, within a window of 2,048. So recorded datagrams cannot be replayed, even to a node that
has restarted or has forgotten the sender.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from edged.mesh import wire
from edged.mesh.api import Cause, Drop, Profile
from edged.mesh.link import (
    HEADER_SIZE,
    MAGIC,
    NONCE,
    OVERHEAD,
    PREFIX,
    SEQUENCE,
    SESSION,
    Address,
    MeshLink,
    node_id,
)
from edged.net.cipher import Cipher

MAX_PEERS = 128
MAX_UNVERIFIED = 256
SILENT_HEARTBEATS = 8
_MOST_STRANGERS = 16
WINDOW = 2048
_WINDOW_FULL = (1 << WINDOW) - 1
_CHALLENGE_GAP = 0.05


@dataclass(slots=True, eq=False)
class Peer:
    """What is known of another node's session."""

    session: bytes
    id: int
    cipher: Cipher
    address: Address
    since: float
    heard: float
    nonce: int
    """The number that it must send back to prove that it is live; 0 once it has."""
    challenged: float = float("-inf")
    name: str = ""
    send_only: bool = False
    unlisted: bool = False
    """Its address has been taken out of the DNS, so it will not be missed."""
    profile: Profile | None = None
    policy: str = ""
    """Of a peer without a profile, this is known only once its policy has sent a message."""
    sequence: int = 0
    seen: int = 0
    """Bit i is set once datagram `sequence - i` has been received."""
    parcels: int = 0
    progress: wire.Progress = field(default_factory=dict)
    reported: bool = False
    """A heartbeat has told which purges it has."""
    stamp: int = 0
    covered: deque[tuple[int, int]] = field(default_factory=lambda: deque([(0, 0)], maxlen=64))
    """(stamp, position): at that stamp, the peer had applied every purge in our log up to that position."""
    holdings: bytearray | None = None
    avoid_until: float = float("-inf")
    no_streams_until: float = float("-inf")
    stream_fault: str = ""

    def describe(self, profile: Profile | None) -> None:
        if profile is not None:
            self.profile, self.policy = profile, profile.policy


class Members:
    """Decrypts incoming datagrams, challenges new senders, and drops peers that fall silent."""

    def __init__(
        self, link: MeshLink, on_challenged: Callable[[Peer, int], None], on_change: Callable[[], None]
    ) -> None:
        self.peers: dict[bytes, Peer] = {}
        self.unverified: dict[bytes, Peer] = {}
        self.lost: dict[str, tuple[float, Address]] = {}
        """By name: when a peer that did not say goodbye was last heard, and from where."""
        self.unresolved: list[str] = []
        self._listed: dict[Address, bool] = {}
        """By unicast: each listed address, and whether it may be silent, as our own or after a goodbye."""
        self.strangers: dict[Address, tuple[Cause, float]] = {}
        """Senders that cannot become peers: why not, and when they were last heard."""
        self._joined: dict[str, float] = {}
        """By name: when its latest session joined."""
        self._link = link
        self._on_challenged = on_challenged
        self._on_change = on_change
        self._responsive_for = max(3 * link.settings.heartbeat, 1.0)
        self._timeout = max(SILENT_HEARTBEATS * link.settings.heartbeat, 1.0)

    def open(self, datagram: bytes, address: Address, now: float) -> tuple[Peer, bytes] | None:
        """The sender and the plaintext, if the datagram is authentic, new and from a proven session."""
        if len(datagram) <= OVERHEAD or not datagram.startswith(PREFIX):
            ours = len(datagram) > OVERHEAD and datagram.startswith(MAGIC)
            self._drop("version" if ours else "malformed")
            if ours:
                self._note_stranger(address, "other-version", now)
            return None
        session = datagram[SESSION]
        peer = self.peers.get(session) or self.unverified.get(session)
        cipher = peer.cipher if peer else self._link.cipher_for(session)
        plaintext = cipher.decrypt(datagram[NONCE], datagram[HEADER_SIZE:], datagram[:HEADER_SIZE])
        if plaintext is None:
            self._drop("forged")
            if peer is None:
                self._note_stranger(address, "wrong-key", now)
            return None
        if peer is None:
            if len(self.unverified) >= MAX_UNVERIFIED:
                del self.unverified[next(iter(self.unverified))]
            nonce = self._link.random.randrange(1, 1 << 63)
            peer = self.unverified[session] = Peer(
                session, node_id(session), cipher, address, now, now, nonce
            )
        ahead = int.from_bytes(datagram[SEQUENCE]) - peer.sequence
        if ahead > 0:
            peer.sequence += ahead
            peer.seen = (peer.seen << ahead | 1) & _WINDOW_FULL if ahead < WINDOW else 1
        elif -ahead < WINDOW and not peer.seen >> -ahead & 1:
            peer.seen |= 1 << -ahead
        else:
            self._drop("replayed")
            return None
        peer.heard = now
        if not peer.nonce:
            return peer, plaintext
        self._verify(peer, wire.decode_control(plaintext), address, now)
        return None

    def _drop(self, reason: Drop) -> None:
        self._link.counters.datagrams_dropped[reason] += 1

    def _note_stranger(self, address: Address, cause: Cause, now: float) -> None:
        if address in self.strangers or len(self.strangers) < _MOST_STRANGERS:
            self.strangers[address] = cause, now

    def _verify(self, peer: Peer, message: wire.Control | None, address: Address, now: float) -> None:
        if isinstance(message, wire.Proof) and message.nonce == peer.nonce:
            if len(self.peers) >= MAX_PEERS:
                self._drop("overflow")
                return
            peer.nonce, peer.seen, peer.since, peer.address = 0, _WINDOW_FULL, now, address
            peer.name, peer.send_only, peer.parcels = message.name, message.send_only, message.parcels
            peer.describe(message.profile)
            self.peers[peer.session] = self.unverified.pop(peer.session)
            self.strangers.pop(address, None)
            self.excuse(address, False)
            if not peer.send_only:
                self.lost.pop(peer.name, None)
                self._joined[peer.name] = now
            self._on_change()
            return
        if isinstance(message, wire.Challenge) and message.to == self._link.id:
            self._on_challenged(peer, message.nonce)
        else:
            self._drop("unverified")
        if now - peer.since > self._timeout / 2 or address in self.strangers:
            self._note_stranger(address, "one-way", now)
        self._challenge(peer, now)

    def _challenge(self, peer: Peer, now: float) -> None:
        if now - peer.challenged >= _CHALLENGE_GAP:
            peer.challenged = now
            self._link.send_for(peer.address, wire.Challenge(peer.id, peer.nonce))

    def remove(self, peer: Peer) -> None:
        del self.peers[peer.session]
        if all(other.name != peer.name for other in self.peers.values()):
            self._joined.pop(peer.name, None)
        self._on_change()

    def tick(self, now: float) -> None:
        for peer in [peer for peer in self.peers.values() if now - peer.heard > self._timeout]:
            # The node is not lost if it has joined again since, under a new session.
            if (
                not (peer.send_only or peer.unlisted)
                and self._joined.get(peer.name, peer.since) <= peer.heard
            ):
                self.lost[peer.name] = peer.heard, peer.address
            self.remove(peer)
        for name in list(self.lost):
            if now - self.lost[name][0] > self._link.settings.forget_after or len(self.lost) > MAX_PEERS:
                del self.lost[name]
        for address in [
            address for address, (_, when) in self.strangers.items() if now - when > self._timeout
        ]:
            del self.strangers[address]
        for peer in list(self.unverified.values()):
            if now - peer.since > self._timeout:
                del self.unverified[peer.session]
            elif now - peer.heard < 6 * _CHALLENGE_GAP:
                self._challenge(peer, now)
        self.address_group(now)

    def address_group(self, now: float) -> None:
        """Data for a dead host would wait for ARP in the socket's buffer, and crowd out the rest."""
        link = self._link
        if link.unicast:
            recently = now - self._responsive_for
            link.audience = list(
                dict.fromkeys(peer.address for peer in self.peers.values() if peer.heard > recently)
            )
            known = [peer.address for peer in (*self.peers.values(), *self.unverified.values())]
            link.greeted = list(dict.fromkeys([*known, *self._listed, *(at for _, at in self.lost.values())]))

    def set_listed(self, found: dict[Address, list[Address]]) -> None:
        """The addresses of each name that the settings list."""
        self.unresolved = [host for (host, _), addresses in found.items() if not addresses]
        before = self._listed
        self._listed = {address: before.get(address, False) for each in found.values() for address in each}
        removed = before.keys() - self._listed.keys()
        self.lost = {name: last for name, last in self.lost.items() if last[1] not in removed}
        for peer in self.peers.values():
            peer.unlisted = peer.address in removed or (peer.unlisted and peer.address not in self._listed)

    def excuse(self, address: Address, excused: bool = True) -> None:
        if address in self._listed:
            self._listed[address] = excused

    def unanswered(self) -> list[Address]:
        """The listed addresses that nothing else accounts for."""
        known = {*self.strangers, *(at for _, at in self.lost.values())}
        known.update(peer.address for peer in self.peers.values())
        return [address for address, excused in self._listed.items() if not excused and address not in known]

    def caches(self) -> list[Peer]:
        """The peers that hold content. Of a node that crashed and came back, only the new session counts."""
        return [
            peer
            for peer in self.peers.values()
            if not peer.send_only and peer.heard >= self._joined[peer.name]
        ]

    def responsive(self, now: float) -> list[Peer]:
        """The peers that were heard lately and are not being avoided, so that a client may wait for them."""
        recently = now - self._responsive_for
        return [peer for peer in self.peers.values() if peer.avoid_until <= now and peer.heard > recently]

    def name_clashes(self) -> tuple[str, ...]:
        settings, names = self._link.settings, Counter(peer.name for peer in self.caches())
        names[settings.node] += not settings.send_only
        return tuple(sorted(name for name, count in names.items() if count > 1))
