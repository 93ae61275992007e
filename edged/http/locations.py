"""Headers in which an origin may name itself, where clients need the site's address."""

import re

from edged.http import urls
from edged.http.headers import Headers, mask
from edged.http.routes import Route
from edged_compiled import Int

_NAMES = frozenset({b"location", b"content-location", b"refresh"})
_PRESENT: Int = mask(_NAMES)
# Refresh has its URL after a delay, as in `5; url=http://host/`.
_SITE = re.compile(rb"""(?:[\d.]+\s*[;,]\s*(?:url\s*=\s*)?['"]?)?((?:(https?):)?//([^/?#'"]*)|(?=/))""", re.I)


def rewritten(headers: Headers, route: Route, site: bytes) -> Headers:
    if not (headers.present & _PRESENT and route.settings.rewrite_location):
        return headers
    return Headers(
        [
            (name, _rewrite(value, route, site) if name.lower() in _NAMES else value)
            for name, value in headers.lines
        ]
    )


def _rewrite(value: bytes, route: Route, site: bytes) -> bytes:
    match = _SITE.match(value)
    if match is None:
        return value
    before, named, target = value[: match.start(1)], match[1], value[match.end(1) :]
    if named:
        schemes = [match[2].lower()] if match[2] else [b"http", b"https"]
        sites = list(filter(None, [urls.site(scheme, match[3]) for scheme in schemes]))
        # Under the site's own name, a redirect to the other scheme is meant as it is.
        if urls.authority(site) not in [urls.authority(each) for each in sites]:
            if route.own_sites.isdisjoint(sites):
                return value
            named = site
    return before + named + (route.in_public(target) if route.maps_paths else target)
