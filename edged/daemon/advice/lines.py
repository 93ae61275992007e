"""Writes a remedy as a route to paste. It takes only requests that the route it comes from took."""

import json
import re
from collections import defaultdict
from typing import Any

from edged.daemon.advice.causes import Cause
from edged.daemon.advice.evidence import Page
from edged.daemon.advice.remedies import Remedy
from edged.route_settings import FullRoute, PluginFile, RouteSettings
from edged.settings import Settings

_FEWEST_FOR_DIRECTORY = 3
_MOST_PATTERNS = 100
_PLAIN_PATH = re.compile(r"/[^*?\[\]\\$|]{0,200}")
_WIDTH = 100


def choose_patterns(
    remedy: Remedy, pages: list[Page], reserved: set[Page], parent: RouteSettings, settings: Settings
) -> list[Page]:
    """Sets the remedy's patterns, and returns the route's `pages` that they match. None is `reserved`."""
    members = set(remedy.pages)
    under: defaultdict[bytes, list[Page]] = defaultdict(list)
    for page in pages:
        for directory in _directories(page.path):
            under[directory].append(page)

    def whole(directory: bytes) -> bool:
        inside = under[directory]
        return (
            (directory != b"/" or remedy.causes == {Cause.QUERY})
            and sum(page in members for page in inside) >= _FEWEST_FOR_DIRECTORY
            and all(page in members or (page not in reserved and remedy.accepts(page)) for page in inside)
            and _free(_text(directory), parent, settings)
        )

    verdicts = {each: whole(each) for each in {d for page in members for d in _directories(page.path)}}
    chosen: dict[str, list[Page]] = {}
    for page in sorted(members, key=lambda page: (-len(page.sightings), page.path)):
        # The deepest directory covers the least that was not observed.
        fitting = [each for each in _directories(page.path) if verdicts[each]]
        if len(chosen) < _MOST_PATTERNS and fitting:
            chosen[_text(fitting[-1]) + "*"] = under[fitting[-1]]
        elif len(chosen) < _MOST_PATTERNS and _text(page.path):
            chosen[_text(page.path)] = [page]
    wide = [pattern[:-1] for pattern in chosen if pattern.endswith("*")]
    remedy.patterns = sorted(p for p in chosen if not any(p.startswith(w) and p != w + "*" for w in wide))
    return [page for pattern in remedy.patterns for page in chosen[pattern]]


def _directories(path: bytes) -> list[bytes]:
    return [path[: slash.end()] for slash in re.finditer(b"/", path)][:8]


def _text(path: bytes) -> str:
    """Empty if no plain pattern can name it."""
    text = path.decode(errors="surrogateescape")
    return text if text.isprintable() and _PLAIN_PATH.fullmatch(text) else ""


def _free(directory: str, parent: RouteSettings, settings: Settings) -> bool:
    """Whether a pattern for all of it would take nothing from another route."""
    if not directory.startswith(parent.prefix):
        return False
    if parent.path and not any(p.endswith("*") and directory.startswith(p[:-1]) for p in parent.path):
        return False
    for other in settings.routes:
        overlaps = other.prefix.startswith(directory) or directory.startswith(other.prefix)
        outranked = (
            len(other.prefix) < len(parent.prefix) if other.path else len(other.prefix) > len(parent.prefix)
        )
        if (
            other is not parent
            and other.host == parent.host
            and overlaps
            and (outranked or (parent.path and other.path))
        ):
            return False
    return True


def route_lines(remedy: Remedy, parent: RouteSettings, effective: FullRoute) -> str:
    """A route inherits from the top level alone, so it repeats what its `parent` sets."""
    own = {
        name: getattr(parent, name) for name in RouteSettings.model_fields if name in parent.model_fields_set
    }
    changes = _changes(remedy, effective)
    notes = [f"# {', '.join(sorted(remedy.causes))}"]
    if parent.path:
        same = set(parent.path) == set(remedy.patterns)
        notes.append(
            f"# Put this {'in place of' if same else 'above'} the route for {json.dumps(parent.name())}."
        )
    if own.pop("request_headers", None):
        notes.append("# Add that route's request_headers, which are left out since they may hold secrets.")
    place = {name: own.pop(name) for name in ("host", "prefix") if name in own}
    own.pop("path", None)
    return "\n".join([*notes, "[[routes]]", assignments(place | {"path": remedy.patterns} | own | changes)])


def _changes(remedy: Remedy, route: FullRoute) -> dict[str, Any]:
    causes = remedy.causes
    changes: dict[str, Any] = {}
    lifetime = _duration(remedy.lifetime)

    def extend(name: str, names: list[bytes]) -> None:
        if names:
            changes[name] = list(dict.fromkeys([*getattr(route, name), *map(bytes.decode, names)]))

    if Cause.NO_LIFETIME in causes:
        changes["default_ttl"] = lifetime
    if Cause.SHORT_LIFETIME in causes or Cause.CLOCK in causes:
        changes["ttl"] = route.ttl | {"200": lifetime}
    if Cause.SET_COOKIE in causes:
        changes["set_cookie"] = "strip"
    if remedy.hides_cookies(causes):
        # An origin that did not get its own cookie back would replace it.
        returned = {name for page in remedy.pages for seen in page.usable for name in seen.sets_cookies}
        kept = [name for name in remedy.harmless_names("cookie") if name in returned and remedy.traits.shared]
        changes["keep_cookies"] = [name.decode() for name in kept]
        extend("bypass_cookies", sorted(part.name for part in remedy.sessions))
    elif Cause.VARY_COOKIE in causes or Cause.COOKIES in causes:
        extend("drop_cookies", remedy.harmless_names("cookie"))
    if Cause.VARY_AGENT in causes:
        changes["request_headers"] = {"User-Agent": "edged"}
    if Cause.QUERY in causes:
        extend("ignore_query", remedy.harmless_names("query"))
    return changes


def _duration(seconds: float) -> str:
    whole = max(1, int(seconds))
    size, unit = next(each for each in ((3600, "h"), (60, "m"), (1, "s")) if whole % each[0] == 0)
    return f"{whole // size}{unit}"


def assignments(values: dict[str, Any]) -> str:
    return "".join(f"{name} = {_toml(value)}\n" for name, value in values.items() if value is not None)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(name)} = {_toml(each)}" for name, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        rows = [""]
        for each in map(_toml, value):
            if rows[-1] and len(rows[-1]) + len(each) > _WIDTH - 20:
                rows.append("")
            rows[-1] += f" {each},"
        return (
            f"[{rows[0][1:-1]}]" if len(rows) == 1 else "[\n" + "".join(f"   {row}\n" for row in rows) + "]"
        )
    if isinstance(value, PluginFile):
        value = value.path
    return json.dumps(value if isinstance(value, bool | int | float) else str(value), ensure_ascii=False)
