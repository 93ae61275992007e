"""Turns the head of an origin's response into a record, or into the reason why it cannot be stored."""

import msgspec

from edged import clock
from edged.cache.index import StoredSlice
from edged.cache.record import Record
from edged.http import cacheability, freshness, ranges, validators, vary
from edged.http.credentials import identifies_a_user
from edged.http.dates import format_date
from edged.http.freshness import Freshness
from edged.http.headers import Headers
from edged.http.outcomes import Reason
from edged.net.exchange import status_line
from edged.proxy.cache_request import SLICE_SIZE, CacheRequest

_NOT_STORED = frozenset({b"age", b"content-length"})
_OF_THE_PART = validators.CHECKSUMS | {b"content-range"}
_KEEP_REVALIDATABLE = 7 * 86400.0
_KEEP_AT_MOST = 366 * 86400.0


def dated(headers: Headers) -> Headers:
    """RFC 9110 §6.6.1: a response that is forwarded or stored gets a Date if it has none."""
    return headers if b"date" in headers else headers.plus((b"Date", format_date(int(clock.wall()))))


def first_client_only(ask: CacheRequest, headers: Headers) -> bytes:
    """The lines that are not stored, and go only to the client whose request fetched them."""
    names = {b"age", *cacheability.COOKIE_FIELDS} if ask.route.settings.set_cookie == "strip" else {b"age"}
    return b"" if names.isdisjoint(headers.values) else headers.serialize(headers.values.keys() - names)


def assess(ask: CacheRequest, status: int, line: bytes, headers: Headers, sent_at: float) -> Record | Reason:
    """`line` is the status line. The record is of a whole response, and does not describe its body yet."""
    settings, now, wall = ask.route.settings, clock.now(), clock.wall()
    refusal = cacheability.refusal(
        status, ask.headers, headers, cookies_allowed=settings.set_cookie != "pass"
    )
    if refusal is not None:
        return refusal
    terms = freshness.of_response(status, headers, wall, settings.default_ttl, settings.strict_s_maxage)
    if terms is None:
        return Reason.STATUS
    if (
        not settings.guess_with_cookies
        and freshness.is_guess(terms, headers, wall)
        and identifies_a_user(ask.headers)
    ):
        return Reason.COOKIE
    if len(tags := cacheability.tags(headers)) > settings.max_tags:
        return Reason.TOO_MANY_TAGS
    born = now - freshness.initial_age(headers, now - sent_at, wall)
    grace = max(
        terms.stale_while_revalidate,
        terms.stale_if_error or 0,
        0 if terms.never_stale else settings.max_stale,
    )
    if not terms.revalidatable and born + terms.lifetime + grace <= sent_at:
        return Reason.NO_LIFETIME
    if terms.revalidatable:
        grace = max(grace, _KEEP_REVALIDATABLE)
    if not terms.never_stale:
        grace = max(grace, settings.stale_if_unreachable)
    omit = _NOT_STORED | cacheability.COOKIE_FIELDS if settings.set_cookie == "strip" else _NOT_STORED
    return Record(
        ask.url,
        ask.route.origin,
        status,
        line + headers.serialize(omit),
        terms,
        born,
        sent_at,
        keep_until=min(max(born + terms.lifetime, now) + grace, now + _KEEP_AT_MOST),
        variant=vary.variant_of(ask.headers, headers, share_codings=settings.normalize_accept_encoding),
        tags=tags,
    )


def assess_partial(
    ask: CacheRequest, headers: Headers, length: int | None, sent_at: float
) -> Record | Reason:
    """A 206 is stored as a 200 whose body is all there, or is one piece (RFC 9111 §3.3)."""
    record = assess(ask, 200, status_line(200), headers.without(_OF_THE_PART), sent_at)
    if isinstance(record, Reason):
        return record
    stated = ranges.parse_content_range(headers.get(b"content-range"))
    if (
        ask.part is None
        or stated is None
        or length not in (None, len(stated[0]))
        or len(stated[0]) > SLICE_SIZE
    ):
        return Reason.PARTIAL
    span, total = stated
    record.size = len(span)
    if len(span) == total:
        return record
    validator = validators.strong_validator(headers, clock.wall())
    if not ask.part.held_by(StoredSlice(span.start, span.stop, total, validator)):
        return Reason.PARTIAL
    record.part, record.offset, record.total, record.validator = (
        span.start // SLICE_SIZE,
        span.start,
        total,
        validator,
    )
    return record


def unstorable_copy(stored: Record, line: bytes, headers: Headers) -> Record:
    """A confirmed response that now goes to one client and is not stored."""
    head = line + headers.serialize(_NOT_STORED)
    return msgspec.structs.replace(stored, head=head, freshness=Freshness(0.0, never_stale=True))
