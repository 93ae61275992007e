"""Who is on the mesh, and which datagrams are really theirs.

A new session is unverified until it echoes a nonce made here. Only datagrams numbered after that proof are
accepted, each once, within a window of 2,048. So recorded datagrams cannot be replayed, even to a node that
has restarted or has forgotten the sender.
"""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from edged.mesh import wire
from edged.mesh.api import Drop
from edged.mesh.link import (
    HEADER_SIZE,
    MAGIC,
    NONCE,
    OVERHEAD,
    PREFIX,
    SEQUENCE,
    SESSION,
    Address,
    Link,
    node_id,
)

MAX_PEERS = 128
MAX_UNVERIFIED = 256
SILENT_HEARTBEATS = 8
WINDOW = 2048
_WINDOW_FULL = (1 << WINDOW) - 1
_CHALLENGE_GAP = 0.05


@dataclass(slots=True, eq=False)
class Peer:
    """What is known of another node's session."""

    session: bytes
    id: int
    cipher: AESGCM
    address: Address
    since: float
    heard: float
    nonce: int
    """What it must echo; 0 once it has."""
    challenged: float = float("-inf")
    name: str = ""
    send_only: bool = False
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


class Members:
    """Decrypts incoming datagrams, challenges new senders, and drops peers that fall silent."""

    def __init__(
        self, link: Link, on_challenged: Callable[[int], None], on_change: Callable[[], None]
    ) -> None:
        self.peers: dict[bytes, Peer] = {}
        self.unverified: dict[bytes, Peer] = {}
        self._link = link
        self._on_challenged = on_challenged
        self._on_change = on_change
        self._timeout = max(SILENT_HEARTBEATS * link.settings.heartbeat, 1.0)

    def open(self, datagram: bytes, address: Address, now: float) -> tuple[Peer, bytes] | None:
        """The sender and the plaintext, if the datagram is authentic, new and from a proven session."""
        if len(datagram) <= OVERHEAD or not datagram.startswith(PREFIX):
            self._drop("version" if len(datagram) > OVERHEAD and datagram.startswith(MAGIC) else "malformed")
            return None
        session = datagram[SESSION]
        peer = self.peers.get(session) or self.unverified.get(session)
        cipher = peer.cipher if peer else self._link.cipher_for(session)
        try:
            plaintext = cipher.decrypt(datagram[NONCE], datagram[HEADER_SIZE:], datagram[:HEADER_SIZE])
        except InvalidTag:
            self._drop("forged")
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

    def _verify(self, peer: Peer, message: wire.Control | None, address: Address, now: float) -> None:
        if isinstance(message, wire.Proof) and message.nonce == peer.nonce:
            if len(self.peers) >= MAX_PEERS:
                self._drop("overflow")
                return
            peer.nonce, peer.seen, peer.since, peer.address = 0, _WINDOW_FULL, now, address
            peer.name, peer.send_only, peer.parcels = message.name, message.send_only, message.parcels
            self.peers[peer.session] = self.unverified.pop(peer.session)
            self._on_change()
            return
        if isinstance(message, wire.Challenge) and message.to == self._link.id:
            self._on_challenged(message.nonce)
        else:
            self._drop("unverified")
        self._challenge(peer, now)

    def _challenge(self, peer: Peer, now: float) -> None:
        if now - peer.challenged >= _CHALLENGE_GAP:
            peer.challenged = now
            self._link.send_control(wire.Challenge(peer.id, peer.nonce))

    def remove(self, peer: Peer) -> None:
        del self.peers[peer.session]
        self._on_change()

    def tick(self, now: float) -> None:
        for peer in [peer for peer in self.peers.values() if now - peer.heard > self._timeout]:
            self.remove(peer)
        for peer in list(self.unverified.values()):
            if now - peer.since > self._timeout:
                del self.unverified[peer.session]
            elif now - peer.heard < 6 * _CHALLENGE_GAP:
                self._challenge(peer, now)

    def caches(self) -> list[Peer]:
        return [peer for peer in self.peers.values() if not peer.send_only]

    def name_clashes(self) -> tuple[str, ...]:
        """Names in use twice. A crashed session falls silent before its successor joins, so is no clash."""
        settings, caches = self._link.settings, self.caches()
        joined = {peer.name: peer.since for peer in caches}
        names = Counter(peer.name for peer in caches if peer.heard >= joined[peer.name])
        names[settings.node] += not settings.send_only
        return tuple(sorted(name for name, count in names.items() if count > 1))
