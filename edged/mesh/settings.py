"""The settings of a mesh, checked without opening anything."""

import contextlib
import re
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, ip_address
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from edged.errors import UserError
from edged.setting_types import Address

LARGEST_OBJECT = 16 << 20
_IPV4_AND_UDP_HEADERS, _IPV6_AND_UDP_HEADERS = 28, 48
_MOST_LISTED = 256
_REDIS_DATAGRAM = 16 << 10
_EXAMPLE = "udp://239.255.77.1:7777?interface=10.0.0.5"
_UNICAST_EXAMPLE = "udp://0.0.0.0:7777?peers=edged.internal,10.0.0.6"
_ENTRY = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+))(?::([0-9]{1,5}))?")


@dataclass(frozen=True)
class Group:
    address: str
    port: int
    interface: str
    ttl: int


@dataclass(frozen=True)
class PeerList:
    """A mesh by unicast: where this node listens, and the nodes' names or addresses, with their ports."""

    host: str
    port: int
    entries: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class MeshSettings:
    """Raises UserError when built from bad values."""

    url: str = field(repr=False)
    key: str = field(repr=False)
    node: str
    state_dir: Path | None = None
    """Where this node alone keeps its purge log. With None, the log does not survive a restart."""
    max_object_size: int = 1 << 20
    send_rate: int = 16 << 20
    """Bytes a second."""
    mtu: int = 1500
    object_loss: float = 0.0
    datagram_loss: float = 0.0
    peer_fetch: bool = True
    fetch_wait: float = 2.0
    """The longest wait for another node's fetch from the origin."""
    stream_address: Address | None = None
    forget_after: float = 3600.0
    """Seconds for which a peer that vanished is missed."""
    heartbeat: float = 1.0
    send_only: bool = False

    def __post_init__(self) -> None:
        if not self.key:
            raise UserError("the mesh needs a shared key: set EDGED_MESH_KEY to one secret on every node")
        if not self.node.isprintable() or not 0 < len(self.node.encode()) <= 255:
            raise UserError(f"the node name {self.node!r} must be 1 to 255 bytes of printable text")
        for name, value, low, high in (
            ("maximum object size", self.max_object_size, 1, LARGEST_OBJECT),
            ("send rate", self.send_rate, 1024, 1 << 40),
            ("MTU", self.mtu, 576, 65535),
            ("object loss", self.object_loss, 0, 1),
            ("datagram loss", self.datagram_loss, 0, 1),
            ("fetch wait", self.fetch_wait, 0, 60),
            ("heartbeat", self.heartbeat, 0.01, 60),
        ):
            if not low <= value <= high:
                raise UserError(f"the mesh's {name} must be from {low} to {high}, not {value}")
        try:
            if self.group is None and self.peer_list is None:
                _check_redis(self.url)
        except ValueError as error:
            raise UserError(f"bad mesh URL: {error}") from None

    @cached_property
    def group(self) -> Group | None:
        return _parse_group(self.url) if self.url.startswith("udp://") and not self.peer_list else None

    @cached_property
    def peer_list(self) -> PeerList | None:
        listed = self.url.startswith("udp://") and re.search(r"[?&]peers=", self.url)
        return _parse_peer_list(self.url) if listed else None

    @property
    def shares_fetches(self) -> bool:
        return self.peer_fetch and self.fetch_wait > 0 and not self.send_only

    @property
    def datagram_size(self) -> int:
        if self.peer_list and ":" in self.peer_list.host:
            return self.mtu - _IPV6_AND_UDP_HEADERS
        return self.mtu - _IPV4_AND_UDP_HEADERS if self.group or self.peer_list else _REDIS_DATAGRAM


def uses_sentinel(url: str) -> bool:
    return url.startswith(("redis+sentinel://", "rediss+sentinel://"))


def _parse_peer_list(url: str) -> PeerList:
    parts = urlsplit(url)
    options = parse_qsl(parts.query, keep_blank_values=True)
    if unknown := [name for name, _ in options if name != "peers"]:
        raise ValueError(f"unknown option {unknown[0]!r}; with peers there is no other")
    try:
        own = ip_address(parts.hostname or "")
    except ValueError:
        own = None
    if own is None or own.is_multicast or not parts.port or parts.path.strip("/"):
        raise ValueError(f"with peers, it names this node's own address and port, like {_UNICAST_EXAMPLE}")
    if own.version == 6 and own.is_link_local:
        raise ValueError(f"{own} is link-local; the mesh needs an address without a zone")
    texts = [text.strip() for _, value in options for text in value.split(",") if text.strip()]
    if not 0 < len(texts) <= _MOST_LISTED:
        raise ValueError(f"peers lists from 1 to {_MOST_LISTED} names or addresses, like {_UNICAST_EXAMPLE}")
    entries = (_parse_entry(text, parts.port, own.version) for text in texts)
    return PeerList(str(own), parts.port, tuple(dict.fromkeys(entries)))


def _parse_entry(text: str, default_port: int, version: int) -> tuple[str, int]:
    match = _ENTRY.fullmatch(text)
    if match is None or not 0 < (port := int(match[3] or default_port)) <= 65535:
        raise ValueError(f"the peer {text!r} is not HOST, HOST:PORT or [ADDRESS]:PORT")
    host, address = match[1] or match[2], None
    with contextlib.suppress(ValueError):
        address = ip_address(host)
    if address is None and not re.search("[A-Za-z]", match[2] or ""):
        raise ValueError(f"the peer {text!r} is neither a name nor an address")
    if address and (address.version != version or address.is_multicast or address.is_unspecified):
        raise ValueError(f"the peer {text!r} must be a node's IPv{version} address, as this node's own is")
    return str(address or host), port


def _parse_group(url: str) -> Group:
    parts = urlsplit(url)
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    if ":" in (parts.hostname or ""):
        raise ValueError("on IPv6, list the nodes, like udp://[::]:7777?peers=edged.internal")
    address = _ipv4("group", parts.hostname or "")
    if not address.is_multicast:
        raise ValueError(
            f"{address} is not a multicast group; write it like {_EXAMPLE} or {_UNICAST_EXAMPLE}"
        )
    if not parts.port or parts.path.strip("/"):
        raise ValueError(f"the group needs a port and takes no path; write it like {_EXAMPLE}")
    if "interface" not in options:
        raise ValueError(f"it must name the address of an interface, like {_EXAMPLE}")
    interface = _ipv4("interface", options.pop("interface"))
    ttl = options.pop("ttl", "1")
    if not ttl.isdecimal() or int(ttl) > 255:
        raise ValueError(f"ttl must be from 0 to 255, not {ttl!r}")
    if options:
        raise ValueError(f"unknown option {min(options)!r}; there are interface and ttl")
    return Group(str(address), parts.port, str(interface), 0 if interface.is_loopback else int(ttl))


def _ipv4(role: str, text: str) -> IPv4Address:
    try:
        return IPv4Address(text)
    except ValueError:
        raise ValueError(f"the {role} {text!r} is not an IPv4 address") from None


def _check_redis(url: str) -> None:
    if uses_sentinel(url):
        from edged.cache.redis.topology import Topology

        try:
            Topology(url)
        except UserError as error:
            raise ValueError(str(error).removeprefix("redis: ")) from None
        return
    if not url.startswith(("redis://", "rediss://", "unix://")):
        raise ValueError("it must start with udp://, redis://, rediss://, redis+sentinel:// or unix://")
    from redis.asyncio.connection import parse_url

    if not parse_url(url).keys() & {"host", "path"}:
        raise ValueError("it names no Redis host or socket")
