"""Seals datagrams, and holds what every part of the protocol shares.

Each start of a node is a session, with a random name and a key derived from it. The nonce holds the
session's count of datagrams, so no nonce repeats under one key, and neither a clock nor a disk is involved.
"""

import hmac
from collections.abc import Callable
from functools import lru_cache
from random import Random

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from edged.mesh import wire
from edged.mesh.api import Counters
from edged.mesh.settings import MeshSettings

MAGIC = b"ed"
PREFIX = MAGIC + b"\x01"
SESSION, SEQUENCE, NONCE = slice(3, 19), slice(19, 27), slice(15, 27)
HEADER_SIZE = 27
OVERHEAD = HEADER_SIZE + 16

Address = tuple[str, int]
Transmit = Callable[[bytes, Address | None], None]
"""Sends to one node, or to all of them for None."""


@lru_cache(maxsize=4)
def _stretch(key: str) -> bytes:
    secret = key.encode(errors="surrogateescape")
    return Scrypt(salt=b"edged mesh 1", length=32, n=2**14, r=8, p=1).derive(secret)


def node_id(session: bytes) -> int:
    return int.from_bytes(session[:8]) >> 1


class Link:
    def __init__(
        self, settings: MeshSettings, transmit: Transmit, clock: Callable[[], float], random: Random
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.random = random
        self.counters = Counters()
        self.session = random.randbytes(16)
        self.id = node_id(self.session)
        self.room = settings.datagram_size - OVERHEAD
        """Bytes of plaintext in a datagram."""
        self.sequence = self.echoed = 0
        """The numbers of the last datagram sent, and of the last that came back from the group."""
        self._transmit = transmit
        self._secret = _stretch(settings.key)
        self._cipher = self.cipher_for(self.session)
        self._prefix = PREFIX + self.session

    def cipher_for(self, session: bytes) -> AESGCM:
        return AESGCM(hmac.digest(self._secret, session, "sha256"))

    def send(self, plaintext: bytes, address: Address | None = None) -> None:
        self.sequence += 1
        header = self._prefix + self.sequence.to_bytes(8)
        datagram = header + self._cipher.encrypt(header[NONCE], plaintext, header)
        self.counters.datagrams_sent += 1
        self.counters.bytes_sent += len(datagram)
        self._transmit(datagram, address)

    def on_echo(self, datagram: bytes) -> None:
        if self.echoed < (sequence := int.from_bytes(datagram[SEQUENCE])) <= self.sequence:
            self.echoed = sequence

    def tell(self, message: wire.Control) -> None:
        self.send(wire.CONTROL + wire.encode(message))
