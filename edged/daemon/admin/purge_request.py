"""The JSON of `POST /api/purge`, and the purges that it stands for."""

from urllib.parse import quote_from_bytes

import msgspec

from edged.http import urls
from edged.http.purges import Purge, on_any_host
from edged.http.routes import Route, Router

_LONGEST = 64 * 1024
_PRINTABLE = bytes(range(0x21, 0x7F))


class _Body(msgspec.Struct, forbid_unknown_fields=True):
    url: str | None = None
    prefix: str | None = None
    tag: str | None = None
    all: bool = False
    soft: bool = False


def spellings(text: str) -> tuple[bytes | None, list[bytes]]:
    """The site, if one is named, and the targets that a client may have sent for this URL or path."""
    raw = text.strip().encode().partition(b"#")[0]
    found = (None, raw) if raw.startswith(b"/") else urls.split(raw)
    if found is None or len(raw) > _LONGEST:
        raise ValueError(f"{text[:200]!r} is neither an http or https URL nor a path that starts with /")
    site, target = found
    return site, list(dict.fromkeys([quote_from_bytes(target, _PRINTABLE).encode(), target]))


def parse(body: bytes, routes: Router) -> list[Purge]:
    """Raises ValueError with the cause."""
    try:
        asked = msgspec.json.decode(body, type=_Body)
    except msgspec.DecodeError as error:
        raise ValueError(f"the JSON is not a purge: {error}") from None
    if [asked.url, asked.prefix, asked.tag, asked.all or None].count(None) != 3:
        raise ValueError("give exactly one of url, prefix, tag and all")
    if asked.all:
        return [Purge("all", soft=asked.soft)]
    if asked.tag is not None:
        if not 0 < len(asked.tag.strip()) <= _LONGEST:
            raise ValueError("the tag is empty or too long")
        return [Purge("tag", asked.tag.strip().encode(), asked.soft)]
    site, targets = spellings(asked.url or asked.prefix or "")
    if asked.url is not None:
        # The cache holds a URL as its route rewrote it. A path alone may take any route.
        targets = [route.rewrite(t) if route else t for t in targets for route in _ways(routes, site, t)]
    values = [on_any_host(t) if site is None else b"//" + urls.authority(site) + t for t in targets]
    return [
        Purge("prefix" if asked.url is None else "url", value, asked.soft) for value in dict.fromkeys(values)
    ]


def _ways(routes: Router, site: bytes | None, target: bytes) -> list[Route | None]:
    if site is not None:
        return [routes.find(site, target)]
    return [route for route in routes.routes if urls.routing_paths(target)[1].startswith(route.prefix)] or [
        None
    ]
