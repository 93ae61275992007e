"""Headers that say where a request came from, and for which site (RFC 7239, and the X-Forwarded family).

None reaches the origin as it arrived. From a trusted proxy they set the request's site, which is in the cache
key, and the origin is told that site and no other.
"""

from edged.http import urls
from edged.http.headers import Headers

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
METHOD_OVERRIDES = frozenset({b"x-http-method-override", b"x-http-method", b"x-method-override"})
_CLIENT_ADDRESS = frozenset({b"x-real-ip", b"x-client-ip", b"true-client-ip"})


def untrusted_names(headers: Headers, trusted: bool, vouched: frozenset[bytes]) -> list[bytes]:
    """The names to drop. CGI-style servers read an underscore as a hyphen, so that spelling goes too.

    `vouched` are the route's `forward_headers`.
    """
    return [name for name in headers.values if _is_untrusted(name, trusted, vouched)]


def _is_untrusted(name: bytes, trusted: bool, vouched: frozenset[bytes]) -> bool:
    plain = name.replace(b"_", b"-")
    if name in vouched or name in _CLIENT_ADDRESS:
        return not trusted
    return (
        plain.startswith(b"x-forwarded-")
        or plain in _OTHERS
        or (plain != name and (plain in METHOD_OVERRIDES or plain in _CLIENT_ADDRESS or plain in vouched))
    )


def _last(headers: Headers, name: bytes) -> bytes | None:
    """The nearest proxy's value. Earlier ones may be the client's own."""
    members = headers.tokens(name)
    return members[-1] if members else None


def _elements(headers: Headers) -> list[dict[bytes, bytes]]:
    """Forwarded, with the nearest proxy's element last."""
    pairs = ((pair.partition(b"=") for pair in each.split(b";")) for each in headers.tokens(b"forwarded"))
    return [{name.strip(): value.strip().strip(b'"') for name, _, value in element} for element in pairs]


def site_of_request(headers: Headers, scheme: bytes, host: bytes) -> bytes | None:
    """By a trusted proxy's word. None if it is invalid."""
    nearest = (_elements(headers) or [{}])[-1]
    stated = _last(headers, b"x-forwarded-proto") or nearest.get(b"proto", b"")
    scheme = stated if stated in (b"http", b"https") else scheme
    return urls.site(scheme, _last(headers, b"x-forwarded-host") or nearest.get(b"host") or host)


def addresses_passed(headers: Headers) -> bytes | None:
    """By a trusted proxy's word, in the form of X-Forwarded-For."""
    listed = headers.get(b"x-forwarded-for")
    return listed or b", ".join(each[b"for"] for each in _elements(headers) if each.get(b"for")) or None


def address_chains(headers: Headers) -> list[list[bytes]]:
    """The addresses passed, nearest last, by each kind of header that states any."""
    stated = [each.get(b"for", b"") for each in _elements(headers)]
    chains = (headers.tokens(b"x-forwarded-for"), stated, headers.tokens(b"x-real-ip"))
    return [chain for chain in chains if any(chain)]
