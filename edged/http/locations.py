"""Headers in which an origin may name itself, where clients need the site's address."""

import re
from collections.abc import Container

from edged.compiled import Int
from edged.http import urls
from edged.http.headers import Headers, mask

_NAMES = frozenset({b"location", b"content-location", b"refresh"})
_PRESENT: Int = mask(_NAMES)
# Refresh has its URL after a delay, as in `5; url=http://host/`.
_SITE = re.compile(rb"""(?:[\d.]+\s*[;,]\s*(?:url\s*=\s*)?['"]?)?((?:(https?):)?//([^/?#'"]*))""", re.I)


def rewritten(headers: Headers, origin_sites: Container[bytes], site: bytes) -> Headers:
    if not headers.present & _PRESENT:
        return headers
    return Headers(
        [
            (name, _rewrite(value, origin_sites, site) if name.lower() in _NAMES else value)
            for name, value in headers.lines
        ]
    )


def _rewrite(value: bytes, origin_sites: Container[bytes], site: bytes) -> bytes:
    match = _SITE.match(value)
    if match is None:
        return value
    for scheme in [match[2].lower()] if match[2] else [b"http", b"https"]:
        named = urls.site(scheme, match[3])
        # Under the site's own name, a redirect to the other scheme is meant as it is.
        if named is not None and named in origin_sites and urls.authority(named) != urls.authority(site):
            return value[: match.start(1)] + site + value[match.end(1) :]
    return value
