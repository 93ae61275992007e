"""`GET /api/explain`: why a URL is or is not cached."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from edged import clock
from edged.cache.engine import Engine
from edged.cache.index import IndexEntry
from edged.cache.record import WHOLE, resource_key
from edged.daemon.admin.purge_request import spellings
from edged.http import vary
from edged.http.outcomes import Reason

_MOST_LISTED = 100
_NOT_SEEN = "No storable response for it has been seen lately."


def text(raw: bytes) -> str:
    return raw.decode(errors="backslashreplace")


def describe(engine: Engine, entry: IndexEntry) -> dict[str, Any]:
    item, now = entry.item, clock.now()
    return {
        "url": text(entry.url),
        "size": entry.size,
        "fresh": now < item.fresh_until,
        "ttl": round(item.expires - now, 3),
        "fetched_seconds_ago": round(now - item.fetched_at, 3),
        "revalidatable": item.revalidatable,
        "source": entry.source,
        "hits": entry.hits,
        "hot": engine.store.hot.get(item.key) is not None or bool(entry.known_to),
        "vary": vary.describe(entry.variant) if entry.variant else None,
        "range": [entry.piece.start, entry.piece.stop - 1, entry.piece.total] if entry.piece else None,
        "tags": [text(tag) for tag in entry.tags],
        "estimates": dict(engine.cache.policy.explain(item.key, now)),
    }


def explain(engine: Engine, asked: str, own_site: bytes) -> dict[str, Any]:
    """A path alone is looked for on every host that the cache knows. Raises ValueError for a bad URL."""
    site, targets = spellings(asked)
    stored = itertools.islice(engine.index.sites(), _MOST_LISTED)
    sites = [site] if site else list(dict.fromkeys([*engine.recent_sites, *stored, own_site]))
    found = list(_resources(engine, sites, targets))
    keys = (
        key
        for _, _, whole in found
        for key in (whole, *engine.index.variants(whole), *engine.index.pieces(whole))
    )
    items = list(itertools.islice(filter(None, map(engine.objects.entry, keys)), _MOST_LISTED))
    result: dict[str, Any] = {"url": asked, "cached": bool(items), "policy": engine.settings.policy}
    result["objects"] = [describe(engine, item) for item in items]
    if items:
        fresh = any(each["fresh"] for each in result["objects"])
        wording = (
            "It is cached and fresh." if fresh else "It is cached but stale, so the origin will be asked."
        )
        return result | {
            "reason": None,
            "explanation": wording,
            "estimates": result["objects"][0]["estimates"],
        }

    now, tables = clock.now(), engine.tables
    noted = [
        (-tables.note_age(resource, now), noted_reason, origin, url)
        for origin, url, _ in found
        for resource in (resource_key(origin, url, WHOLE), resource_key(origin, url, 0))
        if (noted_reason := tables.reason(resource, now, math.inf)) is not None
    ]
    routes = [route for each in sites if (route := engine.router.find(each, targets[0])) is not None]
    places = [max(noted)[2:]] if noted else [each[:2] for each in found]
    reason: str
    if noted or any(route.settings.bypass for route in routes):
        reason = cause = max(noted)[1] if noted else Reason.BYPASS
        wording = cause.text
    else:
        reason, wording = (
            ("not-seen", _NOT_SEEN) if routes else ("no-route", "No route takes this host and path.")
        )
    place = next((each for each in places if engine.absent.recipes.keys_of(each[1])), None)
    key = engine.absent.key_of(*(place or places[0])) if places else None
    estimates = dict(engine.cache.policy.explain(key, clock.now())) if key is not None else {}
    return result | {"reason": reason, "explanation": wording, "estimates": estimates}


def _resources(
    engine: Engine, sites: list[bytes], targets: list[bytes]
) -> Iterator[tuple[bytes, bytes, int]]:
    for site, target in itertools.product(sites, targets):
        route = engine.router.find(site, target)
        if route is not None and not route.settings.bypass:
            url = site + route.rewrite(target)
            yield route.origin, url, resource_key(route.origin, url)
