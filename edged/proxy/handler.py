"""The handler of the process that owns the cache."""

import asyncio
import contextlib
import functools

from edged import clock
from edged.cache import hits
from edged.cache.engine import Engine
from edged.cache.purge.purger import Purger
from edged.cache.redis.reader import Chunks
from edged.cache.spool import Spool
from edged.cache.stored import StoredResponse
from edged.http import cache_control, cacheability, freshness, ranges
from edged.http.outcomes import Forward, Outcome, Reason
from edged.http.routes import Route
from edged.net.accounting import Accounting
from edged.net.exchange import Exchange
from edged.net.origin import OriginError, OriginResponse, UploadError
from edged.proxy.cache_request import SLICE_SIZE, CacheRequest
from edged.proxy.fetch import Fetch
from edged.proxy.fetcher import Fetcher
from edged.proxy.from_redis import RedisHits
from edged.proxy.front import Front, reason_to_pass, reporting_failures
from edged.proxy.lookup import Lookup, LookupResult, NotCached
from edged.proxy.quick import QuickHits
from edged.proxy.respond import respond
from edged.proxy.resume import Resuming
from edged.proxy.slices import Sliced


class Proxy:
    def __init__(
        self, front: Front, engine: Engine, fetcher: Fetcher, purger: Purger, accounting: Accounting
    ) -> None:
        self.front = front
        self._engine = engine
        self._fetcher = fetcher
        self._purger = purger
        from_redis = RedisHits(engine)
        from_redis.quick = QuickHits(
            engine.hot, accounting, functools.partial(hits.report, engine), from_redis.answer
        )
        self.answer = from_redis.quick.answer

    async def handle(self, exchange: Exchange) -> None:
        route = self.front.find_route(exchange)
        if route is None:
            return
        reason = reason_to_pass(exchange, route)
        with reporting_failures(exchange):
            if reason is None:
                await self._serve(exchange, route)
            else:
                await self._pass(exchange, route, reason)

    async def _serve(self, exchange: Exchange, route: Route) -> None:
        ask = self.front.ask(exchange, route, route.rewrite(exchange.target))
        try:
            answer = await self._find(exchange, ask)
        except NotCached:
            exchange.fail(504, "the response is not cached", "detail=only-if-cached")
            return
        if answer is None:
            await self._pass(exchange, route, Reason.PARTIAL)
            return
        response = answer.response
        if isinstance(response, OriginResponse):
            self.front.allow_silence(exchange, response)
        elif isinstance(response.body, Chunks):
            answer.response = StoredResponse(
                response.record, Resuming(response, response.body, ask), response.length
            )
        await respond(exchange, answer)

    async def _find(self, exchange: Exchange, ask: CacheRequest) -> LookupResult | None:
        """None if the request is better passed."""
        engine = self._engine
        search = functools.partial(Lookup, engine, self._fetcher, exchange)
        lookup = search(ask)
        if exchange.method != b"GET" or not (
            b"range" in ask.headers or engine.index.has_pieces(lookup.resource)
        ):
            return await lookup.run()
        specs = ranges.parse_range(ask.headers.get(b"range"))
        if (
            len(specs) > 1
            or engine.find(lookup.resource, ask.url, ask.selects)
            or self._arriving(lookup, specs)
        ):
            return await lookup.run()
        return await Sliced(engine, exchange, ask, search).answer(specs[0] if specs else None)

    def _arriving(self, lookup: Lookup, specs: list[ranges.RangeSpec]) -> bool:
        """Whether a whole body under way is the best source: it is near the range, or ranges are ignored."""
        first = specs[0].first if specs else 0
        for fetch in self._fetcher.fetches.get(lookup.resource, ()):
            if fetch.copy is not None and isinstance(spool := fetch.copy.body, Spool):
                return fetch.ask.part is not None or (first is not None and first < spool.size + SLICE_SIZE)
        return False

    async def _pass(self, exchange: Exchange, route: Route, reason: Reason) -> None:
        ask = self.front.ask(exchange, route, exchange.target)
        if exchange.method in cacheability.SAFE_METHODS:
            await self.front.relay(exchange, await self.front.call(exchange, ask), reason)
            return
        sent_at, purges = clock.now(), self._purger.asked
        # The origin may carry out a write whose client has left, so the invalidation must not leave with it.
        writing = asyncio.create_task(self._write(exchange, ask))
        try:
            reply = await asyncio.shield(writing)
        except asyncio.CancelledError:
            self._fetcher.tasks.spawn(_discard(writing))
            raise
        if (
            reason is Reason.METHOD
            and purges == self._purger.asked
            and _answers_later_gets(exchange, ask, reply)
        ):
            await self._store_post(exchange, ask, reply, sent_at)
        else:
            await self.front.relay(exchange, reply, reason)

    async def _write(self, exchange: Exchange, ask: CacheRequest) -> OriginResponse:
        reply = await self.front.call(exchange, ask)
        if 200 <= reply.status < 400:
            await self._invalidate(ask, reply)
        return reply

    async def _invalidate(self, ask: CacheRequest, reply: OriginResponse) -> None:
        """RFC 9111 §4.4."""
        named = (ask.own_target(reply.headers.first(name)) for name in (b"location", b"content-location"))
        for target in {ask.target, *filter(None, named)}:
            route = self.front.router.find(ask.site, target)
            if route is not None and not route.settings.bypass:
                await self._purger.invalidate(ask.site + route.rewrite(target))

    async def _store_post(
        self, exchange: Exchange, ask: CacheRequest, reply: OriginResponse, sent_at: float
    ) -> None:
        fetch = Fetch(ask, ask.resource(), None, exchange)
        self._fetcher.adopt(fetch, reply, sent_at)
        status = [f"fwd={Forward.METHOD}", f"fwd-status={reply.status}"]
        await respond(
            exchange, LookupResult(fetch.copy or fetch.take_private(), Outcome.PASS, status, fetch.own_lines)
        )


async def _discard(writing: asyncio.Task[OriginResponse]) -> None:
    with contextlib.suppress(OriginError, UploadError):
        (await writing).close()


def _answers_later_gets(exchange: Exchange, ask: CacheRequest, reply: OriginResponse) -> bool:
    """RFC 9110 §9.3.3."""
    headers = reply.headers
    return (
        exchange.method == b"POST"
        and reply.status == 200
        and exchange.sign_in is None
        and exchange.head.headers.get(b"if-none-match") is None
        and ask.own_target(headers.first(b"content-location")) == ask.target == ask.route.rewrite(ask.target)
        and bool(freshness.explicit_lifetime(headers, cache_control.of_response(headers), clock.wall()))
        and not cache_control.of_request(ask.headers).has("no-store")
    )
