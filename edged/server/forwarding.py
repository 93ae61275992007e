"""Fields that say where a request came from, and for which site (RFC 7239, and the X-Forwarded family).

None reaches the origin as it arrived. From a trusted proxy they set the request's site, which is in the cache
key, and the origin is told that site and no other.
"""

from edged.rules import urls
from edged.rules.fields import Fields, split_list

_OTHERS = frozenset(
    {
        b"forwarded",
        b"front-end-https",
        b"x-host",
        b"x-http-host-override",
        b"x-original-host",
        b"x-original-url",
        b"x-rewrite-url",
        b"x-scheme",
        b"x-url-scheme",
    }
)
_CLIENT_ADDRESS = frozenset({b"x-real-ip", b"x-client-ip", b"true-client-ip"})


def forwarding_names(fields: Fields, trusted: bool) -> list[bytes]:
    """The names to drop. CGI-style servers read an underscore as a hyphen, so that spelling goes too."""
    return [
        name
        for name in fields.values
        if (plain := name.replace(b"_", b"-")).startswith(b"x-forwarded-")
        or plain in _OTHERS
        or (plain in _CLIENT_ADDRESS and not (trusted and plain == name))
    ]


def _last(fields: Fields, name: bytes) -> bytes | None:
    """The nearest proxy's value. Earlier ones may be the client's own."""
    members = fields.tokens(name)
    return members[-1] if members else None


def _parameters(element: bytes) -> dict[bytes, bytes]:
    pairs = (pair.partition(b"=") for pair in element.split(b";"))
    return {name.strip().lower(): value.strip().strip(b'"') for name, _, value in pairs}


def origin_of_request(fields: Fields, scheme: bytes, host: bytes) -> tuple[bytes | None, bytes | None]:
    """By a trusted proxy's word: the site (None if invalid), and the addresses that the request passed."""
    elements = [_parameters(element) for element in split_list(fields.get(b"forwarded") or b"")]
    nearest = elements[-1] if elements else {}
    stated = _last(fields, b"x-forwarded-proto") or nearest.get(b"proto", b"").lower()
    scheme = stated if stated in (b"http", b"https") else scheme
    host = _last(fields, b"x-forwarded-host") or nearest.get(b"host") or host
    chain = fields.get(b"x-forwarded-for") or b", ".join(e[b"for"] for e in elements if e.get(b"for"))
    return urls.site(scheme, host), chain or None
