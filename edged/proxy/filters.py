"""Changes to responses on their way through. A new rule on response headers or bodies belongs here."""

from __future__ import annotations

from edged import clock
from edged.http import locations
from edged.http.dates import format_date
from edged.http.headers import Headers
from edged.http.messages import ResponseHead
from edged.http.outcomes import cache_status
from edged.http.routes import Route

VIA: bytes = b"Via: 1.1 edged\r\n"


def from_origin(head: ResponseHead, route: Route, site: bytes) -> ResponseHead:
    """Every response of an origin's, before it is stored or relayed."""
    headers: Headers = head.headers()
    if headers.get(b"date") is None and head.status != 101:  # RFC 9110 §6.6.1
        headers = headers.plus([(b"Date", format_date(int(clock.wall())))])
    if route.settings.rewrite_location:
        headers = locations.rewritten(headers, route.own_sites, site)
    return head.with_headers(headers)


def to_client(parameters: str) -> bytes:
    """The header lines that every response gains as it leaves. `parameters` are for Cache-Status."""
    return VIA + cache_status(parameters)
