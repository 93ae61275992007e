"""Encrypts and sends this node's datagrams.

A datagram is `ed`, the version (1 byte), the session (16), a sequence number from 1 (8, big-endian), and then
AES-256-GCM ciphertext and tag. Those first 27 bytes are the associated data, and their last 12 are the nonce.

Each start of a node picks a random session, whose first 63 bits are the node's id. The session's key is
HMAC-SHA256(scrypt(shared key), session). So no nonce repeats under one key, without help from a clock or a
disk.
"""

import hashlib
import hmac
from collections.abc import Callable
from functools import lru_cache
from random import Random

from edged.mesh import wire
from edged.mesh.api import MeshCounters
from edged.mesh.settings import MeshSettings
from edged.net.cipher import Cipher

MAGIC = b"ed"
PREFIX = MAGIC + b"\x01"
SESSION, SEQUENCE, NONCE = slice(3, 19), slice(19, 27), slice(15, 27)
HEADER_SIZE = 27
OVERHEAD = HEADER_SIZE + 16

Address = tuple[str, int]
Transmit = Callable[[bytes, Address | None], None]
"""Sends to one node, or to the group for None."""
_SLOW = 0.1
_LOST = 1.0


@lru_cache(maxsize=4)
def _stretch(key: str) -> bytes:
    secret = key.encode(errors="surrogateescape")
    return hashlib.scrypt(secret, salt=b"edged mesh 1", n=2**14, r=8, p=1, dklen=32)


def label(address: Address) -> str:
    """On Redis, an address is the name of a node's channel, which anyone can choose."""
    host, port = address
    if not port:
        return f"channel {''.join(filter(str.isalnum, host))}"
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def node_id(session: bytes) -> int:
    return int.from_bytes(session[:8]) >> 1


class MeshLink:
    """This node's session: it sends datagrams, and holds the settings, clock and counters of the protocol."""

    def __init__(
        self, settings: MeshSettings, transmit: Transmit, clock: Callable[[], float], random: Random
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.random = random
        self.counters = MeshCounters()
        self.session = random.randbytes(16)
        self.id = node_id(self.session)
        self.max_payload = settings.datagram_size - OVERHEAD
        """Bytes of plaintext in a datagram."""
        self.sequence = self.echoed = 0
        """The numbers of the last datagram sent, and of the last that came back from the group."""
        self.unicast = settings.peer_list is not None
        self.audience: list[Address | None] = [] if self.unicast else [None]
        self.greeted = self.audience
        """Where data and heartbeats go; None is the group. By unicast, data goes only to live peers."""
        self.own_address: Address | None = None
        self._transmit = transmit
        self._secret = _stretch(settings.key)
        self._cipher = self.cipher_for(self.session)
        self._prefix = PREFIX + self.session

    def cipher_for(self, session: bytes) -> Cipher:
        return Cipher(hmac.digest(self._secret, session, "sha256"))

    def send(self, plaintext: bytes, address: Address | None = None, greeting: bool = False) -> int:
        """Returns the bytes sent, in all copies."""
        self.sequence += 1
        header = self._prefix + self.sequence.to_bytes(8)
        datagram = header + self._cipher.encrypt(header[NONCE], plaintext, header)
        targets = (address,) if address else self.greeted if greeting else self.audience
        self.counters.datagrams_sent += len(targets)
        self.counters.bytes_sent += len(targets) * len(datagram)
        for target in targets:
            self._transmit(datagram, target)
        return len(targets) * len(datagram)

    def loop_back(self) -> None:
        """A group returns each datagram to its sender. By unicast, this sends the last one's header."""
        if self.own_address is not None:
            self._transmit(self._prefix + self.sequence.to_bytes(8), self.own_address)

    def on_echo(self, datagram: bytes) -> None:
        if self.echoed < (sequence := int.from_bytes(datagram[SEQUENCE])) <= self.sequence:
            self.echoed = sequence

    def send_control(self, message: wire.Control, address: Address | None = None) -> None:
        self.send(wire.CONTROL + wire.encode(message), address)

    def send_for(self, address: Address, message: wire.Control) -> None:
        """A message that the first release expects through the group, though it is for one node."""
        self.send_control(message, address if self.unicast else None)

    def greet(self, message: wire.Control) -> None:
        self.send(wire.CONTROL + wire.encode(message), greeting=True)


class Echo:
    """Tells whether this node keeps up with the mesh, by timing the return of its own requests.

    What a node sends to the group comes back to it, queued behind all that it has yet to read. Until a
    request has come back, its answer cannot have been read either, so to ask again would only lengthen that
    queue.
    """

    def __init__(self, link: MeshLink) -> None:
        self.slow = False
        """The last request took long to come back, or never did."""
        self._link = link
        self._sequence = 0
        self._sent = 0.0

    def expect(self, now: float) -> None:
        """The datagram just sent was a request."""
        self._sequence, self._sent, self.slow = self._link.sequence, now, False
        self._link.loop_back()

    def awaited(self, now: float) -> bool:
        if self._link.echoed >= self._sequence:
            return False
        self.slow = now - self._sent > _SLOW
        return now - self._sent < _LOST
