"""What a route's settings and a request's own headers decide before the cache is looked at.

Every request passes through here, hits included. A new rule on cookies, headers or queries belongs here.
"""

from __future__ import annotations

from edged.compiled import Int
from edged.http import cache_control
from edged.http.cache_control import Directives
from edged.http.forwarding import METHOD_OVERRIDES
from edged.http.headers import mask
from edged.http.messages import Request
from edged.http.outcomes import Reason
from edged.http.routes import Route

_PRECONDITIONS: Int = mask([*METHOD_OVERRIDES, b"if-match", b"if-unmodified-since"])
_CACHE_CONTROL: Int = mask([b"cache-control"])
_NONE: Directives = cache_control.NONE


def directives(request: Request, route: Route) -> Directives:
    """The request's Cache-Control, as far as the route obeys it."""
    if request.headers.present & _CACHE_CONTROL and route.settings.client_cache_control:
        return cache_control.of_request(request.forwarded())
    return _NONE


def reason_to_pass(request: Request, route: Route) -> Reason | None:
    """Why the request is neither served from the cache nor stored, if that is so."""
    if route.bypass:
        return Reason.BYPASS
    if request.method != b"GET" and request.method != b"HEAD":
        return Reason.METHOD
    if request.framing or request.upgrade is not None or request.headers.present & _PRECONDITIONS:
        return Reason.REQUEST
    return Reason.REQUEST if directives(request, route).no_store else None
