"""The settings of a mesh, checked without opening anything."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from edged.errors import UserError
from edged.setting_types import Address

LARGEST_OBJECT = 16 << 20
_IP_AND_UDP_HEADERS = 28
_REDIS_DATAGRAM = 16 << 10
_EXAMPLE = "udp://239.255.77.1:7777?interface=10.0.0.5"


@dataclass(frozen=True)
class Group:
    address: str
    port: int
    interface: str
    ttl: int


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
            if self.group is None:
                _check_redis(self.url)
        except ValueError as error:
            raise UserError(f"bad mesh URL: {error}") from None

    @property
    def group(self) -> Group | None:
        """None when Redis carries the mesh."""
        return _parse_group(self.url) if self.url.startswith("udp://") else None

    @property
    def shares_fetches(self) -> bool:
        return self.peer_fetch and self.fetch_wait > 0 and not self.send_only

    @property
    def datagram_size(self) -> int:
        return self.mtu - _IP_AND_UDP_HEADERS if self.group else _REDIS_DATAGRAM


def _parse_group(url: str) -> Group:
    parts = urlsplit(url)
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    address = _ipv4("group", parts.hostname or "")
    if not address.is_multicast:
        raise ValueError(f"{address} is not a multicast group; write it like {_EXAMPLE}")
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
    if not url.startswith(("redis://", "rediss://", "unix://")):
        raise ValueError("it must start with udp://, redis://, rediss:// or unix://")
    from redis.asyncio.connection import parse_url

    if not parse_url(url).keys() & {"host", "path"}:
        raise ValueError("it names no Redis host or socket")
