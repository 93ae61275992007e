"""Fields that follow a body (RFC 9110 §6.5)."""

from edged.http import forwarding
from edged.http.headers import HOP_BY_HOP, Headers, Line

MOST_TRAILERS = 100
"""Later ones are dropped."""

# A recipient that took one of these for a header would get round the rules on framing, routing or identity.
_HEADERS_ONLY = forwarding.METHOD_OVERRIDES | frozenset(
    b"""
    authorization cache-control cdn-cache-control content-encoding content-length content-range content-type
    cookie expect expires host location max-forwards range set-cookie vary via
    """.split()
)


def passable(trailers: list[Line]) -> list[Line]:
    """Raises ValueError for a malformed one."""
    if not trailers:
        return trailers
    fields = Headers(trailers[:MOST_TRAILERS]).drop(HOP_BY_HOP)
    return fields.without({*_HEADERS_ONLY, *forwarding.untrusted_names(fields, False, frozenset())}).lines
