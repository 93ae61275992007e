"""Finds the response to a GET or HEAD: in the cache, from a fetch under way, or by a fetch of its own."""

from dataclasses import dataclass, field

from edged import clock
from edged.cache.engine import Engine, charge
from edged.cache.index import StoredSlice
from edged.cache.policy.shadow import Visit
from edged.cache.stored import StoredResponse
from edged.http import freshness, validators, vary
from edged.http.credentials import identifies_a_user
from edged.http.freshness import Reuse
from edged.http.outcomes import Forward, Outcome, Reason
from edged.net.exchange import Exchange
from edged.net.origin import OriginError, OriginResponse
from edged.proxy.cache_request import CacheRequest
from edged.proxy.fetch import Fetch, FetchState
from edged.proxy.fetcher import Fetcher
from policies import Item

# While one of these is the latest word on a URL, its requests do not wait for each other.
_UNSHARED = frozenset(
    {
        Reason.NO_STORE,
        Reason.PRIVATE,
        Reason.SET_COOKIE,
        Reason.VARY,
        Reason.STATUS,
        Reason.NO_LIFETIME,
        Reason.STREAM,
        Reason.PARTIAL,
        Reason.TOO_LARGE,
        Reason.TOO_MANY_TAGS,
    }
)
_UNSHARED_SECONDS = 120.0
_MOST_WAITS = 3
_FLIGHTS_CONSIDERED = 16


@dataclass(slots=True)
class LookupResult:
    response: StoredResponse | OriginResponse
    outcome: Outcome
    status: list[str] = field(default_factory=list)
    """The parameters for Cache-Status."""
    own_lines: bytes | None = None
    """Set for the client whose own request fetched the response, which then gets no Age of ours."""

    @classmethod
    def hit(cls, copy: StoredResponse, expires: float, outcome: Outcome = Outcome.HIT) -> "LookupResult":
        born = copy.record.born
        ttl = round(expires - born) - int(clock.now() - born)
        # A soft purge ends a lifetime within a second, and rounding must not show a stale copy as fresh.
        return cls(copy, outcome, ["hit", f"ttl={min(ttl, 0) if outcome is Outcome.STALE else ttl}"])


class NotCached(Exception):
    """The client sent only-if-cached (RFC 9111 §5.2.1.7)."""


class Lookup:
    """One request's search. `run` raises `OriginError` if nothing usable is to be had."""

    def __init__(self, engine: Engine, fetcher: Fetcher, exchange: Exchange, ask: CacheRequest) -> None:
        self.forward = Forward.URI_MISS
        self._engine = engine
        self._fetcher = fetcher
        self._exchange = exchange
        self._ask = ask
        self.resource = ask.resource()
        self._directives = ask.directives()
        self._item: Item | None = None
        self._stale: StoredResponse | None = None
        self._began = clock.now()
        self._counted = False
        self._sets_lru_misses = False
        """A request for several slices counts by its first."""
        self._names: tuple[bytes, ...] = ()
        """What the URL is known to vary on."""

    async def run(self) -> LookupResult:
        patient = not (self._directives.has("no-cache") or self._directives.seconds("max-age") == 0)
        for waits in range(_MOST_WAITS + 1):
            if (answer := await self._from_cache()) is not None:
                return answer
            if self._directives.has("only-if-cached"):
                raise NotCached
            # A HEAD is fetched as a GET, so that it fills the cache, unless that has just proved useless.
            if self._exchange.method == b"HEAD" and self._stale is None and self._expect_unshared():
                return await self._head()
            if not patient or waits == _MOST_WAITS or self._expect_unshared():
                break
            fetch = self._joinable()
            if fetch is None:
                return await self._lead(shared=True)
            answer, patient = await self._join(fetch)
            if answer is not None:
                return answer
        return await self._lead(shared=False)

    async def _from_cache(self) -> LookupResult | None:
        self._item, copy = await self._load()
        item, self._stale = self._item, None
        if item is None or copy is None:
            return None
        first = self._count(item.key)
        now, record, part = clock.now(), copy.record, self._ask.part
        age = now - record.born
        verdict = freshness.reuse(
            record.freshness, self._directives, age, now - item.expires, now < item.fresh_until
        )
        if part is not None and part.version is not None:
            verdict = Reuse.FRESH  # The piece that it joins was checked, and this is the same version.
        if first:
            self._shadow(copy, item.key, fetching=verdict in (Reuse.VALIDATE, Reuse.STALE_AND_REFRESH))
        if verdict is Reuse.VALIDATE:
            self._stale = copy
            self.forward = Forward.REQUEST if now < item.fresh_until else Forward.STALE
            return None
        if part is None or part.version is None:
            self._engine.stats.hit_sources[item.value.source] += 1
        if verdict is Reuse.FRESH:
            return LookupResult.hit(copy, item.expires)
        if verdict is Reuse.STALE_AND_REFRESH and self._joinable() is None:
            self._fetcher.launch(Fetch(self._ask, self.resource, copy, None))
        return LookupResult.hit(copy, item.expires, Outcome.STALE)

    async def _load(self) -> tuple[Item | None, StoredResponse | None]:
        engine, ask = self._engine, self._ask
        # The second try is for an item that was replaced while Redis was being read.
        for _ in range(2):
            item = engine.find(self.resource, ask.url, ask.selects)
            if item is None:
                break
            self._names = item.value.variant.names if item.value.variant else ()
            if not self._serves(item.value.piece):
                self.forward = Forward.PARTIAL
                return None, None
            entry, copy = item.value, await engine.load(item)
            if copy is not None or item.value is entry:
                return item, copy
        if (others := engine.index.variants(self.resource)) and (other := engine.objects.get(others[-1])):
            self.forward, self._names = Forward.VARY_MISS, other.value.variant.names
        return None, None

    def _serves(self, piece: StoredSlice | None) -> bool:
        part = self._ask.part
        if part is None or piece is None:
            return piece is None
        return part.held_by(piece) and (part.version is None or part.version.same_version(piece))

    def _count(self, key: int) -> bool:
        """Whether this is the first time, the only one of which the policy is told."""
        first, self._counted = not self._counted, True
        if first:
            self._engine.tell_policy(key)
        return first

    def _shadow(self, copy: StoredResponse, key: int, *, fetching: bool) -> None:
        record, now = copy.record, clock.now()
        visit = Visit(self._began if fetching else now, self._directives, fetching)
        misses = self._engine.shadow.request(key, record, charge(record, copy.length or 0), now, visit)
        if self._exchange.lru_misses is None:
            self._exchange.lru_misses, self._sets_lru_misses = misses, True

    def _last_reason(self) -> Reason | None:
        note = self._engine.notes.get(self._ask.note_key() if self._ask.part else self.resource)
        return note.reason if note is not None and clock.now() - note.at < _UNSHARED_SECONDS else None

    def _expect_unshared(self) -> bool:
        if self._stale is not None:
            terms = self._stale.record.freshness
            return terms.lifetime == 0 and not terms.stale_while_revalidate
        reason = self._last_reason()
        return (
            reason in _UNSHARED
            or (reason is Reason.AUTHORIZATION and b"authorization" in self._ask.headers)
            or (reason is Reason.COOKIE and identifies_a_user(self._ask.headers))
            or (reason is Reason.HEAD and self._exchange.method == b"HEAD")
        )

    def _joinable(self) -> Fetch | None:
        for fetch in self._fetcher.fetches.get(self.resource, [])[-_FLIGHTS_CONSIDERED:]:
            if not fetch.joinable or fetch.ask.url != self._ask.url:
                continue
            if fetch.copy is not None:
                if self._suits(fetch.copy, clock.now()):
                    return fetch
            elif not self._names or self._selection(fetch.ask) == self._selection(self._ask):
                return fetch
        return None

    def _selection(self, ask: CacheRequest) -> vary.Variant:
        return vary.select(
            self._names, ask.headers, share_codings=ask.route.settings.normalize_accept_encoding
        )

    def _suits(self, copy: StoredResponse, when: float) -> bool:
        record = copy.record
        piece = StoredSlice.of(record)
        if not self._ask.selects(record.variant) or (piece is not None and not self._serves(piece)):
            return False
        return self._reusable(copy, when)

    def _reusable(self, copy: StoredResponse, when: float) -> bool:
        record = copy.record
        # In this order a lifetime of zero is never fresh, whatever `when` is.
        age = max(0.0, when - record.born)
        staleness = age - record.freshness.lifetime
        verdict = freshness.reuse(record.freshness, self._directives, age, staleness, staleness < 0)
        return verdict is not Reuse.VALIDATE

    async def _join(self, fetch: Fetch) -> tuple[LookupResult | None, bool]:
        """The answer, or else whether waiting for another flight could help."""
        waited = fetch.state is FetchState.WAITING
        fetch.for_head &= self._exchange.method == b"HEAD"
        await fetch.decided()
        if fetch.error is not None:
            return self._after_failure(fetch.error), False
        copy = fetch.copy
        if copy is None:
            fallback = self._stale_on_error(fetch.origin_status or 0)
            return fallback, fetch.reason in (Reason.NOT_MODIFIED, Reason.AUTHORIZATION, Reason.COOKIE)
        # A slow origin must not make its own response too old for those who waited for it.
        when = copy.record.fetched_at if waited and fetch.outcome is not Outcome.PEER else clock.now()
        if not self._reusable(copy, when):
            return None, False
        if not self._suits(copy, when):
            self._names = copy.record.variant.names if copy.record.variant else ()
            return None, True
        if self._count(key := copy.record.key):
            self._shadow(copy, key, fetching=True)
        return LookupResult(
            copy, Outcome.COLLAPSED, [*self._forwarded(fetch.origin_status), "collapsed"]
        ), False

    async def _lead(self, *, shared: bool) -> LookupResult:
        ask, stale = self._ask, self._stale
        if stale is not None and not stale.record.freshness.revalidatable:
            stale = stale if validators.CONDITIONALS.isdisjoint(ask.headers.values) else None
        fetch = Fetch(ask, self.resource, stale, self._exchange)
        fetch.count_request = not self._counted
        # With nothing stored, the client's validator is the origin's to answer. If that yields only a 304,
        # the next request asks for the body, or else clients that all have it would keep it out of the cache.
        fetch.unchanged = stale is None and self._last_reason() is not Reason.NOT_MODIFIED
        try:
            if shared:
                self._fetcher.launch(fetch)
                await fetch.decided()
            else:
                await self._fetcher.fly_alone(fetch)
        except BaseException:
            fetch.leader_left()
            raise
        if fetch.error is not None:
            return self._after_failure(fetch.error)
        return self._as_leader(fetch)

    def _as_leader(self, fetch: Fetch) -> LookupResult:
        status = self._forwarded(fetch.origin_status)
        if fetch.state is FetchState.PRIVATE:
            if (fallback := self._stale_on_error(fetch.origin_status or 0)) is not None:
                fetch.leader_left()
                return fallback
            response = fetch.take_private()
            outcome = Outcome.PASS if isinstance(response, OriginResponse) else Outcome.REVALIDATED
            return LookupResult(response, outcome, [*status, f"detail={fetch.reason}"], b"")
        assert fetch.copy is not None
        if fetch.stored:
            status.append("stored")
        if fetch.outcome is Outcome.PEER:
            return LookupResult(fetch.copy, Outcome.PEER, [*status, "detail=peer"])
        if fetch.reason is not None:
            status.append(f"detail={fetch.reason}")
        return LookupResult(fetch.copy, fetch.outcome, status, fetch.own_lines)

    async def _head(self) -> LookupResult:
        reply = await self._ask.call(self._ask.outgoing(b"HEAD"))
        return LookupResult(reply, Outcome.PASS, self._forwarded(reply.status))

    def _forwarded(self, origin_status: int | None) -> list[str]:
        forward = f"fwd={self.forward}"
        return [forward, f"fwd-status={origin_status}"] if origin_status else [forward]

    def _after_failure(self, error: OriginError) -> LookupResult:
        answer = self._stale_on_error(None)
        if answer is None:
            raise OriginError(error.cause, str(error))
        return answer

    def _stale_on_error(self, origin_status: int | None) -> LookupResult | None:
        """None stands for an origin that did not answer."""
        item, stale = self._item, self._stale
        # An item that was removed while we waited may have been purged.
        if stale is None or item is None or item.value is None:
            return None
        if origin_status is not None and origin_status not in freshness.ERROR_STATUSES:
            return None
        grace = self._ask.route.settings.stale_if_unreachable if origin_status is None else 0
        if not freshness.usable_on_error(stale.record.freshness, clock.now() - item.expires, grace):
            return None
        if self._sets_lru_misses and self._engine.shadow.has_copy(item.key):
            self._exchange.lru_misses = 0
        return LookupResult(stale, Outcome.STALE, [*self._forwarded(origin_status), "detail=stale-if-error"])
