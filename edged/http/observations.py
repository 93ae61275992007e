"""A sample of the requests that went to the origin, from which advice is made."""

import secrets
from collections import deque

import msgspec

MOST_BYTES = 4 << 20
_OVERHEAD = 48


class Observation(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One origin request. What could identify a visitor is a hash, under a key that only the node has."""

    at: float
    weight: int
    """How many origin requests it stands for."""
    size: int = 0
    url: bytes = b""
    """As in the cache key. Empty if no advice can bear on it, as for a POST. Then nothing below is set."""
    status: int = 0
    version: int = 0
    """A hash of the body."""
    variant: int = 0
    """A hash of the coding, and of the headers that Vary names, apart from Cookie and User-Agent."""
    cookies: tuple[tuple[bytes, int], ...] = ()
    agent: int = 0
    visitor: int = 0
    """The client's address, and any headers that are named like credentials."""
    credentials: bool = False
    insists: bool = False
    """The client would have taken no stored response."""

    forbidden: bool = False
    """No setting that advice gives would store it."""
    lifetime: float = 0.0
    age: float = 0.0
    stated: bool = False
    """The lifetime is the origin's own or a `ttl`, and not a guess or `default_ttl`."""
    shared: bool = False
    """The origin itself lets it be shared, so a cookie on the request does not keep it out."""
    clock_behind: int = 0
    """The seconds of `age` that only its Date accounts for."""
    sets_cookies: tuple[bytes, ...] = ()
    """Their names, if they kept it from being stored."""
    varies_on_cookie: bool = False
    varies_on_agent: bool = False
    plain_text: bool = False
    """It came uncompressed to a client that takes gzip."""
    compressed_share: float = 0.0
    """What gzip leaves of the body, if that was tried."""
    from_nginx: bool = False
    recoded: bool = False
    """It confirmed a copy that edged had compressed, so `version` and `variant` are not the origin's."""


_pack = msgspec.msgpack.Encoder().encode
unpack = msgspec.msgpack.Decoder(Observation).decode


class Observations:
    """The latest observations, packed, in a fixed amount of memory."""

    def __init__(self) -> None:
        self.key = secrets.token_bytes(16)
        """A worker takes the owner's."""
        self.packed: deque[bytes] = deque()
        self.added = 0
        self.since = 0.0
        """When the settings last changed. What was observed before says nothing of these."""
        self._used = 0

    def add(self, observation: Observation) -> None:
        self.extend([_pack(observation)])

    def extend(self, packed: list[bytes]) -> None:
        for each in packed:
            self.packed.append(each)
            self._used += len(each) + _OVERHEAD
        self.added += len(packed)
        while self._used > MOST_BYTES:
            self._used -= len(self.packed.popleft()) + _OVERHEAD

    def take(self) -> list[bytes]:
        taken, self._used = list(self.packed), 0
        self.packed.clear()
        return taken
