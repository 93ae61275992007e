"""Plays the observed origin requests through a cache with a remedy's settings, to see which it spares."""

from collections import defaultdict
from collections.abc import Hashable

from edged.daemon.advice.causes import Cause
from edged.daemon.advice.evidence import AGENT, VISITOR, Page, Sighting, is_analytics
from edged.daemon.advice.remedies import Remedy

_TIMING = {Cause.NO_LIFETIME, Cause.SHORT_LIFETIME, Cause.CLOCK}


def spared(remedy: Remedy, pages: list[Page]) -> dict[Cause, dict[Sighting, float]]:
    """For each cause, its part in each spared request. One that took several remedies is split among them."""
    causes = remedy.causes
    found: dict[Cause, dict[Sighting, float]] = defaultdict(dict)
    for page in pages:
        # What would hit with no remedy at all was evicted or purged.
        gained = _hits(remedy, causes, page) - _hits(remedy, frozenset(), page)
        if gained:
            without = {cause: _hits(remedy, causes - {cause}, page) for cause in causes}
            for each in gained:
                needed = [cause for cause in causes if each not in without[cause]] or list(causes)
                for cause in needed:
                    found[cause][each] = 1 / len(needed)
    return found


def _hits(remedy: Remedy, causes: frozenset[Cause], page: Page) -> set[Sighting]:
    hides = remedy.hides_cookies(causes)
    kinds = {
        "query": Cause.QUERY in causes,
        "agent": Cause.VARY_AGENT in causes,
        "cookie": not causes.isdisjoint({Cause.VARY_COOKIE, Cause.COOKIES}),
    }
    cookies = {part for part in page.parts if part.kind == "cookie"}
    ignored = {part for part in remedy.harmless if kinds[part.kind]} | (cookies if hides else set())
    unkeyed = ignored | {VISITOR} | (set() if remedy.traits.varies_on_cookie else cookies)
    if not remedy.traits.varies_on_agent:
        unkeyed.add(AGENT)
    identifying = {part for part in cookies - ignored if not is_analytics(part)}

    hits: set[Sighting] = set()
    expiry: dict[Hashable, float] = {}
    for each in page.sightings:
        seen = each.seen
        if not each.usable or (hides and not remedy.sessions.isdisjoint(each.parts)):
            continue
        key = each.key(unkeyed)
        if seen.at < expiry.get(key, 0.0) and not seen.insists:
            hits.add(each)
        elif (seen.shared or not (seen.credentials or not identifying.isdisjoint(each.parts))) and (
            Cause.SET_COOKIE in causes or not seen.sets_cookies
        ):
            expiry[key] = seen.at + (remedy.lifetime if causes & _TIMING else seen.lifetime - seen.age)
    return hits
