"""Ranks the causes, and puts each with its evidence, its lines and what they would gain."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from edged.cache.policy.what_if import WhatIfEstimate
from edged.daemon.advice import lines
from edged.daemon.advice.causes import Cause
from edged.daemon.advice.evidence import Page, Sighting, match_recoded
from edged.daemon.advice.remedies import Remedy, remedies, spared_by
from edged.http import urls
from edged.http.observations import Observation
from edged.http.routes import Route, Router
from edged.route_settings import RouteSettings
from edged.settings import Settings
from edged.units import format_size

_LEAST_SHARE, _FEWEST_REQUESTS = 0.02, 10
"""A cause that costs less than either is not worth an operator's time."""
_LEAST_FOR_ROUTE = 0.002
_MOST_LOST = 0.005
"""Where both hit ratios count, a change that lowers one by more than this is not advised."""
_LEAST_ESTIMATED, _FEWEST_ESTIMATED = 0.1, 100
"""The same for the what-if's estimates, which are rougher."""
_LEAST_COMPRESSIBLE = 16 << 10
_EXAMPLES = 3
_MOST_REMEDIES = 32


@dataclass(frozen=True)
class Share:
    """Of the origin's traffic."""

    requests: float = 0.0
    bytes: float = 0.0

    def __add__(self, other: "Share") -> "Share":
        return Share(min(1.0, self.requests + other.requests), min(1.0, self.bytes + other.bytes))


@dataclass
class Advice:
    """One cause, as `/api/advice` gives it."""

    cause: Cause
    headline: str
    evidence: str
    share: Share
    """What this cause costs."""
    gain: Share
    """What the lines would spare. That is more than `share` if they remedy other causes too."""
    examples: list[str]
    lines: str
    at_origin: str | None
    risk: str


@dataclass
class _Route:
    """A remedy that is worth pasting."""

    remedy: Remedy
    lines: str
    spared: dict[Cause, dict[Sighting, float]]


class Report:
    """The advice on one window of observations."""

    def __init__(
        self, observations: list[Observation], settings: Settings, what_if: list[WhatIfEstimate]
    ) -> None:
        self._observations = sorted(observations, key=lambda seen: seen.at)
        self._settings = settings
        self._what_if = what_if
        self._requests = sum(seen.weight for seen in observations)
        self._bytes = sum(seen.weight * seen.size for seen in observations)
        match_recoded(self._observations)
        self._pages = _pages_by_route(self._observations, Router(settings))

    def as_json(self) -> dict[str, Any]:
        routes = [each for route, pages in self._pages.items() for each in self._routes(route, pages)]
        by_routes = list(filter(None, [self._of_routes(cause, routes) for cause in Cause]))
        at_top = list(filter(None, [self._uncompressed(), self._capacity(), self._policy()]))
        by_bytes = self._settings.objective == "bytes"
        ranked = sorted(
            by_routes + at_top, key=lambda each: (-each.share.bytes * by_bytes, -each.share.requests)
        )
        routes = [each for each in routes if any(advice.cause in each.spared for advice in by_routes)]
        seen = self._observations
        return {
            "origin_requests": self._requests,
            "observed": len(seen),
            "seconds": round(seen[-1].at - seen[0].at, 1) if seen else 0,
            "advice": [dataclasses.asdict(each) for each in ranked],
            "lines": "\n".join([each.lines for each in at_top] + [each.lines for each in routes]),
            "gain": dataclasses.asdict(self._total(routes, at_top)),
        }

    def _total(self, routes: list[_Route], at_top: list[Advice]) -> Share:
        """More capacity and a better policy would spare the same requests. Compression is left aside."""
        estimated = [each.gain for each in at_top if each.cause is not Cause.UNCOMPRESSED]
        return self._gain(routes) + max(estimated, key=lambda gain: gain.requests, default=Share())

    def _share(self, parts: Mapping[Sighting, float]) -> Share:
        requests = sum(each.seen.weight * part for each, part in parts.items())
        size = sum(each.seen.weight * each.seen.size * part for each, part in parts.items())
        return Share(requests / self._requests, size / self._bytes if self._bytes else 0.0)

    def _gain(self, routes: list[_Route]) -> Share:
        return sum((self._share(parts) for each in routes for parts in each.spared.values()), Share())

    def _routes(self, route: Route, pages: list[Page]) -> Iterator[_Route]:
        parent = _configured(route, self._settings)
        found = list(remedies(pages, route.settings.keep_cookies is not None))
        found.sort(key=lambda each: -sum(page.repeats for page in each.pages))
        taken: set[Page] = set()
        for remedy in found[:_MOST_REMEDIES]:
            remedy.pages = [page for page in remedy.pages if page not in taken]
            others = {page for each in found if not each.causes <= remedy.causes for page in each.pages}
            covered = lines.choose_patterns(remedy, pages, taken | others, parent, self._settings)
            spared = spared_by(remedy, covered)
            worth = {cause for cause in spared if self._share(spared[cause]).requests >= _LEAST_FOR_ROUTE}
            if worth and worth != remedy.causes:
                remedy.causes = frozenset(worth)
                spared = spared_by(remedy, covered)
            if worth and spared:
                taken.update(covered)
                yield _Route(remedy, lines.route_lines(remedy, parent, route.settings), spared)

    def _of_routes(self, cause: Cause, routes: list[_Route]) -> Advice | None:
        routes = [each for each in routes if cause in each.spared]
        parts = {sighting: part for each in routes for sighting, part in each.spared[cause].items()}
        if len(parts) < _FEWEST_REQUESTS or (share := self._share(parts)).requests < _LEAST_SHARE:
            return None
        main = max(routes, key=lambda each: len(each.spared[cause])).remedy
        others = sorted({other for each in routes for other in each.remedy.causes} - {cause})
        risks = [cause.risk]
        if any(each.remedy.hides_cookies(each.remedy.causes) for each in routes):
            risks.append("Logged-in visitors get the shared page, unless their cookie is in bypass_cookies.")
        if any(pattern.endswith("*") for each in routes for pattern in each.remedy.patterns):
            risks.append("A * also covers paths that were not observed.")
        if others:
            risks.append(f"The lines remedy {', '.join(others)} too.")
        return Advice(
            cause,
            cause.headline,
            _evidence(cause, main, [each.remedy for each in routes], list(parts)),
            share,
            self._gain(routes),
            _examples(parts),
            "\n".join(each.lines for each in routes),
            cause.at_origin and cause.at_origin.format(lifetime=int(main.lifetime)),
            " ".join(risks),
        )

    def _sightings(self) -> Iterator[Sighting]:
        return (each for pages in self._pages.values() for page in pages for each in page.sightings)

    def _uncompressed(self) -> Advice | None:
        plain = [each for each in self._sightings() if each.seen.plain_text and not each.seen.forbidden]
        tried = [each.seen for each in plain if each.seen.compressed_share]
        if not tried or self._settings.compress:
            return None
        saved = 1 - sum(seen.compressed_share * seen.size for seen in tried) / sum(
            seen.size for seen in tried
        )
        share = Share(0.0, self._share(dict.fromkeys(plain, saved)).bytes)
        if share.bytes < _LEAST_ESTIMATED or share.bytes * self._bytes < _LEAST_COMPRESSIBLE:
            return None
        evidence = (
            f"Clients took gzip, which would leave {1 - saved:.0%} of this text. "
            "compress spares the clients those bytes; the origin is spared them only if it compresses."
        )
        values = {"compress": True}
        if any(each.seen.from_nginx for each in plain):
            evidence += " By default, nginx does not compress for a request with Via."
            values["send_via"] = False
        return _at_top(Cause.UNCOMPRESSED, evidence, share, share, _examples(plain), values)

    def _spares(self, row: WhatIfEstimate) -> Share | None:
        now = next(each for each in self._what_if if (each.policy, each.scale) == (self._settings.policy, 1))
        pairs = ((row.hit_ratio, now.hit_ratio), (row.byte_hit_ratio, now.byte_hit_ratio))
        if self._settings.objective == "balanced" and any(new < old - _MOST_LOST for new, old in pairs):
            return None
        share = Share(*[max(0.0, (new - old) / (1 - old)) if old < 1 else 0.0 for new, old in pairs])
        main = share.bytes if self._settings.objective == "bytes" else share.requests
        return share if main >= _LEAST_ESTIMATED and main * self._requests >= _FEWEST_ESTIMATED else None

    def _capacity(self) -> Advice | None:
        larger = [(row, share) for row in self._what_if if row.scale > 1 and (share := self._spares(row))]
        if not larger:
            return None
        most = larger[-1][1]
        row, gain = next(each for each in larger if each[1].requests >= 0.8 * most.requests)
        evidence = f"With {format_size(row.capacity_bytes)}, the hit ratio would be {row.hit_ratio:.1%}."
        size, unit = row.capacity_bytes, 20 if row.capacity_bytes >= 16 << 20 else 10
        values = {"capacity": f"{-(-size >> unit)}{'MiB' if unit == 20 else 'KiB'}"}
        return _at_top(Cause.CAPACITY, evidence, most, gain, self._fetched_again(), values)

    def _policy(self) -> Advice | None:
        others = [row for row in self._what_if if row.policy != self._settings.policy]
        better = [(row, share) for row in others if (share := self._spares(row))]
        if not better:
            return None
        row, gain = max(better, key=lambda each: each[1].requests)
        evidence = f"Under {row.policy}, the hit ratio would be {row.hit_ratio:.1%}."
        values: dict[str, Any] = {"policy": row.policy, "options": {} if self._settings.options else None}
        return _at_top(Cause.POLICY, evidence, gain, gain, self._fetched_again(), values)

    def _fetched_again(self) -> list[str]:
        """URLs that were fetched while an earlier copy would have been fresh."""
        again = []
        expiry: dict[tuple[bytes, int], float] = {}
        for each in self._sightings():
            seen = each.seen
            if each.usable and not (seen.sets_cookies or seen.varies_on_cookie or seen.varies_on_agent):
                if seen.at < expiry.get((seen.url, seen.variant), 0.0):
                    again.append(each)
                expiry[seen.url, seen.variant] = seen.at + seen.lifetime - seen.age
        return _examples(again)


def _pages_by_route(observations: list[Observation], router: Router) -> dict[Route, list[Page]]:
    found: defaultdict[Route, defaultdict[bytes, list[Sighting]]] = defaultdict(lambda: defaultdict(list))
    for each in (Sighting(seen) for seen in observations if seen.url):
        parts = urls.split(each.url)
        if parts is not None and (route := router.find(*parts)) is not None and not route.bypass:
            found[route][urls.routing_paths(parts[1])[1]].append(each)
    return {route: [Page(*each) for each in paths.items()] for route, paths in found.items()}


def _configured(route: Route, settings: Settings) -> RouteSettings:
    """The table in the settings file that the route comes from. An empty one stands for the top level."""
    for table, full in zip(settings.routes, settings.full_routes(), strict=False):
        if route.settings in (full, *full.exceptions):
            return table
    return RouteSettings()


def _at_top(
    cause: Cause, evidence: str, share: Share, gain: Share, examples: list[str], values: dict[str, Any]
) -> Advice:
    text = f"# {cause}: at the top of the file, in place of any present value\n{lines.assignments(values)}"
    return Advice(cause, cause.headline, evidence, share, gain, examples, text, cause.at_origin, cause.risk)


def _examples(sightings: Iterable[Sighting]) -> list[str]:
    """One URL for each of the costliest pages."""
    counts: Counter[bytes] = Counter()
    latest = {}
    for each in sightings:
        counts[each.place[0]] += each.seen.weight
        latest[each.place[0]] = each.url
    return [_printable(latest[page]) for page, _ in counts.most_common(_EXAMPLES)]


def _printable(text: bytes) -> str:
    return "".join(chr(byte) if 32 <= byte < 127 else f"%{byte:02X}" for byte in text[:300])


def _evidence(cause: Cause, main: Remedy, every: list[Remedy], spared: list[Sighting]) -> str:
    pages = [page for remedy in every for page in remedy.pages]
    if cause is Cause.CLOCK:
        behind = sorted(each.seen.clock_behind for each in spared)[len(spared) // 2]
        return f"Date is {behind} s behind this node's clock, against a lifetime of {main.lifetime:.0f} s."
    text = (
        f"{len(spared)} observed requests for {len({each.place[0] for each in spared})} of the site's pages "
        f"fetched a body again, in {max(page.watched for page in pages):.0f} s of watching."
    )
    if cause in (Cause.QUERY, Cause.COOKIES, Cause.VARY_COOKIE):
        kind = "query" if cause is Cause.QUERY else "cookie"
        names = {name for remedy in every for name in remedy.harmless_names(kind)}
        return f"{text} These made no difference: {_listed(names)}."
    if cause is Cause.SET_COOKIE:
        names = {name for page in pages for seen in page.usable for name in seen.sets_cookies}
        return f"{text} They set {_listed(names)}."
    if cause is Cause.SHORT_LIFETIME:
        text += f" The lifetime is {main.traits.lifetime:.0f} s."
    if cause in (Cause.NO_LIFETIME, Cause.SHORT_LIFETIME):
        lasts = [page.watched / (page.changes + 1) for page in pages if page.changes]
        text += f" The liveliest changes about every {min(lasts):.0f} s." if lasts else " None changed."
    return text


def _listed(names: set[bytes]) -> str:
    return ", ".join(map(_printable, sorted(names)[:12])) + (", …" if len(names) > 12 else "")
