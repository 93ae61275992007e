"""Finds the response to a GET or HEAD that the hot tier did not answer.

It may come from Redis, from a fetch under way here or in another worker, or from a fetch of its own.
"""

from __future__ import annotations

import asyncio
from typing import Final

from edged import clock
from edged.cache.entry import IndexEntry, StoredSlice
from edged.cache.owner import Owner
from edged.cache.policy.shadow import Visit
from edged.cache.policy.signals import client_of
from edged.cache.shared_tables import SharedTables
from edged.cache.store import Store
from edged.cache.stored import StoredResponse
from edged.fibers import NEXT_STAGE
from edged.http import freshness, validators, vary
from edged.http.cache_control import Directives
from edged.http.credentials import identifies_a_user
from edged.http.exchange import Exchange
from edged.http.freshness import Reuse
from edged.http.outcomes import Forward, Outcome, Reason
from edged.net.origin import OriginError, OriginResponse
from edged.proxy import filters
from edged.proxy.cache_request import CacheRequest
from edged.proxy.fetch import ENDED, SHARING, WAITING, Fetch
from edged.proxy.fetcher import Fetcher
from edged.proxy.respond import Result, age_line, hit_lines, is_fresh
from edged.proxy.siblings import Siblings
from edged.stats import Stats
from edged_compiled import Int

# While one of these is the latest word on a URL, its requests do not wait for each other: a hit-for-miss.
_UNSHARED = frozenset(
    {Reason.NO_STORE, Reason.PRIVATE, Reason.SET_COOKIE, Reason.VARY, Reason.STATUS, Reason.NO_LIFETIME}
    | {Reason.STREAM, Reason.PARTIAL, Reason.TOO_LARGE, Reason.TOO_MANY_TAGS, Reason.PLUGIN, Reason.SLICED}
)
_ONE_CLIENTS = (Reason.NOT_MODIFIED, Reason.AUTHORIZATION, Reason.COOKIE, Reason.IGNORED_QUERY)
HIT_FOR_MISS_SECONDS: Final = 120.0
_MOST_WAITS: Final = 3
_FETCHES_CONSIDERED: Final = 16
# Where a request cannot be handed to the process that has its response, it looks again this often.
_POLL_SECONDS: Final = 0.005
_LONGEST_POLLING: Final = 5.0
_CONDITIONALS: Int = validators.CONDITIONALS
_URI_MISS, _HIT, _PASS, _PEER = Forward.URI_MISS, Outcome.HIT, Outcome.PASS, Outcome.PEER


class NotCached(Exception):
    """The client sent only-if-cached (RFC 9111 §5.2.1.7)."""


class InSlices(Exception):
    """The response is too large to store whole, and should be put together from slices."""


class Sources:
    """Where one process gets responses from."""

    def __init__(self, store: Store, owner: Owner, fetcher: Fetcher, siblings: Siblings | None) -> None:
        self.store = store
        self.owner = owner
        self.fetcher = fetcher
        self.siblings = siblings
        self.stats: Stats = fetcher.stats


class Lookup:
    """One request's search. `run` raises `OriginError` if nothing usable is to be had."""

    def __init__(self, sources: Sources, exchange: Exchange, asked: CacheRequest) -> None:
        self._sources = sources
        self._owner: Owner = sources.owner
        self._exchange = exchange
        self._asked = asked
        self._resource: int = asked.resource()
        self._began: float = clock.now()
        self._forward = _URI_MISS
        self._stale: StoredResponse | None = None
        self._counted = False
        self._lru_has_copy = False
        self._names: tuple[bytes, ...] = ()
        """What the URL is known to vary on."""
        self._elsewhere: Int = 0
        """The id of another process that has the response, or is fetching it."""

    async def run(self) -> Result:
        directives: Directives = self._asked.directives
        tables: SharedTables = self._owner.tables
        patient: bool = not directives.no_cache and directives.max_age != 0
        waits: Int = 0
        result: Result | None = None
        while result is None:
            version: Int = tables.version(self._resource)
            self._stale, self._elsewhere = None, 0
            response: StoredResponse | None = (
                await self._load() if self._owner.may_have(self._resource) else None
            )
            if response is not None:
                result = self._as_hit(response)
                if result is None:
                    result = await self._from_cache(response)
                if result is not None:
                    break
            if not self._elsewhere:
                if directives.only_if_cached:
                    raise NotCached
                unshared: bool = self._expect_unshared()
                if (
                    unshared
                    and self._last_reason() is Reason.SLICED
                    and self._exchange.request.method == b"GET"
                ):
                    raise InSlices
                # A HEAD is fetched as a GET, so that it fills the cache, unless that has just proved useless.
                if unshared and self._stale is None and self._exchange.request.method == b"HEAD":
                    return await self._head()
                if unshared or not patient or waits >= _MOST_WAITS:
                    return await self._lead(False)
                if (fetch := self._joinable()) is not None:
                    waits += 1
                    result, patient = await self._join(fetch)
                    continue
                self._elsewhere = tables.claim(self._resource)
            if self._elsewhere:
                result = await self._from_sibling()
                patient &= clock.now() - self._began < _LONGEST_POLLING
            elif tables.version(self._resource) == version:
                return await self._lead(True)
            else:  # Another worker stored it, and gave up its claim, since the cache was looked at.
                tables.release(self._resource)
                waits += 1
        return result

    def _as_hit(self, response: StoredResponse) -> Result | None:
        now: float = clock.now()
        if (
            self._asked.part is not None
            or self._counted
            or not is_fresh(response, self._asked.directives, now)
        ):
            return None
        result: Result = Result(response, _HIT, hit_lines(response, now))
        result.is_hit = True
        return result

    async def _from_cache(self, response: StoredResponse) -> Result | None:
        asked, entry, record = self._asked, response.entry, response.record
        assert entry is not None
        now: float = clock.now()
        item = entry.item
        current: bool = now < item.fresh_until
        verdict = freshness.reuse(
            record.freshness, asked.directives, now - record.born, now - item.expires, current
        )
        joined: bool = asked.part is not None and asked.part.version is not None
        if joined:
            verdict = Reuse.FRESH  # The piece that it joins was checked, and this is the same version.
        fetching = verdict in (Reuse.VALIDATE, Reuse.STALE_AND_REFRESH)
        await self._count(response, fetching, verdict is not Reuse.VALIDATE and not joined)
        if verdict is Reuse.VALIDATE:
            self._stale, self._forward = response, Forward.REQUEST if current else Forward.STALE
            return None
        if verdict is Reuse.FRESH:
            return Result(response, _HIT, hit_lines(response, now))
        if verdict is Reuse.STALE_AND_REFRESH and self._joinable() is None and not entry.removed:
            self._sources.fetcher.launch(Fetch(asked, response, None))
        # A soft purge ends a lifetime within a second, and rounding must not show a stale copy as fresh.
        ttl = min(0, round(item.expires - record.born) - int(now - record.born))
        return Result(response, Outcome.STALE, age_line(response, now) + filters.to_client(f"hit; ttl={ttl}"))

    async def _load(self) -> StoredResponse | None:
        store: Store = self._sources.store
        # The second try is for an entry that was replaced while Redis was being read.
        for _ in range(2):
            found: list[IndexEntry] | None = self._owner.find_now(self._resource)
            entry = self._select(await self._owner.find(self._resource) if found is None else found)
            if entry is None:
                return None
            response: StoredResponse | None = await store.load(entry)
            if response is not None:
                if response.record.url != self._asked.url:  # Two URLs have one key.
                    return None
                store.hot.touch(response)
                return response
            if not entry.removed:
                if clock.now() - self._began < _LONGEST_POLLING:
                    self._elsewhere = entry.writer
                return None
        return None

    def _select(self, entries: list[IndexEntry]) -> IndexEntry | None:
        entry: IndexEntry
        for entry in entries:
            variant = entry.traits.variant
            self._names = () if variant is None else variant.names
            if not self._asked.selects(variant):
                self._forward = Forward.VARY_MISS
            elif self._asked.is_held_by(entry.traits.piece):
                return entry
            else:
                self._forward = Forward.PARTIAL
                break
        return None

    async def _count(self, response: StoredResponse, fetching: bool, served: bool) -> None:
        """Tell the policy and the shadow LRU of the request, once. Its first slice stands for all."""
        if not self._counted:
            self._counted, record = True, response.record
            visit = Visit(
                self._began if fetching else clock.now(),
                self._asked.directives.text,
                fetching,
                served,
                client_of(self._exchange.request),
            )
            misses, has_copy = await self._owner.visit(record.key, record, max(0, response.length), visit)
            if self._exchange.lru_misses is None:
                self._exchange.lru_misses, self._lru_has_copy = misses, has_copy

    def _last_reason(self) -> Reason | None:
        return self._owner.tables.reason(self._asked.note_key(), self._began, HIT_FOR_MISS_SECONDS)

    def _expect_unshared(self) -> bool:
        if self._stale is not None:
            terms = self._stale.record.freshness
            return terms.lifetime == 0 and not terms.stale_while_revalidate
        reason, request = self._last_reason(), self._exchange.request
        return reason is not None and (
            reason in _UNSHARED
            or (reason is Reason.AUTHORIZATION and b"authorization" in request.headers)
            or (reason is Reason.COOKIE and identifies_a_user(request.forwarded()))
            or (reason is Reason.IGNORED_QUERY and self._asked.ignores_query())
            or (reason is Reason.HEAD and request.method == b"HEAD")
        )

    def _joinable(self) -> Fetch | None:
        listed: list[Fetch] | None = self._sources.fetcher.fetches.get(self._resource)
        fetch: Fetch
        for fetch in listed[-_FETCHES_CONSIDERED:] if listed is not None else []:
            if not fetch.joinable() or fetch.asked.url != self._asked.url:
                continue
            if fetch.response is not None:
                if self._suits(fetch.response, clock.now()):
                    return fetch
            elif not self._names or self._selection(fetch.asked) == self._selection(self._asked):
                return fetch
        return None

    def _selection(self, asked: CacheRequest) -> vary.Variant:
        share_codings = asked.route.settings.normalize_accept_encoding
        return vary.select(self._names, asked.request.forwarded(), share_codings=share_codings)

    def _suits(self, response: StoredResponse, when: float) -> bool:
        piece = StoredSlice.of(response.record)
        if not self._asked.selects(response.record.variant) or (
            piece is not None and not self._asked.is_held_by(piece)
        ):
            return False
        return self._reusable(response, when)

    def _reusable(self, response: StoredResponse, when: float) -> bool:
        terms = response.record.freshness
        # In this order a lifetime of zero is never fresh, whatever `when` is.
        age: float = max(0.0, when - response.record.born)
        staleness: float = age - terms.lifetime
        return (
            freshness.reuse(terms, self._asked.directives, age, staleness, staleness < 0)
            is not Reuse.VALIDATE
        )

    async def _join(self, fetch: Fetch) -> tuple[Result | None, bool]:
        """The result, or else whether waiting for another fetch could help."""
        waited: bool = fetch.state == WAITING
        fetch.for_head &= self._exchange.request.method == b"HEAD"
        await fetch.reached(SHARING)
        if fetch.gathers:
            await fetch.reached(ENDED)
        if fetch.error is not None:
            return self._after_failure(fetch.error), False
        response = fetch.response
        if response is None:
            return self._stale_on_error(fetch.origin_status), fetch.reason in _ONE_CLIENTS
        # A slow origin must not make its own response too old for those who waited for it.
        when = response.record.fetched_at if waited and fetch.outcome is not _PEER else clock.now()
        if not self._reusable(response, when):
            return None, False
        if not self._suits(response, when):
            self._names = response.record.variant.names if response.record.variant else ()
            return None, True
        await self._count(response, True, False)
        added = age_line(response, clock.now()) + self._status(fetch.origin_status, False, "collapsed")
        return Result(response, Outcome.COLLAPSED, added), False

    async def _from_sibling(self) -> Result | None:
        siblings = self._sources.siblings
        if siblings is not None and self._asked.part is None and not self._exchange.relayed:
            response = await siblings.relay(self._elsewhere, self._exchange)
            if response is not None:
                return Result(response, None, b"")
        if not self._sources.store.link.up:
            self._began = min(self._began, clock.now() - _LONGEST_POLLING)
        await asyncio.sleep(_POLL_SECONDS)
        return None

    async def _lead(self, shared: bool) -> Result:
        """If `shared`, this process has just claimed the resource."""
        stale: StoredResponse | None = self._stale
        if stale is not None and not stale.record.freshness.revalidatable and self._asked.has(_CONDITIONALS):
            stale = None
        fetch: Fetch = Fetch(self._asked, stale, self._exchange)
        fetch.shared, fetch.count_request = shared, not self._counted
        # With nothing stored, the client's validator is the origin's to answer. If that yields only a 304,
        # the next request asks for the body, or else clients that all have it would keep it out of the cache.
        fetch.unchanged = stale is None and not (
            self._asked.has(_CONDITIONALS) and self._last_reason() is Reason.NOT_MODIFIED
        )
        self._exchange.shielded = shared
        try:
            await self._sources.fetcher.lead(fetch)
        finally:
            self._exchange.shielded = False
        if fetch.error is not None:
            return self._after_failure(fetch.error)
        if fetch.gathers:
            await fetch.reached(ENDED)
        if fetch.stored:
            await NEXT_STAGE
        return self._as_leader(fetch)

    def _as_leader(self, fetch: Fetch) -> Result:
        private, response = fetch.private, fetch.response
        detail = "peer" if fetch.outcome is _PEER else fetch.reason
        status: bytes = self._status(fetch.origin_status, fetch.stored, detail)
        if response is not None:
            own: bytes = age_line(response, clock.now()) if fetch.outcome is _PEER else fetch.own_lines
            return Result(response, fetch.outcome, own + status)
        assert private is not None
        if fetch.reason is Reason.SLICED and isinstance(private, OriginResponse):
            private.close()
            raise InSlices
        fallback: Result | None = self._stale_on_error(fetch.origin_status)
        if fallback is None:
            return Result(
                private, _PASS if isinstance(private, OriginResponse) else Outcome.REVALIDATED, status
            )
        if isinstance(private, OriginResponse):
            private.close()
        return fallback

    async def _head(self) -> Result:
        response: OriginResponse = await self._asked.send(self._asked.to_origin(b"HEAD"))
        return Result(response, _PASS, self._status(response.status, False, None))

    def _status(self, origin_status: Int, stored: bool, detail: str | None) -> bytes:
        return filters.forwarded(self._forward, origin_status, stored, detail)

    def _after_failure(self, error: OriginError) -> Result:
        result: Result | None = self._stale_on_error(0)
        if result is None:
            raise OriginError(error.cause, str(error))
        return result

    def _stale_on_error(self, origin_status: Int) -> Result | None:
        """0 stands for an origin that did not answer."""
        stale: StoredResponse | None = self._stale
        # An entry that was removed while we waited may have been purged.
        if stale is None or stale.entry is None or stale.entry.removed:
            return None
        if origin_status and origin_status not in freshness.ERROR_STATUSES:
            return None
        now: float = clock.now()
        grace: float = 0 if origin_status else self._asked.route.settings.stale_if_unreachable
        if not freshness.usable_on_error(stale.record.freshness, now - stale.entry.item.expires, grace):
            return None
        if self._lru_has_copy:
            self._exchange.lru_misses = 0
        added = age_line(stale, now) + self._status(origin_status, False, "stale-if-error")
        return Result(stale, Outcome.STALE, added)
