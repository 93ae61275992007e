"""HTTP dates (RFC 9110 §5.6.7). Lenient e-mail parsers accept values that a cache must treat as expired."""

import functools
import re
from datetime import UTC, datetime
from email.utils import formatdate
from typing import Final

_DAY_SECONDS: Final = 86400
_MOST_KNOWN: Final = 1024
_known: dict[bytes, float | None] = {}
"""An origin sends the same Date for a whole second, and clients send back its Last-Modified."""
_known_at: float = 0.0
_MONTHS = b"jan feb mar apr may jun jul aug sep oct nov dec".split()
_DAY = rb"(?:mon|tue|wed|thu|fri|sat|sun)"
_LONG_DAY = rb"(?:mon|tues|wednes|thurs|fri|satur|sun)day"
_MONTH = rb"(?P<month>" + b"|".join(_MONTHS) + rb")"
_TIME = rb"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>[0-5]\d|60)"
_FORMATS = [
    re.compile(pattern)
    for pattern in (
        _DAY + rb", (?P<day>\d\d) " + _MONTH + rb" (?P<year>\d{4}) " + _TIME + rb" gmt",
        _LONG_DAY + rb", (?P<day>\d\d)-" + _MONTH + rb"-(?P<year>\d\d) " + _TIME + rb" gmt",
        _DAY + rb" " + _MONTH + rb" (?P<day>[ \d]\d) " + _TIME + rb" (?P<year>\d{4})",
    )
]


def parse_date(value: bytes | None, now: float) -> float | None:
    """Seconds since the epoch, or None. `now` places a two-digit year."""
    global _known_at
    if not value:
        return None
    if len(_known) >= _MOST_KNOWN or abs(now - _known_at) > _DAY_SECONDS:
        _known.clear()
        _known_at = now
    if value not in _known:
        _known[value] = _parse(value, now)
    return _known[value]


def _parse(value: bytes, now: float) -> float | None:
    lowered = value.lower()
    match = next((found for form in _FORMATS if (found := form.fullmatch(lowered))), None)
    if match is None:
        return None
    year = int(match["year"])
    if len(match["year"]) == 2:
        latest = datetime.fromtimestamp(now, UTC).year + 50
        year = latest - (latest - year) % 100
    month = _MONTHS.index(match["month"]) + 1
    try:
        minute = datetime(
            year, month, int(match["day"]), int(match["hour"]), int(match["minute"]), tzinfo=UTC
        )
    except ValueError:
        return None
    return minute.timestamp() + int(match["second"])


@functools.lru_cache(maxsize=4)
def format_date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()
