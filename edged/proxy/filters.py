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
_FORWARDED: dict[tuple[str, int, bool, str | None], bytes] = {}


def from_origin(head: ResponseHead, route: Route, site: bytes) -> ResponseHead:
    """Every response of an origin's, before it is stored or relayed."""
    headers: Headers = head.headers()
    if headers.get(b"date") is None and head.status != 101:  # RFC 9110 §6.6.1
        headers = headers.plus([(b"Date", format_date(int(clock.wall())))])
    return head.with_headers(locations.rewritten(headers, route, site))


def to_client(parameters: str) -> bytes:
    """The header lines that every response gains as it leaves. `parameters` are for Cache-Status."""
    return VIA + cache_status(parameters)


def forwarded(why: str, origin_status: int, stored: bool, detail: str | None) -> bytes:
    """`to_client` for a request that went on. The parameters come from small sets, so the lines are kept."""
    key = (why, origin_status, stored, detail)
    lines: bytes | None = _FORWARDED.get(key)
    if lines is None:
        status = f"; fwd-status={origin_status}" if origin_status else ""
        last = "" if detail is None else "; collapsed" if detail == "collapsed" else f"; detail={detail}"
        lines = _FORWARDED[key] = to_client(f"fwd={why}{status}{'; stored' * stored}{last}")
    return lines
