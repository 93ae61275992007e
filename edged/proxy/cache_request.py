"""A request as the cache and the origin see it."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass, field

from edged.cache.index import StoredSlice
from edged.cache.record import WHOLE, resource_key
from edged.http import cache_control, locations, ranges, urls, vary
from edged.http.headers import Headers, Line
from edged.http.routes import Route
from edged.net.exchange import Exchange
from edged.net.origin import OriginRequest, OriginResponse
from edged.net.upstream import Upstream

SLICE_SIZE = 1024 * 1024


@dataclass(frozen=True, slots=True)
class WantedSlice:
    """The bytes that a request needs of one slice."""

    spec: ranges.RangeSpec
    aligned: bool
    """Ask the origin for the whole slice, and not for the client's own range."""
    version: StoredSlice | None = None
    """It is to be joined to this piece."""

    @property
    def number(self) -> int:
        return (self.spec.first or 0) // SLICE_SIZE

    def held_by(self, piece: StoredSlice) -> bool:
        span = self.spec.span(piece.total)
        return piece.start <= span.start < piece.stop and span.stop <= piece.stop


@dataclass(slots=True)
class CacheRequest:
    route: Route
    upstream: Upstream
    node: bytes
    site: bytes
    target: bytes
    headers: Headers
    chain: bytes | None = None
    """For X-Forwarded-For."""
    part: WantedSlice | None = None
    url: bytes = field(init=False)

    def __post_init__(self) -> None:
        self.url = self.site + self.target

    @classmethod
    def of(
        cls, exchange: Exchange, route: Route, upstream: Upstream, node: bytes, target: bytes
    ) -> CacheRequest:
        head = exchange.head
        chain = b"%b, %b" % (head.forwarded_for, exchange.peer) if head.forwarded_for else exchange.peer
        return cls(route, upstream, node, head.site, target, head.headers, chain)

    def resource(self) -> int:
        return resource_key(self.route.origin, self.url, self.part.number if self.part else WHOLE)

    def note_key(self) -> int:
        """Ranges and whole bodies are storable or not for different reasons, so each has its own note."""
        return resource_key(self.route.origin, self.url, 0 if self.part else WHOLE)

    def directives(self) -> cache_control.Directives:
        return (
            cache_control.of_request(self.headers)
            if self.route.settings.client_cache_control
            else cache_control.NONE
        )

    def selects(self, variant: vary.Variant | None) -> bool:
        return variant is None or vary.matches(variant, self.headers)

    def outgoing(
        self, method: bytes, omit: Container[bytes] = (), extra: Sequence[Line] = ()
    ) -> OriginRequest:
        scheme, _, authority = self.site.partition(b"://")
        preserve_host = self.route.settings.preserve_host
        block = b"%b%bVia: 1.1 %b (edged)\r\nX-Forwarded-Host: %b\r\nX-Forwarded-Proto: %b\r\n" % (
            b"Host: %b\r\n" % authority if preserve_host else b"",
            self.headers.serialize(omit),
            self.node,
            authority,
            scheme,
        )
        if self.chain:
            block += b"X-Forwarded-For: %b\r\n" % self.chain
        for line in extra:
            block += b"%b: %b\r\n" % line
        return OriginRequest(method, self.target, block, has_host=preserve_host)

    async def call(self, request: OriginRequest) -> OriginResponse:
        """Send a request to the route's origin. A Location that names the origin comes naming the site."""
        reply = await self.upstream.call(request)
        if self.route.settings.rewrite_location:
            reply.headers = locations.rewritten(reply.headers, self.route.own_sites, self.site)
        return reply

    def own_target(self, reference: bytes | None) -> bytes | None:
        """The target that a Location names, if it is on this site, by its public name or the origin's."""
        found = urls.resolve(self.url, reference) if reference is not None else None
        if found is None:
            return None
        ours = found[0] == self.site or found[0] in self.route.own_sites
        return found[1] if ours else None
