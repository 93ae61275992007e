"""The node's settings. docs/settings.md describes them for operators."""

import contextlib
import math
import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    SecretStr,
    model_validator,
)

from edged.http.cacheability import VARNISH_TAGS
from edged.listener_settings import CertificateSettings, ListenerSettings
from edged.route_settings import FullRoute, InheritedSettings, RouteSettings, outranked, resolve
from edged.setting_types import (
    MIB,
    Address,
    Chance,
    Duration,
    File,
    Listed,
    Listen,
    Network,
    Size,
    Timeout,
    is_loopback,
)
from policies import registry
from policies.worth import DEFAULT_OBJECTIVE, ObjectiveName

_LARGEST_IN_REDIS = 256 * 1024
"""Beside a disk tier."""


def _count_cpus(workers: object) -> object:
    """`auto` is one for each CPU that this process may use, within its cgroup's quota."""
    if workers != "auto":
        return workers
    cpus = len(os.sched_getaffinity(0))
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cpus = min(cpus, math.ceil(int(quota) / int(period)))
    return min(cpus, 256)


class Settings(InheritedSettings):
    routes: tuple[RouteSettings, ...] = ()

    listen: Listen = Address("127.0.0.1", 8080)
    tls_cert: File | None = None
    tls_key: File | None = None
    listeners: tuple[ListenerSettings, ...] = ()
    certificates: tuple[CertificateSettings, ...] = ()
    http2: bool = True
    trusted_proxies: Annotated[tuple[Network, ...], Listed] = ()
    purge_from: Annotated[tuple[Network, ...], Listed] = ()
    workers: Annotated[int, BeforeValidator(_count_cpus), Field(ge=1, le=256)] = 1
    admin: Listen = Address("127.0.0.1", 9180)
    admin_token: SecretStr | None = None
    admin_tls: bool = False
    agent: Listen | None = None
    access_log: File | None = None
    access_log_format: Literal["combined", "json"] = "combined"

    capacity: Annotated[Size, Field(gt=0)] = 256 * MIB
    hot_tier: Size = 64 * MIB
    disk_capacity: Size = 0
    disk_dir: File | None = None
    max_object_size: Size = 1024 * MIB
    policy: str = registry.DEFAULT
    options: dict[str, Any] = Field(default={})
    objective: ObjectiveName = DEFAULT_OBJECTIVE
    what_if: bool = True
    shadow_policies: Annotated[tuple[str, ...], Listed] = ()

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
    mesh_fetch_wait: Duration = 2
    mesh_stream_address: Listen | None = None
    mesh_forget_after: Duration = 3600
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
        seen: dict[object, int] = {}
        for number, route in enumerate(self.routes, start=1):
            if not route.origin and not self.origin:
                raise ValueError(f"route {number} has no origin, and there is no top-level one")
            if (place := (route.host, route.prefix, frozenset(route.path))) in seen:
                same = "host, prefix and path" if route.path else "host and prefix"
                raise ValueError(f"route {number} repeats the {same} of route {seen[place]}: {route.name()}")
            seen[place] = number
        wanted = (*(each.address for each in self.all_listeners()), self.admin, self.agent)
        places = [place for place in wanted if isinstance(place, Path) or (place and place.port)]
        if len(set(places)) < len(places):
            raise ValueError("listen, listeners, admin and agent each need an address of their own")
        if not self.trusted_proxies and any(each.proxy_protocol for each in self.listeners):
            raise ValueError("proxy_protocol is taken only from trusted_proxies, and there are none")
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("tls_cert and tls_key must be set together")
        if not is_loopback(self.admin.host) and not self.admin_token:
            raise ValueError(f"admin is on {self.admin}, which is not loopback: set EDGED_ADMIN_TOKEN")
        return self

    def full_routes(self) -> list[FullRoute]:
        """The routes with what they inherit, and then the top level as a route, if it has an origin."""
        listed = [*self.routes, RouteSettings()] if self.origin else self.routes
        hidden = dict.fromkeys(map(bytes.decode, VARNISH_TAGS), "") if self.purge_from else {}
        top = self.model_copy(update={"response_headers": hidden | self.response_headers}) if hidden else self
        return [resolve(route, top) for route in listed]

    def warnings(self) -> list[str]:
        """Of settings that are valid, and are unlikely to do what was meant."""
        routes = self.full_routes()
        found = [f"{route.name()}: {warning}" for route in routes for warning in route.overridden]
        found += outranked(routes)
        if not self.trusted_proxies and any(route.forward_headers for route in routes):
            found.append("forward_headers are taken only from trusted_proxies, and there are none")
        if self.disk_dir and not self.disk_capacity:
            found.append("disk_dir has no effect without disk_capacity")
        if self.policy == "fresh-split":
            needs = (
                (any(route.max_stale for route in routes), "max_stale, it adds requests to the origin"),
                (self.mesh, "a mesh, it has no nodes to split the load among"),
                (self.agent, "an agent, HAProxy cannot learn its share of the load"),
            )
            found += [f"the policy is fresh-split, but without {harm}" for met, harm in needs if not met]
        return found

    def all_listeners(self) -> list[ListenerSettings]:
        """Beside `listeners`, `listen` is one only if it was set, and none of them has its address."""
        taken = self.listen.port and any(each.address == self.listen for each in self.listeners)
        if self.listeners and (taken or "listen" not in self.model_fields_set):
            return list(self.listeners)
        return [ListenerSettings(address=self.listen, tls=self.tls_cert is not None), *self.listeners]

    def all_certificates(self) -> list[CertificateSettings]:
        if self.tls_cert is None or self.tls_key is None:
            return list(self.certificates)
        return [CertificateSettings(cert=self.tls_cert, key=self.tls_key), *self.certificates]

    def largest_object(self) -> int:
        return min(
            self.max_object_size,
            max(self.disk_capacity, min(self.capacity, _LARGEST_IN_REDIS))
            if self.disk_capacity
            else self.capacity,
        )

    def disk_path(self, node: str) -> Path | None:
        """Nodes may share a `disk_dir`."""
        return (
            ((self.disk_dir or self.data_path() / "disk") / node).absolute() if self.disk_capacity else None
        )

    def data_path(self) -> Path:
        cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return (self.data_dir or cache_home / "edged" / (self.node or str(self.listen.port))).absolute()
