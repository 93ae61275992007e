"""An origin's servers: taking turns, health checks and failover."""

import asyncio
import contextlib
import functools
import logging
import ssl
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from edged.failures import Throttle
from edged.http import urls
from edged.http.routes import Route, Router
from edged.net.dial import dial, trust
from edged.net.origin import OriginError, OriginRequest, OriginResponse
from edged.net.pool import NotSent, OriginPool, repeatable
from edged.route_settings import RouteSettings
from edged.setting_types import Server
from edged.settings import Settings
from edged.stats import Stats
from edged.tasks import Tasks

log = logging.getLogger("edged")

_REST_SECONDS = 10.0


class UpstreamSettings(NamedTuple):
    """Routes that agree on these share an upstream."""

    origin: tuple[Server, ...]
    origin_ca: Path | None
    origin_tls_name: str | None
    max_response_head_size: int
    max_origin_connections: int
    connect_timeout: float
    origin_timeout: float
    health_path: str | None
    health_interval: float

    @classmethod
    def of(cls, route: RouteSettings) -> "UpstreamSettings":
        return cls(*(getattr(route, name) for name in cls._fields))


class UpstreamServer:
    """One server of an origin, and its health."""

    def __init__(self, server: Server, pool: OriginPool, probe: OriginPool) -> None:
        self.server = server
        self.pool = pool
        self.probe = probe
        self.up = True
        self.resting_until = 0.0
        """A server that hangs still accepts connections, so for a while that proves nothing."""


def _warn(warnings: Throttle, server: Server, error: OriginError) -> None:
    warnings.warn(server, "origin %s: %s: %s", server, error.cause, error)


class Upstream:
    """The servers of one origin."""

    def __init__(self, spec: UpstreamSettings, stats: Stats) -> None:
        self._spec = spec
        self._stats = stats
        self._turn = 0
        self._warnings = Throttle(10.0)
        context = trust(spec.origin_ca) if spec.origin_ca or any(s.tls for s in spec.origin) else None
        self.members: list[UpstreamServer] = [
            self._member(server, context if server.tls else None) for server in spec.origin
        ]

    async def call(self, request: OriginRequest) -> OriginResponse:
        """Try the healthy servers in turn, and the others only when none of those answers."""
        members: list[UpstreamServer] = self.members
        if len(members) > 1:
            self._turn += 1
            healthy = [member for member in members if member.up]
            affinity = request.affinity if request.sign_in is None else hash((id(request.sign_in),))
            start = (self._turn if affinity is None else affinity) % (len(healthy) or 1)
            members = healthy[start:] + healthy[:start] + [member for member in members if not member.up]
        member: UpstreamServer
        for member in members:
            started: float = monotonic()
            self._stats.origin["requests"] += 1
            try:
                reply = await member.pool.call(request)
            except OriginError as error:
                self._stats.origin_errors[error.cause] += 1
                _warn(self._warnings, member.server, error)
                unsent = isinstance(error, NotSent)
                if unsent and error.cause != "busy":
                    member.up = False
                elif error.cause == "timeout" and len(members) > 1:
                    member.up, member.resting_until = False, monotonic() + _REST_SECONDS
                # A request that timed out may be what stalls a server: do not stall the next one too.
                if member is members[-1] or not (
                    unsent or (repeatable(request) and error.cause != "timeout")
                ):
                    raise
            else:
                self._stats.observe("origin", monotonic() - started)
                if not member.up and self._spec.health_path is None:
                    member.up = True
                return reply
        raise AssertionError("an origin has at least one server")

    async def watch(self) -> None:
        """Runs until cancelled."""
        try:
            while True:
                await asyncio.gather(*(self._check(member) for member in self.members))
                await asyncio.sleep(self._spec.health_interval)
        except asyncio.CancelledError:
            for member in self.members:
                member.pool.close()
            raise

    def _member(self, server: Server, context: ssl.SSLContext | None) -> UpstreamServer:
        spec = self._spec
        connect = functools.partial(dial, server, context, spec.origin_tls_name or server.host, self._stats)
        host = urls.authority(server.site_named(spec.origin_tls_name))
        limits = spec.max_response_head_size, spec.max_origin_connections
        warn = functools.partial(_warn, self._warnings, server)
        pool = OriginPool(
            connect, host, spec.connect_timeout, spec.origin_timeout, self._stats, *limits, warn
        )
        probe = OriginPool(connect, host, spec.connect_timeout, spec.connect_timeout, Stats(), *limits)
        probe.close()
        return UpstreamServer(server, pool, probe)

    async def _check(self, member: UpstreamServer) -> None:
        member.pool.trim()
        path, up = self._spec.health_path, False
        if path is None and (member.up or monotonic() < member.resting_until):
            return
        with contextlib.suppress(OriginError):
            if path is None:
                (await member.probe.connect()).transport.abort()
                up = True
            else:
                reply = await member.probe.call(
                    OriginRequest(b"GET", path.encode(), b"User-Agent: edged\r\n")
                )
                reply.close()
                up = 200 <= reply.status < 400
        if up != member.up:
            log.warning("origin %s %s", member.server, "is up again" if up else "failed its health check")
        member.up = up


class Upstreams:
    """The routes of one set of settings, each with its origin's servers."""

    def __init__(self, settings: Settings, stats: Stats) -> None:
        self.router = Router(settings)
        self.router.load_plugins()
        specs = {route: UpstreamSettings.of(route.settings) for route in self.router.every_route()}
        self._all = {spec: Upstream(spec, stats) for spec in dict.fromkeys(specs.values())}
        self._by_route = {route: self._all[spec] for route, spec in specs.items()}
        self._tasks = Tasks()

    def of(self, route: Route) -> Upstream:
        return self._by_route[route]

    def health(self) -> dict[str, bool]:
        members = (member for upstream in self._all.values() for member in upstream.members)
        return {str(member.server): member.up for member in members}

    def start(self) -> None:
        for upstream in self._all.values():
            self._tasks.supervise("health-checks", upstream.watch)

    async def close(self) -> None:
        await self._tasks.close()
