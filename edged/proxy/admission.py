"""Turns the head of an origin's response into a record, or into the reason why it cannot be stored."""

from __future__ import annotations

from typing import Final

import msgspec

from edged import clock
from edged.cache.entry import StoredSlice
from edged.cache.record import Record
from edged.http import cacheability, codings, cookies, freshness, ranges, validators, vary
from edged.http.cacheability import SET_COOKIE
from edged.http.credentials import identifies_a_user
from edged.http.edits import lines_without
from edged.http.headers import Headers, mask, parse
from edged.http.messages import ResponseHead, usual_head
from edged.http.outcomes import Reason
from edged.http.routes import Route
from edged.proxy.cache_request import SLICE_SIZE, CacheRequest
from edged_compiled import Int

_AGE: Int = mask([b"age"])
_NOT_STORED: Int = mask([b"age", b"content-length"])
_SET_COOKIE: Int = SET_COOKIE
_KEEP_REVALIDATABLE: Final = 7 * 86400.0
_KEEP_AT_MOST: Final = 366 * 86400.0


def first_client_only(asked: CacheRequest, headers: Headers) -> bytes:
    """The lines that are not stored, and go only to the client whose request fetched them."""
    own: Int = _AGE | _SET_COOKIE if asked.route.settings.set_cookie == "strip" else _AGE
    if not headers.present & own:
        return b""
    return Headers([line for line in headers.lines if line[0].lower() not in headers.drop(own)]).block


def assess(asked: CacheRequest, head: ResponseHead, sent_at: float) -> Record | Reason:
    """The record is of a whole response, and does not describe its body yet."""
    settings = asked.route.settings
    headers: Headers = head.headers()
    request: Headers = asked.request.forwarded()
    refusal = cacheability.refusal(head.status, request, headers, settings.set_cookie != "pass")
    if refusal is not None:
        return refusal
    if asked.refusal is not None:
        return asked.refusal
    if head.status >= 300 and asked.ignores_query():
        return Reason.IGNORED_QUERY
    now: float = clock.now()
    wall: float = clock.wall()
    age: float = freshness.initial_age(headers, now - sent_at, wall)
    ttl: float | None = asked.ttl
    if ttl is None and settings.ttl:
        ttl = freshness.replacement(settings.ttl, head.status, headers, wall)
    if ttl is not None and request.get(b"authorization") is not None:
        ttl = None
    # A ttl counts from now, whatever the origin's Age or its clock says.
    terms = freshness.of_response(head.status, headers, wall, settings, ttl + age if ttl else ttl)
    if terms is None:
        return Reason.STATUS
    guessed: bool = (
        not freshness.is_shared(headers, wall) if ttl else freshness.is_guess(terms, headers, wall)
    )
    if guessed and not settings.guess_with_cookies and identifies_a_user(_unkeyed(asked, headers)):
        return Reason.COOKIE
    tags = cacheability.tags(headers)
    if len(tags) > settings.max_tags:
        return Reason.TOO_MANY_TAGS
    born: float = now - age
    expires: float = born + terms.lifetime
    grace: float = max(
        terms.stale_while_revalidate,
        terms.stale_if_error or 0,
        0 if terms.never_stale else settings.max_stale,
    )
    if not terms.revalidatable and expires + grace <= sent_at:
        return Reason.NO_LIFETIME
    if terms.revalidatable:
        grace = max(grace, _KEEP_REVALIDATABLE)
    if not terms.never_stale:
        grace = max(grace, settings.stale_if_unreachable)
    # A slice of gzip cannot be decoded by itself.
    recoded: bool = (
        asked.route.compress
        and codings.may_recode(head.status, headers)
        and (asked.part is None or codings.coding_of(headers) == codings.IDENTITY)
    )
    left_out: Int = _NOT_STORED | _SET_COOKIE if settings.set_cookie == "strip" else _NOT_STORED
    return Record(
        asked.url,
        asked.route.origin,
        head.status,
        head.pack_without(left_out),
        terms,
        born,
        sent_at,
        min(max(expires, now) + grace, now + _KEEP_AT_MOST),
        vary.variant_of(request, headers, settings.normalize_accept_encoding, recoded),
        tags,
    )


def _unkeyed(asked: CacheRequest, response: Headers) -> Headers:
    """What the origin saw of the request, less what the operator has made part of the key."""
    route: Route = asked.route
    request: Headers = asked.request.forwarded()
    if route.key_headers is not None:
        request = parse(lines_without(request.block, route.key_headers))
    if route.settings.keep_cookies and b"cookie" in response.tokens(b"vary"):
        return request.drop(cookies.COOKIE)
    if route.key_cookies is not None:
        others = [
            pair for pair in cookies.pairs(request) if not route.key_cookies.matches(cookies.name_of(pair))
        ]
        return request.drop(cookies.COOKIE).plus([(b"Cookie", b"; ".join(others))])
    return request


def assess_partial(asked: CacheRequest, headers: Headers, length: Int, sent_at: float) -> Record | Reason:
    """A 206 is stored as a 200 whose body is all there, or is one piece (RFC 9111 §3.3)."""
    record = assess(asked, usual_head(200, headers.without(validators.OF_ONE_MESSAGE)), sent_at)
    if isinstance(record, Reason):
        return record
    stated = ranges.parse_content_range(headers.get(b"content-range"))
    if asked.part is None or stated is None:
        return Reason.PARTIAL
    span, total = stated
    if 0 <= length != len(span) or len(span) > SLICE_SIZE:
        return Reason.PARTIAL
    record.size = len(span)
    if len(span) == total:
        return record
    validator = validators.strong_validator(headers, clock.wall())
    if not asked.part.held_by(StoredSlice(span.start, span.stop, total, validator)):
        return Reason.PARTIAL
    record.part, record.offset = span.start // SLICE_SIZE, span.start
    record.total, record.validator = total, validator
    return record


def renewed(asked: CacheRequest, old: Record, head: ResponseHead, sent_at: float) -> Record | Reason:
    """For a stored body that the origin has confirmed, under its freshened `head` (RFC 9111 §4.3.4)."""
    record = assess(asked, head, sent_at)
    if isinstance(record, Record):
        record.size, record.digest, record.chunks = old.size, old.digest, old.chunks
        record.codings = old.codings
        record.part, record.offset, record.total, record.validator = (
            old.part,
            old.offset,
            old.total,
            old.validator,
        )
        if record.variant and old.variant and record.variant.names == old.variant.names:
            record.variant = old.variant
    return record


def unstorable(old: Record, head: ResponseHead) -> Record:
    """For a confirmed response that now goes to one client, and is not stored."""
    once = freshness.Freshness(0.0, never_stale=True)
    return msgspec.structs.replace(old, head=head.pack_without(_NOT_STORED), freshness=once)
