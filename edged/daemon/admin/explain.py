"""`GET /api/explain`: why a URL is or is not cached."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from edged import clock
from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry
from edged.cache.record import WHOLE, resource_key
from edged.daemon.admin.purge_request import spellings
from edged.http import cookies, request_rules, urls, vary
from edged.http.edits import find_header
from edged.http.headers import Headers, scan
from edged.http.messages import Request
from edged.http.outcomes import Reason
from edged.http.plugin import PluginAnswer
from edged.http.purges import Purge
from edged.http.routes import Route, Router

_MOST_LISTED = 100
_NOT_SEEN = "No storable response for it has been seen lately."


def text(raw: bytes) -> str:
    return raw.decode(errors="backslashreplace")


def describe(engine: Engine, entry: IndexEntry) -> dict[str, Any]:
    item, now = entry.item, clock.now()
    return {
        "url": text(entry.url),
        "size": entry.length,
        "fresh": now < item.fresh_until,
        "ttl": round(item.expires - now, 3),
        "fetched_seconds_ago": round(now - item.fetched_at, 3),
        "revalidatable": item.revalidatable,
        "source": entry.source,
        "hits": entry.hits,
        "hot": engine.store.hot.get(item.key) is not None or bool(entry.known_to),
        "on_disk": entry.on_disk,
        "vary": vary.describe(entry.variant) if entry.variant else None,
        "range": [entry.piece.start, entry.piece.stop - 1, entry.piece.total] if entry.piece else None,
        "tags": [text(tag) for tag in entry.tags],
        "estimates": dict(
            (engine.disk if entry.on_disk and engine.disk else engine.cache).policy.explain(item.key, now)
        ),
    }


class _Routed(NamedTuple):
    """One request that the question may stand for, under its route's rules."""

    request: Request
    route: Route
    passed: Reason | None
    url: bytes


def explain(engine: Engine, router: Router, asked: str, lines: list[str], own_site: bytes) -> dict[str, Any]:
    """A path alone is looked for on every host that the cache knows. Raises ValueError for bad input.

    Given header `lines`, only the copy that they select counts.
    """
    site, targets = spellings(asked)
    stored = itertools.islice(engine.index.sites(), _MOST_LISTED)
    sites = [site] if site else list(dict.fromkeys([*engine.recent_sites, *stored, own_site]))
    routed = list(_route(router, sites, targets, _headers(lines)))
    found = (
        (each, entry)
        for each in routed
        if each.passed is None
        for entry in _stored(engine, each, bool(lines))
    )
    copies = list(
        itertools.islice({entry.key: (each, entry) for each, entry in found}.values(), _MOST_LISTED)
    )
    objects = [describe(engine, entry) for _, entry in copies]
    result = {"url": asked, "cached": bool(copies), "policy": engine.settings.policy, "objects": objects}
    if not copies:
        return result | _why_not(engine, routed)
    fresh = any(each["fresh"] for each in objects)
    wording = "It is cached and fresh." if fresh else "It is cached but stale, so the origin will be asked."
    return result | _verdict(copies[0][0], None, wording) | {"estimates": objects[0]["estimates"]}


def _headers(lines: list[str]) -> Headers:
    block = "".join(f"{line.strip()}\r\n" for line in lines).encode()
    headers = scan(block, 0, len(block))
    if headers is None or headers.count != len(lines):
        raise ValueError("each header must be one line like `Cookie: a=1`")
    return headers


def _route(router: Router, sites: list[bytes], targets: list[bytes], headers: Headers) -> Iterator[_Routed]:
    for site, target in itertools.product(sites, targets):
        if (route := router.find(site, target)) is not None:
            request = Request(b"GET", target, headers)
            request.site, request.trusted = site, True
            try:
                passed = request_rules.apply(request, route, False)
            except PluginAnswer:
                passed = Reason.PLUGIN
            yield _Routed(request, route, passed, request_rules.stored_url(request, route))


def _stored(engine: Engine, routed: _Routed, selected: bool) -> Iterator[IndexEntry]:
    url = routed.url.partition(urls.KEYED)[0]
    keys = engine.index.covered(Purge("url", url[url.index(b"//") :]))
    for entry in filter(None, map(engine.objects.entry, itertools.islice(keys, 100 * _MOST_LISTED))):
        if entry.origin != routed.route.origin or entry.url.partition(urls.KEYED)[0] != url:
            continue
        chosen = entry.variant is None or vary.matches(entry.variant, routed.request.forwarded())
        if not selected or (entry.url == routed.url and chosen):
            yield entry


def _why_not(engine: Engine, routed: list[_Routed]) -> dict[str, Any]:
    now, tables = clock.now(), engine.tables
    cacheable = [each for each in routed if each.passed is None]
    noted = [
        (tables.note_age(resource, now), reason, each)
        for each in cacheable
        for resource in (resource_key(each.route.origin, each.url, part) for part in (WHOLE, 0))
        if (reason := tables.reason(resource, now, math.inf)) is not None
    ]
    passed = next((each for each in routed if each.passed is not None), None)
    if noted:
        _, reason, latest = min(noted, key=lambda note: note[0])
        cacheable, verdict = [latest], _verdict(latest, reason, reason.text)
    elif passed is not None and passed.passed is not None:
        verdict = _verdict(passed, passed.passed, passed.passed.text)
    elif routed:
        verdict = _verdict(routed[0], "not-seen", _NOT_SEEN)
    else:
        verdict = _verdict(None, "no-route", "No route takes this host and path.")
    place = next((each for each in cacheable if engine.absent.recipes.keys_of(each.url)), None)
    place = place or next(iter(cacheable), None)
    key = engine.absent.key_of(place.route.origin, place.url) if place else None
    return verdict | {"estimates": {} if key is None else dict(engine.cache.policy.explain(key, now))}


def _verdict(routed: _Routed | None, reason: str | None, wording: str) -> dict[str, Any]:
    return {
        "reason": reason,
        "explanation": wording,
        "route": routed and routed.route.settings.name(),
        "preset": (routed and routed.route.settings.preset) or None,
        "rule": routed and _deciding_rule(routed),
        "keyed_by": [
            text(value.partition(b"=")[0]).strip()
            for value in (request_rules.keyed_values(routed.request, routed.route) if routed else ())
        ],
    }


def _deciding_rule(routed: _Routed) -> str | None:
    """The setting that passes the request, with the pattern that matched. It shows no value."""
    route, request, reason = routed.route, routed.request, routed.passed
    headers = request.for_rules()
    if reason is Reason.BYPASS_COOKIES and (names := route.bypass_cookies):
        return f"bypass_cookies: {names.which(cookies.find(headers, names) or b'')}"
    if reason is Reason.BYPASS_HEADERS and (names := route.bypass_headers):
        return f"bypass_headers: {names.which(find_header(headers, names) or b'')}"
    if reason is Reason.BYPASS_QUERY and (names := route.bypass_query):
        return f"bypass_query: {names.which(urls.find_parameter(request.target, names) or b'')}"
    return {Reason.BYPASS: "bypass", Reason.PLUGIN: "plugin", Reason.PLUGIN_ERROR: "plugin"}.get(reason)  # type: ignore[arg-type]
