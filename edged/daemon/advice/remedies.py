"""Groups the pages that have the same causes, and works out what to set for each, and what that spares."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from edged.daemon.advice.causes import Cause
from edged.daemon.advice.evidence import (
    AGENT,
    VISITOR,
    Page,
    Part,
    Sighting,
    harmless_parts,
    is_analytics,
    may_be_a_session,
    nameable,
    own_cookies,
)

_LIFETIMES = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600)
_FOR_UNCHANGED = 60
"""The least lifetime that is advised for what was never seen to change."""
_FAR = 4
"""How much longer than a lifetime the content must last, for that lifetime to be far too short."""
_LONGEST_SHORT = 300
_WATCH_NO_CACHE = 600
"""An origin that asks to be asked every time is doubted only after this long."""
_FEWEST_REPEATS = 2
_RARE = 8
_MOST_BYPASSED = 32
_TIMING = {Cause.NO_LIFETIME, Cause.SHORT_LIFETIME, Cause.CLOCK}


class PageTraits(NamedTuple):
    """What the origin's headers say of a page."""

    lifetime: float | None
    """None if it has none; infinite unless it is short, or the clock spoils it."""
    shared: bool
    clock_behind: bool
    sets_cookies: bool
    varies_on_cookie: bool
    varies_on_agent: bool

    def keyed_by(self, part: Part) -> bool:
        """Whether the part can keep such a page from being a hit."""
        if part.kind == "cookie":
            return self.varies_on_cookie or self.sets_cookies or not self.shared
        return part.kind == "query" or self.varies_on_agent


@dataclass
class Remedy:
    """The settings for some pages of one route."""

    traits: PageTraits
    causes: frozenset[Cause]
    pages: list[Page]
    harmless: frozenset[Part]
    lifetime: float
    """To set, if a cause calls for one."""
    sessions: frozenset[Part] = frozenset()
    """Cookies that may make these pages personal."""
    patterns: list[str] = dataclasses.field(default_factory=list)

    def harmless_names(self, kind: str) -> list[bytes]:
        seen = {part for page in self.pages for part in page.parts}
        return sorted(part.name for part in self.harmless & seen if part.kind == kind)

    def hides_cookies(self, causes: frozenset[Cause]) -> bool:
        """Whether it makes pages shared that were not. Their origin must then see no cookies."""
        newly_timed = not self.traits.shared and not causes.isdisjoint(
            {Cause.NO_LIFETIME, Cause.SHORT_LIFETIME}
        )
        return (newly_timed or Cause.SET_COOKIE in causes) and not self.traits.varies_on_cookie

    def accepts(self, page: Page) -> bool:
        """Whether a page that is not in the group, and was too rare to judge, may fall under its patterns."""
        if not page.usable:
            return all(each.seen.status != 200 for each in page.sightings)
        if not page.shareable or page.matter & self.harmless or _traits(page) != self.traits:
            return False
        if self.causes == {Cause.QUERY}:
            return True
        if self.hides_cookies(self.causes):
            unknown = own_cookies(page.parts) - self.harmless - self.sessions
            if unknown or any(seen.credentials for seen in page.usable):
                return False
        return len(page.sightings) <= _RARE and not page.changes


def remedies(pages: list[Page], hides_cookies: bool) -> Iterator[Remedy]:
    """For the pages of one route. If it `hides_cookies` already, those that are set never come back."""
    harmless = harmless_parts(pages)
    for page in pages:
        page.weigh(harmless)
    contested = {part for page in pages for part in page.matter}
    known = {part for page in pages for part in page.parts}
    if not hides_cookies:
        known |= {
            Part("cookie", name) for page in pages for seen in page.usable for name in seen.sets_cookies
        }
    sessions = set(filter(may_be_a_session, known))

    groups: defaultdict[tuple[PageTraits, frozenset[Part], bool, int], list[Page]] = defaultdict(list)
    for page in pages:
        if page.usable and page.shareable and page.repeats:
            # Other pages can show a parameter to be harmless here, but not one of the site's cookies.
            doubted = (
                harmless & (contested | sessions | own_cookies(page.parts))
            ) - page.values.keys() | page.matter
            traits = _traits(page)
            doubted |= {part for part in harmless if not traits.keyed_by(part)}
            groups[traits, frozenset(doubted), bool(page.changes), _lifetime_for(page, traits)].append(page)

    for (traits, doubts, changed, lifetime), members in groups.items():
        ignored = frozenset(harmless - doubts)
        if lifetime and not changed:
            lifetime = max(lifetime, _round_down(max(page.watched for page in members) / 2))
        present = {part for page in members for part in page.parts}
        remedy = Remedy(traits, _causes(traits, ignored & present, lifetime), members, ignored, lifetime)
        if Cause.CLOCK in remedy.causes:
            remedy.lifetime = traits.lifetime or 0
        if remedy.hides_cookies(remedy.causes):
            _keep_to_anonymous(remedy, sessions)
        if remedy.causes and remedy.pages:
            yield remedy


def _keep_to_anonymous(remedy: Remedy, sessions: set[Part]) -> None:
    """Keeps the pages that strangers got alike, and finds the cookies whose owners must get their own."""
    pages, suspects, others = [], Counter[Part](), Counter[Part]()
    for page in remedy.pages:
        unproven = {each: own_cookies(each.parts) - remedy.harmless for each in page.sightings}
        strangers = [each for each in page.sightings if not (unproven[each] or each.seen.credentials)]
        shared = {each.version for each in strangers}
        different = [unproven[each] for each in page.sightings if each.version not in shared]
        usable = [each.version for each in strangers if each.usable]
        if len(usable) > len(set(usable)) and all(any(map(nameable, cookies)) for cookies in different):
            pages.append(page)
            suspects.update(part for cookies in different for part in cookies)
            others.update(part for cookies in unproven.values() for part in cookies)
    ranked = sorted(
        filter(nameable, others.keys() | (sessions - remedy.harmless)),
        key=lambda part: (-suspects[part], -others[part], part),
    )
    remedy.pages, remedy.sessions = pages, frozenset(ranked[:_MOST_BYPASSED])


def _traits(page: Page) -> PageTraits:
    last = page.usable[-1]
    behind = last.shared and last.clock_behind > last.lifetime / 10
    lifetime: float | None = last.lifetime if behind or last.lifetime <= _LONGEST_SHORT else float("inf")
    if not last.stated:
        lifetime = None if last.lifetime < 1 else float("inf")
    return PageTraits(
        lifetime,
        last.shared,
        behind,
        any(seen.sets_cookies for seen in page.usable),
        any(seen.varies_on_cookie for seen in page.usable),
        any(seen.varies_on_agent for seen in page.usable),
    )


def _round_down(seconds: float) -> int:
    return max((each for each in _LIFETIMES if each <= seconds), default=0)


def _lifetime_for(page: Page, traits: PageTraits) -> int:
    """The lifetime to advise, in seconds, or 0 to keep the page's own."""
    now = traits.lifetime
    if traits.clock_behind or now == float("inf") or page.repeats < _FEWEST_REPEATS:
        return 0
    if now is not None and page.watched < (_FAR * now or _WATCH_NO_CACHE):
        return 0
    if not page.changes:
        return min(each for each in _LIFETIMES if each >= max(_FOR_UNCHANGED, _FAR * (now or 0)))
    lifetime = _round_down(page.watched / (page.changes + 1) / _FAR)
    return lifetime if lifetime >= 2 * (now or 0) else 0


def _causes(traits: PageTraits, harmless: frozenset[Part], lifetime: int) -> frozenset[Cause]:
    """The causes that may apply. The report drops any whose remedy spares too little."""
    kinds = {part.kind for part in harmless}
    guessed = not traits.shared and bool(traits.lifetime) and not traits.varies_on_cookie
    found = {
        Cause.NO_LIFETIME: traits.lifetime is None and lifetime,
        Cause.SHORT_LIFETIME: traits.lifetime is not None and lifetime,
        Cause.CLOCK: traits.clock_behind,
        Cause.SET_COOKIE: traits.sets_cookies,
        Cause.VARY_COOKIE: traits.varies_on_cookie and "cookie" in kinds,
        Cause.VARY_AGENT: traits.varies_on_agent and "agent" in kinds,
        Cause.COOKIES: guessed and "cookie" in kinds,
        Cause.QUERY: "query" in kinds,
    }
    return frozenset(cause for cause, applies in found.items() if applies)


def spared_by(remedy: Remedy, pages: list[Page]) -> dict[Cause, dict[Sighting, float]]:
    """Replays the observed requests under the remedy. For each cause, returns its part in each new hit.

    A hit that took the remedies of several causes is split among them.
    """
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
