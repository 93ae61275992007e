"""The kinds of value that settings hold."""

import functools
import ipaddress
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from edged.http import urls
from edged.units import parse_duration, parse_size

MIB = 1024 * 1024

_ADDRESS = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9._-]*)):([0-9]{1,5})")


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, value: object) -> "Address":
        """A port alone means loopback."""
        if isinstance(value, Address):
            return value
        text = str(value).strip()
        match = _ADDRESS.fullmatch(f":{text}" if text.isdigit() else text)
        if match is None or int(match[3]) > 65535:
            raise ValueError(f"{value!r} is not HOST:PORT")
        return cls(match[1] or match[2] or "127.0.0.1", int(match[3]))

    @functools.cached_property
    def encoded(self) -> bytes:
        return str(self).encode()

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True)
class Server:
    """One server of an origin."""

    site: bytes
    host: str
    port: int
    tls: bool
    path: bytes = b""
    """What goes before each target, with no slash at its end."""
    socket: str | None = None
    """A Unix socket's path, which replaces the host and port."""

    @classmethod
    def parse(cls, value: object) -> "Server":
        if isinstance(value, Server):
            return value
        if isinstance(value, str) and value.startswith("unix:"):
            name = "/" + value[5:].lstrip("/")
            if not value.startswith("unix:/") or name == "/" or not name.isprintable():
                raise ValueError(f"{value!r} is not a socket like unix:/run/app.sock")
            if len(os.fsencode(name)) > 107:
                raise ValueError(f"{value!r} is longer than the 107 bytes that a socket's path may have")
            return cls(b"http://localhost", "localhost", 80, False, socket=name)
        if isinstance(value, str) and value.startswith("http://unix:/"):
            raise ValueError(f"{value!r} is nginx's way to name a socket; write it like unix:/run/app.sock")
        if isinstance(value, str) and "@" in value:
            raise ValueError("an origin's URL cannot hold credentials")
        found = urls.split(value.strip().encode()) if isinstance(value, str) else None
        if found is None:
            raise ValueError(f"{value!r} is not a URL like http://host:port, https://host or unix:/path")
        site, target = found
        if not re.fullmatch(rb"[!-~]+", target) or re.search(rb"[?#]", target) or urls.climbs(target):
            raise ValueError(f"{value!r} may have a percent-encoded path, but no query, fragment or ..")
        parts = urlsplit(site.decode())
        tls = parts.scheme == "https"
        return cls(site, parts.hostname or "", parts.port or (443 if tls else 80), tls, target.rstrip(b"/"))

    def site_named(self, name: str | None) -> bytes:
        """The site that requests to it name, under an `origin_tls_name`."""
        named = urls.site(b"https", f"{name}:{self.port}".encode()) if name and self.tls else None
        return named or self.site

    def __str__(self) -> str:
        return f"unix:{self.socket}" if self.socket else (self.site + self.path).decode()


def _quantity(parse: Callable[[str], float]) -> BeforeValidator:
    def convert(value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError("a number is needed, not true or false")
        return parse(value) if isinstance(value, str) else value

    return BeforeValidator(convert)


def _listed(value: Any) -> Any:
    """A flag or variable gives a list with commas."""
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


Listed = BeforeValidator(_listed)
Size = Annotated[int, _quantity(parse_size), Field(ge=0)]
Duration = Annotated[float, _quantity(parse_duration), Field(ge=0, allow_inf_nan=False)]
Timeout = Annotated[Duration, Field(gt=0)]
Chance = Annotated[float, Field(ge=0, le=1)]
Listen = Annotated[Address, PlainValidator(Address.parse)]
Servers = Annotated[tuple[Annotated[Server, PlainValidator(Server.parse)], ...], Listed]
Network = Annotated[
    ipaddress.IPv4Network | ipaddress.IPv6Network,
    PlainValidator(lambda value: ipaddress.ip_network(str(value), strict=False)),
]
File = Annotated[Path, AfterValidator(lambda path: Path(os.path.expanduser(path)))]
