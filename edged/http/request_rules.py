"""What a route's settings and a request's own headers decide before the cache is looked at.

Every request passes through here, hits included. A new rule on cookies, headers or queries belongs here.
"""

from __future__ import annotations

import hashlib

from edged.http import cache_control, cookies, urls
from edged.http.cache_control import Directives
from edged.http.edits import find_header
from edged.http.forwarding import METHOD_OVERRIDES
from edged.http.headers import Headers, mask
from edged.http.messages import Request
from edged.http.outcomes import Reason
from edged.http.routes import Route
from edged_compiled import Int

_PRECONDITIONS: Int = mask([*METHOD_OVERRIDES, b"if-match", b"if-unmodified-since"])
_CACHE_CONTROL: Int = mask([b"cache-control"])
_COOKIE: Int = cookies.COOKIE
_NONE: Directives = cache_control.NONE


def directives(request: Request, route: Route) -> Directives:
    """The request's Cache-Control, as far as the route obeys it."""
    if request.for_rules().present & _CACHE_CONTROL and route.settings.client_cache_control:
        return cache_control.of_request(request.changed or request.received())
    return _NONE


def apply(request: Request, route: Route, signed_in: bool) -> Reason | None:
    """Puts the request under the route's rules. Returns why it is passed, if it is. Raises `PluginAnswer`."""
    request.edits = route.passed_edits
    reason: Reason | None = None if route.plugin is None else route.plugin.on_request(request)
    if reason is None:
        reason = Reason.REQUEST if signed_in else _reason_to_pass(request, route)
    if reason is None:
        request.edits = route.cached_edits
    return reason


def _reason_to_pass(request: Request, route: Route) -> Reason | None:
    if route.bypass:
        return Reason.BYPASS
    if request.method != b"GET" and request.method != b"HEAD":
        return Reason.METHOD
    headers: Headers = request.for_rules()
    if request.framing or request.upgrade is not None or headers.present & _PRECONDITIONS:
        return Reason.REQUEST
    if route.bypass_cookies is not None and headers.present & _COOKIE:  # noqa: SIM102
        if cookies.find(headers, route.bypass_cookies) is not None:
            return Reason.BYPASS_COOKIES
    if route.bypass_headers is not None and find_header(headers, route.bypass_headers) is not None:
        return Reason.BYPASS_HEADERS
    if route.bypass_query is not None and urls.has_query(request.target):  # noqa: SIM102
        if urls.find_parameter(request.target, route.bypass_query) is not None:
            return Reason.BYPASS_QUERY
    return Reason.REQUEST if directives(request, route).no_store else None


def stored_url(request: Request, route: Route) -> bytes:
    """With the route's origin, this is the key of a cacheable request."""
    url: bytes = request.site + route.rewrite(request.target)
    if route.key_cookies is None and route.key_headers is None and not request.plugin_key:
        return url
    parts: list[bytes] = keyed_values(request, route)
    return url + urls.KEYED + hashlib.sha256(b"\n".join(parts)).hexdigest()[:32].encode() if parts else url


def keyed_values(request: Request, route: Route) -> list[bytes]:
    """As the origin gets them, so that no client can have it see other values than the key does."""
    parts: list[bytes] = []
    if route.key_cookies is not None:
        pairs = [
            pair
            for pair in cookies.pairs(request.forwarded())
            if route.key_cookies.matches(cookies.name_of(pair))
        ]
        parts += [b"cookie " + pair for pair in sorted(pairs, key=cookies.name_of)]
    if route.key_headers is not None:
        lines = [
            (line[0].lower(), line[1])
            for line in request.forwarded().lines
            if route.key_headers.matches(line[0])
        ]
        parts += [b"header %b=%b" % line for line in sorted(lines, key=_name)]
    return [*parts, b"plugin =" + request.plugin_key] if request.plugin_key else parts


def _name(line: tuple[bytes, bytes]) -> bytes:
    return line[0]
