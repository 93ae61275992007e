"""HAProxy's PROXY protocol, versions 1 and 2: a header before all else, with the client's address."""

import asyncio
import ipaddress
import re
from typing import NamedTuple

from edged.net.clients import ClientConnection, Listener
from edged.net.connection import Http1Connection
from edged.net.request_parser import Sites
from edged.net.tls import with_tls

_V1 = b"PROXY "
_V1_LINE = re.compile(rb"PROXY (?:UNKNOWN[^\r\n]*|TCP([46]) ([0-9A-Fa-f:.]+) [0-9A-Fa-f:.]+ \d{1,5} \d{1,5})")
_V1_LONGEST = 107
_V2 = b"\r\n\r\n\0\r\nQUIT\n"
_V2_LOCAL, _V2_PROXY = 0x20, 0x21
_V2_FAMILIES = {0: (0, 0), 1: (4, 12), 2: (16, 36), 3: (0, 216)}
"""The length of the source address, if it is an IP address, and of all the addresses and ports."""
_V2_SSL = 0x20


class ProxyHeader(NamedTuple):
    length: int
    client: bytes | None = None
    """None if the proxy speaks for itself, as in a health check."""
    secure: bool = False
    """The client reached the proxy over TLS."""


def parse(data: bytes) -> ProxyHeader | None:
    """The header at the start of `data`, or None if more is needed. Raises ValueError."""
    if data.startswith(_V1):
        return _parse_v1(data)
    if data.startswith(_V2):
        return _parse_v2(data)
    if _V1.startswith(data) or _V2.startswith(data):
        return None
    raise ValueError("it sent no PROXY header")


def _text(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> bytes:
    return str(getattr(address, "ipv4_mapped", None) or address).encode()


def _parse_v1(data: bytes) -> ProxyHeader | None:
    end = data.find(b"\r\n", 0, _V1_LONGEST)
    if end < 0 and len(data) < _V1_LONGEST:
        return None
    match = _V1_LINE.fullmatch(data, 0, max(end, 0))
    if match is None:
        raise ValueError("its PROXY line is malformed")
    if match[1] is None:
        return ProxyHeader(end + 2)
    kind = ipaddress.IPv4Address if match[1] == b"4" else ipaddress.IPv6Address
    return ProxyHeader(end + 2, _text(kind(match[2].decode())))


def _parse_v2(data: bytes) -> ProxyHeader | None:
    if len(data) < 16 or len(data) < (end := 16 + int.from_bytes(data[14:16])):
        return None
    if data[12] == _V2_LOCAL:
        return ProxyHeader(end)
    source, addresses = _V2_FAMILIES.get(data[13] >> 4, (0, end))
    if data[12] != _V2_PROXY or 16 + addresses > end:
        raise ValueError("its PROXY header is malformed")
    if not source:
        return ProxyHeader(end)
    position, secure = 16 + addresses, False
    while position + 3 < end:
        length = int.from_bytes(data[position + 1 : position + 3])
        secure |= data[position] == _V2_SSL and length > 0 and bool(data[position + 3] & 1)
        position += 3 + length
    return ProxyHeader(end, _text(ipaddress.ip_address(data[16 : 16 + source])), secure)


class ProxyHeaderConnection(ClientConnection):
    """A connection until its PROXY header has been read."""

    def __init__(self, listener: Listener, secure_sites: Sites) -> None:
        ClientConnection.__init__(self, listener)
        self._secure_sites = secure_sites

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        ClientConnection.connection_made(self, transport)
        if not self.closing and not self.clients.trusts(self.peer):
            self._refuse("it is not in trusted_proxies")

    def data_received(self, data: bytes) -> None:
        if self.closing:
            return
        self.buffer += data
        try:
            header = parse(self.buffer)
        except ValueError as error:
            self._refuse(str(error))
            return
        if header is not None:
            self.take(header.length)
            self.peer = header.client or self.peer
            if header.secure:
                self.sites = self._secure_sites
            successor = Http1Connection(self.listener)
            self.hand_over(successor, with_tls(successor) if self.listener.tls else successor)

    def eof_received(self) -> bool:
        return False

    def check_waits(self, now: float) -> None:
        if now - self.since > self.clients.settings.head_timeout:
            self._refuse("its PROXY header did not come within head_timeout")

    def close_if_idle(self, now: float, grace: float) -> bool:
        if idle := now - self.since >= grace:
            self.reset()
        return idle

    def _refuse(self, cause: str) -> None:
        message = f"refused {self.peer.decode()} on a listener with proxy_protocol: {cause}"
        self.clients.complain("proxy_protocol_errors", message)
        self.reset()
