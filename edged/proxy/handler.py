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
from edged.cache.stored import Copy
from edged.http import cache_control, cacheability, freshness, ranges
from edged.http.outcomes import Forward, Outcome, Reason
from edged.http.routes import Way
from edged.net.accounting import Ledger
from edged.net.exchange import Exchange
from edged.net.origin import OriginError, Reply, UploadError
from edged.proxy.cache_request import SLICE_SIZE, Ask
from edged.proxy.fetch import Flight
from edged.proxy.fetcher import Fetcher
from edged.proxy.from_redis import RedisHits
from edged.proxy.front import Front, reason_to_pass, reporting_failures
from edged.proxy.lookup import Answer, Lookup, NotCached
from edged.proxy.quick import QuickHits
from edged.proxy.respond import respond
from edged.proxy.resume import Resuming
from edged.proxy.slices import Sliced


class Proxy:
    def __init__(
        self, front: Front, engine: Engine, fetcher: Fetcher, purger: Purger, ledger: Ledger
    ) -> None:
        self.front = front
        self._engine = engine
        self._fetcher = fetcher
        self._purger = purger
        from_redis = RedisHits(engine)
        from_redis.quick = QuickHits(
            engine.hot, ledger, functools.partial(hits.report, engine), from_redis.answer
        )
        self.answer = from_redis.quick.answer

    async def handle(self, exchange: Exchange) -> None:
        way = self.front.route(exchange)
        if way is None:
            return
        reason = reason_to_pass(exchange, way)
        with reporting_failures(exchange):
            if reason is None:
                await self._serve(exchange, way)
            else:
                await self._pass(exchange, way, reason)

    async def _serve(self, exchange: Exchange, way: Way) -> None:
        ask = Ask.of(exchange, way, self.front.node, way.rewrite(exchange.target))
        try:
            answer = await self._find(exchange, ask)
        except NotCached:
            exchange.fail(504, "the response is not cached", "detail=only-if-cached")
            return
        if answer is None:
            await self._pass(exchange, way, Reason.PARTIAL)
            return
        response = answer.response
        if isinstance(response, Reply):
            self.front.allow_silence(exchange, response)
        elif isinstance(response.body, Chunks):
            answer.response = Copy(response.record, Resuming(response, response.body, ask), response.length)
        await respond(exchange, answer)

    async def _find(self, exchange: Exchange, ask: Ask) -> Answer | None:
        """None if the request is better passed."""
        engine = self._engine
        search = functools.partial(Lookup, engine, self._fetcher, exchange)
        lookup = search(ask)
        if exchange.method != b"GET" or not (
            b"range" in ask.fields or engine.index.has_pieces(lookup.resource)
        ):
            return await lookup.run()
        specs = ranges.parse_range(ask.fields.get(b"range"))
        if (
            len(specs) > 1
            or engine.find(lookup.resource, ask.url, ask.selects)
            or self._arriving(lookup, specs)
        ):
            return await lookup.run()
        return await Sliced(engine, exchange, ask, search).answer(specs[0] if specs else None)

    def _arriving(self, lookup: Lookup, specs: list[ranges.Spec]) -> bool:
        """Whether a whole body under way is the best source: it is near the range, or ranges are ignored."""
        first = specs[0].first if specs else 0
        for flight in self._fetcher.flights.get(lookup.resource, ()):
            if flight.copy is not None and isinstance(spool := flight.copy.body, Spool):
                return flight.ask.part is not None or (first is not None and first < spool.size + SLICE_SIZE)
        return False

    async def _pass(self, exchange: Exchange, way: Way, reason: Reason) -> None:
        ask = Ask.of(exchange, way, self.front.node, exchange.target)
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

    async def _write(self, exchange: Exchange, ask: Ask) -> Reply:
        reply = await self.front.call(exchange, ask)
        if 200 <= reply.status < 400:
            await self._invalidate(ask, reply)
        return reply

    async def _invalidate(self, ask: Ask, reply: Reply) -> None:
        """RFC 9111 §4.4."""
        named = (ask.own_target(reply.fields.first(name)) for name in (b"location", b"content-location"))
        for target in {ask.target, *filter(None, named)}:
            way = self.front.routes.find(ask.site, target)
            if way is not None and not way.route.bypass:
                await self._purger.invalidate(ask.site + way.rewrite(target))

    async def _store_post(self, exchange: Exchange, ask: Ask, reply: Reply, sent_at: float) -> None:
        flight = Flight(ask, ask.resource(), None, exchange)
        self._fetcher.adopt(flight, reply, sent_at)
        status = [f"fwd={Forward.METHOD}", f"fwd-status={reply.status}"]
        await respond(
            exchange, Answer(flight.copy or flight.take_private(), Outcome.PASS, status, flight.own_lines)
        )


async def _discard(writing: asyncio.Task[Reply]) -> None:
    with contextlib.suppress(OriginError, UploadError):
        (await writing).close()


def _answers_later_gets(exchange: Exchange, ask: Ask, reply: Reply) -> bool:
    """RFC 9110 §9.3.3."""
    fields = reply.fields
    return (
        exchange.method == b"POST"
        and reply.status == 200
        and exchange.sign_in is None
        and exchange.head.fields.get(b"if-none-match") is None
        and ask.own_target(fields.first(b"content-location")) == ask.target == ask.way.rewrite(ask.target)
        and bool(freshness.explicit_lifetime(fields, cache_control.of_response(fields), clock.wall()))
        and not cache_control.of_request(ask.fields).has("no-store")
    )
