"""What did, and did not, change the body of a page: a parameter, a cookie, the agent, or time."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple

from edged.http import urls
from edged.http.credentials import ANALYTICS_COOKIE
from edged.http.observations import Observation


class Part(NamedTuple):
    """A part of a request that may change the page: a parameter, a cookie, the agent or the visitor."""

    kind: str
    name: bytes = b""


AGENT, VISITOR = Part("agent"), Part("visitor")
_SESSION = re.compile(rb"(?i)sess|auth|token|log(?:ged|in)|s?id$|jwt|[cx]srf|user|member|cart|pass|remember")
_NAMEABLE = re.compile(rb"[A-Za-z0-9_.%~+:-]{1,96}")
_FEWEST_VALUES = 3
_MOST_KEPT = 4
_MOST_PARTS = 24
"""How many of a page's parts are tested, since clients can send any number."""


def is_analytics(part: Part) -> bool:
    return part.kind == "cookie" and ANALYTICS_COOKIE.fullmatch(part.name) is not None


def own_cookies(parts: Iterable[Part]) -> set[Part]:
    """The cookies that the site itself may have set: all but those of analytics."""
    return {part for part in parts if part.kind == "cookie" and not is_analytics(part)}


def may_be_a_session(part: Part) -> bool:
    return part.kind == "cookie" and not is_analytics(part) and _SESSION.search(part.name) is not None


def nameable(part: Part) -> bool:
    """Clients choose these names, so one that would be a pattern, or need escaping, is never advised."""
    return part == AGENT or _NAMEABLE.fullmatch(part.name) is not None


class Sighting:
    """An observation, with its request in parts."""

    def __init__(self, seen: Observation) -> None:
        self.seen = seen
        url, _, keyed = seen.url.partition(urls.KEYED)
        self.url = url
        page, _, query = url.partition(b"?")
        self.place = page, keyed, seen.variant
        """The parts of the cache key that no remedy removes."""
        self.version = seen.status, seen.forbidden, seen.version
        self.usable = seen.status == 200 and not seen.forbidden
        values: defaultdict[Part, tuple[Hashable, ...]] = defaultdict(tuple)
        for parameter in query.split(b"&") if query else ():
            values[Part("query", parameter.partition(b"=")[0])] += (parameter,)
        for name, value in seen.cookies:
            values[Part("cookie", name)] += (value,)
        self.parts = {**values, AGENT: (seen.agent,), VISITOR: (seen.visitor,)}

    def key(self, without: Collection[Part]) -> Hashable:
        return self.place, tuple([each for each in self.parts.items() if each[0] not in without])


class Page:
    """The sightings of one path, on every host of its route, and what they show."""

    def __init__(self, path: bytes, sightings: list[Sighting]) -> None:
        self.path = path
        self.sightings = sightings
        self.usable = [each.seen for each in sightings if each.usable]
        self.parts = Counter(part for each in sightings for part in each.parts)
        self.values = self._values_with_one_body()
        """For each part that differed between requests which got the same body: those values."""
        self.matter: set[Part] = set()
        """Parts that seemed harmless, here or on other pages, but did change this page's body."""
        self.shareable = False
        """Its changes of body are all explained, by time or by a part that can stay in the key."""
        self.repeats = self.changes = 0
        self.watched = 0.0

    def weigh(self, harmless: set[Part]) -> None:
        """Tries leaving all of `harmless` out of the key, and puts back those that turn out to matter."""
        never_keyed = {VISITOR} if any(seen.varies_on_agent for seen in self.usable) else {VISITOR, AGENT}
        left_out = (harmless & self.parts.keys()) | never_keyed
        removable = sorted(left_out - never_keyed, key=lambda part: (-self.parts[part], part))[:_MOST_PARTS]
        doubts, _ = self._doubts(left_out)
        while doubts and removable and len(self.matter) < _MOST_KEPT:
            # A part that is new on every request would settle all doubts, and leave nothing to share.
            trials = {part: self._doubts(left_out - {part}) for part in removable}
            helpful = [part for part in removable if trials[part][0] < doubts]
            if not helpful:
                break
            best = min(helpful, key=lambda part: sum(trials[part]))
            removable.remove(best)
            left_out.remove(best)
            self.matter.add(best)
            doubts = trials[best][0]
        self.shareable = not doubts
        self._time(left_out)

    def _values_with_one_body(self) -> dict[Part, set[Hashable]]:
        same: defaultdict[Hashable, list[Sighting]] = defaultdict(list)
        for each in self.sightings:
            if each.usable and not each.seen.credentials:
                same[each.place, each.version].append(each)
        found: dict[Part, set[Hashable]] = {}
        for part, _ in self.parts.most_common(_MOST_PARTS):
            # A page for members is the same under every session, and is still not for everyone.
            needs_absence = part.kind == "cookie" and not is_analytics(part)
            needs_absence &= may_be_a_session(part) or self.parts[part] < len(self.sightings)
            for group in same.values() if nameable(part) else ():
                values: set[Hashable] = {each.parts.get(part) for each in group}
                if len(values) > 1 and (None in values or not needs_absence):
                    found.setdefault(part, set()).update(values)
        return found

    def _timelines(self, left_out: set[Part]) -> Iterable[list[list[Sighting]]]:
        """For each key, its runs of equal bodies. Logged-in pages, full of nonces, are a last resort."""
        personal = own_cookies(self.parts) - left_out
        strangers = [each for each in self.sightings if personal.isdisjoint(each.parts)]
        keyed: defaultdict[Hashable, list[Sighting]] = defaultdict(list)
        for each in strangers or self.sightings:
            keyed[each.key(left_out)].append(each)
        for line in keyed.values():
            yield [list(run) for _, run in itertools.groupby(line, lambda each: each.version)]

    def _doubts(self, left_out: set[Part]) -> tuple[int, int]:
        """The changes of body that time does not explain, and the fetches that these keys would take."""
        doubts, fetches = 0, len(self.sightings)
        for runs in self._timelines(left_out):
            fetches -= sum(map(len, runs)) - 1
            past = {runs[0][0].version}
            for before, after in itertools.pairwise(runs):
                doubts += after[0].version in past or not _changed_for_all(before, after, left_out)
                past.add(after[0].version)
        return doubts, fetches

    def _time(self, left_out: set[Part]) -> None:
        """Counts the page's repeats and changes of body, and how long its commonest key was watched."""
        lines = [runs for runs in self._timelines(left_out) if runs[0][0].usable]
        if lines:
            runs = max(lines, key=lambda runs: sum(map(len, runs)))
            self.changes = max(map(len, lines)) - 1
            self.repeats = sum(len(run) - 1 for line in lines for run in line)
            self.watched = runs[-1][-1].seen.at - runs[0][0].seen.at


def _changed_for_all(before: list[Sighting], after: list[Sighting], left_out: set[Part]) -> bool:
    """Whether time explains a change: each part had a value with both bodies, or several with each."""
    for part in left_out & {part for each in before + after for part in each.parts}:
        earlier, later = ({each.parts.get(part) for each in run} for run in (before, after))
        if earlier.isdisjoint(later) and min(len(earlier), len(later)) < 2:
            return False
    return True


def match_recoded(observations: list[Observation]) -> None:
    """Gives each revalidation of a compressed copy the body of the fetch that stored it, if that was seen."""
    fetched: dict[Hashable, tuple[int, int]] = {}
    stored: dict[Hashable, tuple[int, int]] = {}
    for seen in observations:
        key = seen.url, seen.varies_on_cookie and seen.cookies, seen.varies_on_agent and seen.agent
        own = seen.version, seen.variant
        if seen.recoded:
            seen.version, seen.variant = stored.setdefault((key, own), fetched.pop(key, own))
        elif not seen.forbidden:
            fetched[key] = own


def harmless_parts(pages: list[Page]) -> set[Part]:
    """The parts that took enough different values without changing a page's body."""
    differences: Counter[Part] = Counter()
    for page in pages:
        for part, values in page.values.items():
            differences[part] += len(values) - 1
    return {part for part, count in differences.items() if count >= _FEWEST_VALUES - 1}
