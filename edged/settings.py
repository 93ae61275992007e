"""Every setting. docs/settings.md describes them for operators."""

import contextlib
import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from edged.setting_types import (
    Address,
    Chance,
    Duration,
    File,
    Listed,
    Listen,
    Network,
    Servers,
    Size,
    Timeout,
    is_loopback,
)
from policies import Objective, registry

MIB = 1024 * 1024


def _count_cpus(workers: object) -> object:
    """`auto` is one for each CPU that this process may use, within its cgroup's quota."""
    if workers != "auto":
        return workers
    cpus = len(os.sched_getaffinity(0))
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cpus = min(cpus, math.ceil(int(quota) / int(period)))
    return min(cpus, 256)


class _Inherited(BaseModel):
    """What a route may set, and otherwise takes from the top level."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    origin: Servers = ()
    origin_ca: File | None = None
    origin_tls_name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9._-]{0,252}$")] | None = None
    preserve_host: bool = False
    rewrite_location: bool = True
    max_response_head_size: Annotated[Size, Field(ge=1024, le=16 * MIB)] = 512 * 1024
    max_origin_connections: int = Field(4096, ge=1)
    connect_timeout: Timeout = 5
    origin_timeout: Timeout = 60
    health_path: Annotated[str, Field(pattern=r"^/[!-~]*$")] | None = None
    health_interval: Timeout = 2

    bypass: bool = False
    default_ttl: Duration | None = None
    guess_with_cookies: bool = False
    strict_s_maxage: bool = False
    max_tags: int = Field(20_000, ge=0)
    max_stale: Duration = 0
    stale_if_unreachable: Duration = 3600
    set_cookie: Literal["pass", "strip", "store"] = "pass"
    sort_query: bool = False
    drop_query: Annotated[tuple[str, ...], Listed] = ()
    normalize_accept_encoding: bool = True
    client_cache_control: bool = True


class RouteSettings(_Inherited):
    host: str | None = None
    prefix: str = "/"

    @field_validator("host")
    @classmethod
    def _check_host(cls, host: str | None) -> str | None:
        if host is not None and not re.fullmatch(r"(\*\.)?[a-z0-9._-]+|\[[0-9a-f:.]+\]", host.lower()):
            raise ValueError(f"{host!r} is not a name like example.com or *.example.com, without a port")
        return host and host.lower()

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not prefix.startswith("/") or "?" in prefix:
            raise ValueError(f"{prefix!r} is not a path that starts with /")
        if "*" in prefix:
            raise ValueError(f"{prefix!r} has a *, but a prefix is not a pattern; write what precedes it")
        return prefix


class Settings(_Inherited):
    routes: tuple[RouteSettings, ...] = ()

    listen: Listen = Address("127.0.0.1", 8080)
    tls_cert: File | None = None
    tls_key: File | None = None
    trusted_proxies: Annotated[tuple[Network, ...], Listed] = ()
    workers: Annotated[int, BeforeValidator(_count_cpus), Field(ge=1, le=256)] = 1
    admin: Listen = Address("127.0.0.1", 9180)
    admin_token: SecretStr | None = None
    agent: Listen | None = None
    access_log: File | None = None
    access_log_format: Literal["combined", "json"] = "combined"

    capacity: Annotated[Size, Field(gt=0)] = 256 * MIB
    hot_tier: Size = 64 * MIB
    max_object_size: Size = 1024 * MIB
    policy: str = registry.DEFAULT
    options: dict[str, Any] = {}
    objective: Objective = Objective.REQUESTS

    redis: SecretStr | None = None
    redis_timeout: Timeout = 0.25
    data_dir: File | None = None
    node: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,64}$")] | None = None

    mesh: SecretStr | None = None
    mesh_key: SecretStr | None = None
    mesh_max_object_size: Size = MIB
    mesh_rate: Annotated[Size, Field(gt=0)] = 16 * MIB
    mesh_mtu: int = 1500
    mesh_peer_fetch: bool = True
    mesh_object_loss: Chance = 0
    mesh_datagram_loss: Chance = 0

    max_connections: int = Field(10_000, ge=1)
    max_head_size: Annotated[Size, Field(ge=1024, le=128 * 1024)] = 32 * 1024
    max_header_count: int = Field(100, ge=1)
    head_timeout: Timeout = 10
    client_timeout: Timeout = 45
    idle_timeout: Timeout = 75
    tunnel_timeout: Timeout = 3600
    drain_timeout: Duration = 30

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not self.origin and not self.routes:
            raise ValueError("no origin: pass --origin URL, or set origin or routes in the settings file")
        seen = set()
        for number, route in enumerate(self.routes, start=1):
            if not route.origin and not self.origin:
                raise ValueError(f"route {number} has no origin, and there is no top-level one")
            if (route.host, route.prefix) in seen:
                raise ValueError(f"route {number} repeats the host and prefix of an earlier route")
            seen.add((route.host, route.prefix))
        places = [place for place in (self.listen, self.admin, self.agent) if place and place.port]
        if len(set(places)) < len(places):
            raise ValueError("listen, admin and agent each need an address of their own")
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("tls_cert and tls_key must be set together")
        if not is_loopback(self.admin.host) and not self.admin_token:
            raise ValueError(f"admin is on {self.admin}, which is not loopback: set EDGED_ADMIN_TOKEN")
        return self

    def full_routes(self) -> list[RouteSettings]:
        """The routes with what they inherit, and then the top level as a route, if it has an origin."""
        top = {name: getattr(self, name) for name in _Inherited.model_fields}
        routes = [
            route.model_copy(update={k: v for k, v in top.items() if k not in route.model_fields_set})
            for route in self.routes
        ]
        return [*routes, RouteSettings(**top)] if self.origin else routes

    def largest_object(self) -> int:
        return min(self.max_object_size, self.capacity)

    def data_path(self) -> Path:
        cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return (self.data_dir or cache_home / "edged" / (self.node or str(self.listen.port))).absolute()
