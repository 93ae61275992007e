"""How old a response is, how long it is fresh, and when it may be reused (RFC 9111 §4.2, RFC 5861)."""

import math
from enum import Enum, auto

import msgspec

from edged.http import cache_control
from edged.http.cache_control import Directives, parse_seconds
from edged.http.dates import parse_date
from edged.http.headers import Headers
from edged.route_settings import RouteSettings
from edged_compiled import Int

# RFC 9110 §15.1
HEURISTIC_STATUSES = frozenset({200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501})
# The operator's default lifetime never pins an error other than "not there".
_DEFAULT_TTL_STATUSES = HEURISTIC_STATUSES - {405, 414, 501}
_HEURISTIC_FRACTION = 0.1
_LONGEST_HEURISTIC = 86400.0
# RFC 5861 §4
ERROR_STATUSES = frozenset({500, 502, 503, 504})


class Freshness(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """For how long a stored response is fresh, and when it may be served stale. Part of the stored format."""

    lifetime: float
    stale_while_revalidate: int = 0
    stale_if_error: int | None = None
    never_stale: bool = False
    """Apart from the two allowances above."""
    revalidatable: bool = False


class Reuse(Enum):
    FRESH = auto()
    STALE = auto()
    """The client accepts it stale."""
    STALE_AND_REFRESH = auto()
    VALIDATE = auto()


def initial_age(headers: Headers, delay: float, arrived: float) -> float:
    """§4.2.3. `arrived` is by the wall clock, and `delay` is the time since the request was sent."""
    date = parse_date(headers.first(b"date"), arrived)
    # Date is rounded down to a second, which alone must not cost a short lifetime most of its length.
    second: Int = int(arrived)
    apparent: float = 0.0 if date is None else second - float(date)
    age: bytes | None = headers.get(b"age")
    stated: float = 0 if age is None else parse_seconds(age.partition(b",")[0].strip()) or 0
    return max(apparent, stated + delay)


def explicit_lifetime(headers: Headers, directives: Directives, arrived: float) -> float | None:
    """§4.2.1. An invalid or conflicting Expires means already expired (§5.3)."""
    if directives.s_maxage is not None:
        return directives.s_maxage
    if directives.max_age is not None:
        return directives.max_age
    if directives.targeted or b"expires" not in headers:
        return None
    expiries = {parse_date(line, arrived) for line in headers.all(b"expires")}
    expires = expiries.pop()
    if expires is None or expiries:
        return 0
    date = parse_date(headers.first(b"date"), arrived)
    return max(0, expires - (arrived if date is None else date))


def _heuristic_lifetime(headers: Headers, arrived: float) -> float | None:
    """§4.2.2."""
    modified = parse_date(headers.first(b"last-modified"), arrived)
    if modified is None:
        return None
    date = parse_date(headers.first(b"date"), arrived) or arrived
    return min(max(0, date - modified) * _HEURISTIC_FRACTION, _LONGEST_HEURISTIC)


def is_guess(stored: Freshness, headers: Headers, arrived: float) -> bool:
    """Whether it could be reused unasked, though the origin stated no lifetime."""
    return not (stored.never_stale and stored.lifetime == 0) and not _states_one(headers, arrived)


def replacement(ttl: dict[str, float], status: int, headers: Headers, arrived: float) -> float | None:
    """The lifetime that a `ttl` setting gives. One for any status never pins an error but "not there"."""
    lifetime = ttl.get(str(status), ttl.get(f"{status // 100}xx"))
    if lifetime is None and (
        status in _DEFAULT_TTL_STATUSES or (status < 400 and _states_one(headers, arrived))
    ):
        return ttl.get("any")
    return lifetime


def _states_one(headers: Headers, arrived: float) -> bool:
    return explicit_lifetime(headers, cache_control.of_response(headers), arrived) is not None


def is_shared(headers: Headers, arrived: float) -> bool:
    """Whether the origin itself lets other users have the response for a while."""
    directives: Directives = cache_control.of_response(headers)
    return not directives.no_cache and bool(explicit_lifetime(headers, directives, arrived))


def of_response(
    status: int, headers: Headers, arrived: float, settings: RouteSettings, ttl: float | None = None
) -> Freshness | None:
    """None if the status may be stored only with an explicit lifetime, and has none (§3).

    A `ttl` replaces the origin's lifetime, and its no-cache.
    """
    directives: Directives = cache_control.of_response(headers)
    lifetime = explicit_lifetime(headers, directives, arrived) if ttl is None else ttl
    if lifetime is None:
        if status not in HEURISTIC_STATUSES and not directives.public:
            return None
        if settings.default_ttl is not None and status in _DEFAULT_TTL_STATUSES:
            lifetime = settings.default_ttl
        else:
            lifetime = _heuristic_lifetime(headers, arrived)
    no_cache: bool = directives.no_cache and not ttl
    revalidates: bool = no_cache or directives.must_revalidate or directives.proxy_revalidate
    # §4.2.4. With no word on its lifetime at all, a response may be one user's page: always ask.
    never_stale: bool = (
        revalidates
        or directives.s_maxage is not None
        or (
            lifetime is None
            and directives.stale_while_revalidate is None
            and directives.stale_if_error is None
        )
    )
    # s-maxage implies proxy-revalidate (§5.2.2.10), but an origin that also allows staleness means that.
    no_allowance: bool = revalidates or (never_stale and settings.strict_s_maxage)
    refreshing, on_error = directives.stale_while_revalidate, directives.stale_if_error
    if lifetime and refreshing is None and settings.stale_while_revalidate is not None:
        refreshing = math.ceil(settings.stale_while_revalidate)
    if lifetime and on_error is None and settings.stale_if_error is not None:
        on_error = math.ceil(settings.stale_if_error)
    return Freshness(
        0.0 if no_cache else float(lifetime or 0),
        0 if no_allowance else refreshing or 0,
        None if no_allowance else on_error,
        never_stale,
        headers.get(b"etag") is not None or headers.get(b"last-modified") is not None,
    )


def reuse(stored: Freshness, request: Directives, age: float, staleness: float, current: bool) -> Reuse:
    """§4 and §5.2.1. `staleness` is negative while fresh; `current` is the policy's view of the copy."""
    max_age, min_fresh = request.max_age, request.min_fresh
    if (
        request.no_cache
        or (stored.never_stale and stored.lifetime == 0 and not stored.stale_while_revalidate)
        or (max_age is not None and (max_age == 0 or int(age) > max_age))
        or (min_fresh is not None and -staleness < min_fresh)
    ):
        return Reuse.VALIDATE
    if current and (staleness < 0 or max_age is None):
        return Reuse.FRESH
    if max_age is None and stored.stale_while_revalidate > max(staleness, 0):
        return Reuse.STALE_AND_REFRESH
    if stored.never_stale:
        return Reuse.VALIDATE
    if request.has("max-stale") and stored.lifetime > 0:
        unlimited = request.arguments["max-stale"] is None
        if unlimited or staleness <= (request.seconds("max-stale") or 0):
            return Reuse.STALE
    return Reuse.VALIDATE


def usable_on_error(stored: Freshness, staleness: float, unreachable_grace: float) -> bool:
    """RFC 5861 §4, and §4.2.4 for a cache that is cut off. Pass no grace if the origin did answer."""
    if staleness < 0:
        return True
    if stored.stale_if_error is not None:
        return staleness < stored.stale_if_error
    return not stored.never_stale and stored.lifetime > 0 and staleness < unreachable_grace
