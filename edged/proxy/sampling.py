"""Observes a sample of the origin's responses, for advice. Hits never come here.

A quiet node observes every one. A busy node follows one path in `stride`, by its hash, so that it still sees
the same page again; and one request in `stride` for the few paths that are too busy to leave to chance.
"""

from __future__ import annotations

import re
import zlib
from hashlib import blake2b
from random import random
from typing import Any, Final

from xxhash import xxh3_64, xxh3_64_intdigest

from edged import clock
from edged.cache.stored import StoredResponse
from edged.http import cacheability, cookies, freshness, validators, vary
from edged.http.cache_control import of_response, parse_seconds
from edged.http.cacheability import SET_COOKIE
from edged.http.credentials import CREDENTIAL_NAME
from edged.http.headers import Headers
from edged.http.observations import Observation, Observations
from edged.http.urls import has_query
from edged.net.origin import BodyTap, OriginResponse
from edged.proxy.cache_request import CacheRequest
from edged.settings import Settings
from edged_compiled import Int, Unsigned

_PER_SECOND: Final = 20.0
_BURST: Final = 8192.0
_STEP: Final = 1024.0
"""The observations between two changes of the stride."""
_SLOTS: Final = 256
_BUSY: Final = 32
_QUESTION_MARK: Final = 0x3F
_LONGEST_URL: Final = 2048
_MOST_COOKIES: Final = 48
_LONGEST_NAME: Final = 96
_CLOCK_SLACK: Final = 5.0
_SHORTEST_TEXT: Final = 1024
_TRIAL_BYTES: Final = 32 * 1024
_MOST_TRIALS: Final = 32.0
_TEXT = re.compile(rb"text/|[^;]*[/+](?:json|javascript|xml)\b", re.IGNORECASE)
_OF_THE_VISITOR = (b"cookie", b"user-agent")


class Sampler:
    """Chooses which of one process's origin requests to observe."""

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._settings: Settings | None = None
        self._stride: Int = 1
        self._workers: Int = 1
        """The allowance is the whole node's."""
        self._allowance: float = _BURST
        self._trials: float = _MOST_TRIALS
        """How many more bodies may be compressed, to see what that saves."""
        self._reviewed_at = 0.0
        self._marks: bytearray = bytearray(_SLOTS)
        self._leads: bytearray = bytearray(_SLOTS)
        """For each slot, a mark of its busiest path, and how far that is ahead of the others together."""

    def configure(self, settings: Settings) -> None:
        if settings != self._settings:
            self._settings, self._observations.since = settings, clock.now()
            self._stride, self._allowance, self._workers = 1, _BURST, settings.workers

    def answered(
        self,
        asked: CacheRequest,
        response: OriginResponse,
        stale: StoredResponse | None,
        passed: bool,
        at: float,
    ) -> None:
        """`stale` is what the request would revalidate, and `at` is when it was sent."""
        if at >= self._reviewed_at + 1.0:
            self._review(at)
        if self._stride > 1 and not self._chosen(asked.url):
            return
        seen = Observation(at, self._stride)
        self._allowance -= self._workers
        if self._allowance <= 0.0:
            self._stride, self._allowance = 2 * self._stride, _STEP
        if not passed and len(asked.url) <= _LONGEST_URL:
            self._describe(seen, asked, response, stale)
        tried: bool = seen.plain_text and self._trials >= 1.0
        self._trials -= tried
        response.tap = _Tap(seen, self._observations, tried)

    def _review(self, now: float) -> None:
        passed: float = now - self._reviewed_at
        self._reviewed_at = now
        self._trials = min(_MOST_TRIALS, self._trials + passed)
        self._allowance += passed * _PER_SECOND
        while self._stride > 1 and self._allowance >= 2 * _STEP:
            self._stride, self._allowance = self._stride // 2, self._allowance - _STEP
        self._allowance = min(_BURST, self._allowance)

    def _chosen(self, url: bytes) -> bool:
        digest: Unsigned = xxh3_64_intdigest(url[: url.index(_QUESTION_MARK)] if has_query(url) else url)
        bits: Int = digest >> 1
        slot: Int = bits & (_SLOTS - 1)
        mark: Int = bits >> 8 & 255
        lead: Int = self._leads[slot]
        if self._marks[slot] == mark:
            self._leads[slot] = min(lead + 1, 255)
            if lead >= _BUSY:
                return random() * self._stride < 1.0
        elif lead:
            self._leads[slot] = lead - 1
        else:
            self._marks[slot] = mark
        return bits >> 16 & (self._stride - 1) == 0

    def _describe(
        self, seen: Observation, asked: CacheRequest, response: OriginResponse, stale: StoredResponse | None
    ) -> None:
        request: Headers = asked.request.forwarded()
        headers: Headers = response.head.headers()
        status: Int = response.status
        pairs: list[bytes] = cookies.pairs(request) if request.present & cookies.COOKIE else []
        if status == 304 and stale is not None and asked.part is None:
            headers = validators.freshened(stale.headers(), headers)
            status, seen.version = stale.record.status, stale.record.digest
            seen.recoded = bool(stale.record.codings)
        if status in (206, 304) or status >= 500 or len(pairs) > _MOST_COOKIES:
            return
        seen.url, seen.status = asked.url, status
        if pairs:
            seen.cookies = tuple([(_name_of(pair), self._hidden(pair)) for pair in pairs])
        credentials = [line for line in request.values.items() if CREDENTIAL_NAME.search(line[0])]
        seen.credentials = bool(credentials)
        visitor = [asked.request.forwarded_for() or asked.request.peer, *[line[1] for line in credentials]]
        seen.visitor = self._hidden(b"\n".join(visitor))
        seen.agent = self._hidden(request.get(b"user-agent") or b"")
        seen.insists = asked.directives.no_cache or asked.directives.max_age == 0
        _describe_storing(seen, asked, headers)

        names: list[bytes] = headers.tokens(b"vary")
        coding: bytes = (headers.get(b"content-encoding") or b"").lower()
        seen.varies_on_cookie, seen.varies_on_agent = b"cookie" in names, b"user-agent" in names
        if names or coding:
            others = tuple(sorted([name for name in names if name not in _OF_THE_VISITOR]))
            share_codings: bool = asked.route.settings.normalize_accept_encoding
            selected = vary.select(others, request, share_codings=share_codings, coding=coding)
            seen.variant = self._hidden(b"\n".join([coding, *[value or b"" for value in selected.values]]))
        if not coding and response.status == 200 and not 0 <= response.length < _SHORTEST_TEXT:
            seen.plain_text = _could_be_compressed(asked, headers)
            seen.from_nginx = seen.plain_text and (headers.get(b"server") or b"").startswith(b"nginx")

    def _hidden(self, value: bytes) -> int:
        return int.from_bytes(blake2b(value, digest_size=4, key=self._observations.key).digest(), "big")


def _name_of(pair: bytes) -> bytes:
    """Without an equals sign, all of it is a value."""
    name, equals, _ = pair.partition(b"=")
    return name.strip() if equals and len(name) <= _LONGEST_NAME else b""


def _describe_storing(seen: Observation, asked: CacheRequest, headers: Headers) -> None:
    settings = asked.route.settings
    wall: float = clock.wall()
    ttl = freshness.replacement(settings.ttl, seen.status, headers, wall) if settings.ttl else None
    terms = freshness.of_response(seen.status, headers, wall, settings, ttl)
    refusal = cacheability.refusal(seen.status, asked.request.forwarded(), headers, True)
    if terms is None or refusal is not None or asked.refusal is not None or asked.ttl is not None or ttl == 0:
        seen.forbidden = True
        return
    directives = of_response(headers)
    explicit = freshness.explicit_lifetime(headers, directives, wall)
    seen.lifetime, seen.shared = terms.lifetime, bool(explicit) and not directives.no_cache
    seen.stated = ttl is not None or explicit is not None or directives.no_cache
    if ttl is None:
        seen.age = freshness.initial_age(headers, 0.0, wall)
        behind: float = seen.age - (parse_seconds(headers.get(b"age") or b"0") or 0)
        seen.clock_behind = int(behind) if behind >= _CLOCK_SLACK else 0
    if headers.present & SET_COOKIE and settings.set_cookie == "pass":
        lines: list[bytes] = headers.all(b"set-cookie") + headers.all(b"set-cookie2")
        seen.sets_cookies = tuple([_name_of(line.partition(b";")[0]) for line in lines[:_MOST_COOKIES]])


def _could_be_compressed(asked: CacheRequest, headers: Headers) -> bool:
    return (
        not asked.route.compress
        and b"gzip" in (asked.request.headers.get(b"accept-encoding") or b"")
        and _TEXT.match(headers.get(b"content-type") or b"") is not None
        and not cacheability.is_stream(headers)
        and not of_response(headers).has("no-transform")
    )


class _Tap(BodyTap):
    """Completes an observation as the body goes by."""

    def __init__(self, seen: Observation, observations: Observations, tried: bool) -> None:
        self._seen = seen
        self._observations = observations
        self._hash: Any = xxh3_64() if seen.url and not seen.version else None
        self._start: bytes | None = b"" if tried else None

    def add(self, data: bytes) -> None:
        self._seen.size += len(data)
        if self._hash is not None:
            self._hash.update(data)
        if self._start is not None and len(self._start) < _TRIAL_BYTES:
            self._start += data[: _TRIAL_BYTES - len(self._start)]

    def end(self, whole: bool) -> None:
        seen = self._seen
        if not whole:
            seen = Observation(seen.at, seen.weight, seen.size)
        elif self._hash is not None:
            seen.version = self._hash.intdigest()
            seen.plain_text &= seen.size >= _SHORTEST_TEXT
            if self._start:
                seen.compressed_share = len(zlib.compress(self._start)) / len(self._start)
        self._observations.add(seen)
