"""A request as the cache and the origin see it: routed, and with its key."""

from __future__ import annotations

from typing import Final

from edged.cache.entry import StoredSlice
from edged.cache.record import WHOLE, resource_key
from edged.http import codings, request_rules, urls, vary
from edged.http.cache_control import Directives
from edged.http.globs import Globs
from edged.http.headers import Headers, Line, mask
from edged.http.messages import Request, ResponseHead
from edged.http.outcomes import Reason
from edged.http.plugin import PluginAnswer
from edged.http.ranges import RangeSpec
from edged.http.routes import Route
from edged.net.origin import OriginRequest, OriginResponse
from edged.net.upstream import Upstream, Upstreams
from edged.proxy import filters
from edged_compiled import Int

SLICE_SIZE: Final = 1024 * 1024
_RANGE: Int = mask([b"range"])
_ACCEPT_ENCODING: Int = mask([b"accept-encoding"])


class WantedSlice:
    """The bytes that a request needs of one slice."""

    def __init__(self, spec: RangeSpec, aligned: bool, version: StoredSlice | None = None) -> None:
        self.spec = spec
        self.aligned = aligned
        """Ask the origin for the whole slice, and not for the client's own range."""
        self.version = version
        """It is to be joined to this piece."""
        self.number: int = (spec.first or 0) // SLICE_SIZE

    def held_by(self, piece: StoredSlice) -> bool:
        span = self.spec.span(piece.total)
        return piece.start <= span.start < piece.stop and span.stop <= piece.stop


class NodeLines:
    """The headers by which a node marks its requests, and knows one that comes back."""

    def __init__(self, node: str) -> None:
        self.via: bytes = b"Via: 1.1 %b (edged)\r\n" % node.encode()
        self._name: bytes = b"edged-" + node.lower().encode()
        self.cdn_loop: bytes = b"CDN-Loop: %b\r\n" % self._name
        """RFC 8586, for a route that sends no Via."""

    def mark(self, headers: Headers) -> bool:
        return self.via[8:-2] in (headers.get(b"via") or b"") or self._name in headers.tokens(b"cdn-loop")


class CacheRequest:
    """A client's request, or one of edged's own, on its route."""

    def __init__(
        self, request: Request, route: Route, upstream: Upstream, node: NodeLines, url: bytes | None
    ) -> None:
        """`url` is from `request_rules.stored_url`, or None for a request that is passed."""
        self.request = request
        self.route = route
        self.upstream = upstream
        self.target: bytes = request.target if url is None else route.fetched(request.target)
        self.url: bytes = request.site + request.target if url is None else url
        self.ttl: float | None = None
        self.refusal: Reason | None = None
        """What the plugin has said of the latest response."""
        self.directives: Directives = request_rules.directives(request, route)
        self.part: WantedSlice | None = None
        self.left_out: Int = 0
        """A `mask` of the client's headers that this request does without."""
        self._cacheable: bool = url is not None
        self._node = node
        self._whole: int | None = None

    def changed(self, left_out: Int, part: WantedSlice | None) -> CacheRequest:
        other: CacheRequest = CacheRequest(self.request, self.route, self.upstream, self._node, self.url)
        other.left_out, other.part = self.left_out | left_out, part
        return other

    def has(self, headers: Int) -> bool:
        return self.request.headers.present & ~self.left_out & headers != 0

    def ignores_query(self) -> bool:
        """Whether the origin gets parameters that are not in the key."""
        return len(self.route.rewrite(self.target)) != len(self.target)

    def resource(self) -> int:
        if self.part is not None:
            return resource_key(self.route.origin, self.url, self.part.number)
        if self._whole is None:
            self._whole = resource_key(self.route.origin, self.url, WHOLE)
        return self._whole

    def note_key(self) -> int:
        """Ranges and whole bodies are storable or not for different reasons, so each has its own note."""
        return self.resource() if self.part is None else resource_key(self.route.origin, self.url, 0)

    def selects(self, variant: vary.Variant | None) -> bool:
        return variant is None or vary.matches(variant, self.request.selecting(variant.names))

    def is_held_by(self, piece: StoredSlice | None) -> bool:
        """None stands for a whole response."""
        part: WantedSlice | None = self.part
        if part is None or piece is None:
            return piece is None
        return part.held_by(piece) and (part.version is None or part.version.same_version(piece))

    def to_origin(self, method: bytes, left_out: Int = 0, added: bytes = b"") -> OriginRequest:
        request: Request = self.request
        secure: bool = request.site.startswith(b"https")
        authority: bytes = request.site[8:] if secure else request.site[7:]
        route: Route = self.route
        if route.compress and self._cacheable:
            # Only what edged can decode, and this client too if the response proves to be its own.
            whole: bool = self.part is None and not self.has(_RANGE)
            gzip: bool = whole and codings.takes_gzip(request.forwarded())
            added += b"Accept-Encoding: gzip\r\n" if gzip else b"Accept-Encoding: identity\r\n"
            left_out |= _ACCEPT_ENCODING
        before: bytes | None = request.forwarded_for()
        parts: list[bytes] = [
            b"Host: " + authority + b"\r\n" if route.preserve_host else b"",
            request.forwarded().block_without(self.left_out | left_out),
            self._node.via,
            b"X-Forwarded-Host: ",
            authority,
            b"\r\nX-Forwarded-Proto: https" if secure else b"\r\nX-Forwarded-Proto: http",
            b"\r\nX-Forwarded-For: " if request.peer else b"",
            before + b", " if before else b"",
            request.peer,
            b"\r\n",
            added,
        ]
        lines: bytes = b"".join(parts)
        has_host: bool = route.preserve_host
        if route.origin_edits is not None:
            names: Globs = route.origin_edits.names
            lines = route.origin_edits.applied(lines) + (
                self._node.cdn_loop if names.matches(b"via") else b""
            )
            has_host = route.sets_host if names.matches(b"host") else has_host
        return OriginRequest(method, route.at_origin(self.target) or b"/", lines, has_host)

    async def send(self, outgoing: OriginRequest) -> OriginResponse:
        response: OriginResponse = await self.upstream.call(outgoing)
        response.head = filters.from_origin(response.head, self.route, self.request.site)
        if response.status != 304:
            response.head = self.through_plugin(response.head)
        return response

    def through_plugin(self, head: ResponseHead) -> ResponseHead:
        if self.route.plugin is None:
            return head
        head, said = self.route.plugin.on_response(self.request, head)
        self.refusal, self.ttl = (said, None) if isinstance(said, Reason) else (None, said)
        return head

    def own_target(self, reference: bytes | None) -> bytes | None:
        """The target that a Location names, if it is on this site, by its public name or the origin's."""
        found = urls.resolve(self.request.site + self.target, reference) if reference is not None else None
        if found is None:
            return None
        return found[1] if found[0] == self.request.site or found[0] in self.route.own_sites else None


def own_request(upstreams: Upstreams, node: str, url: bytes, lines: list[Line]) -> CacheRequest | None:
    """A request of edged's own, with only these headers. None unless the rules cache it under this URL."""
    parts = urls.split(url)
    route = upstreams.router.find(parts[0], parts[1]) if parts and urls.KEYED not in url else None
    if parts is None or route is None or route.at_origin(parts[1]) is None:
        return None
    request = Request(b"GET", parts[1], Headers(lines))
    request.site, request.peer = parts[0], b""
    try:
        if request_rules.apply(request, route, False) is not None:
            return None
    except PluginAnswer:
        return None
    return CacheRequest(
        request, route, upstreams.of(route), NodeLines(node), request_rules.stored_url(request, route)
    )
