"""Requests that go to the origin as they are: writes, upgrades, and all that the cache leaves alone."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from time import monotonic

from edged import clock
from edged.fibers import NEXT_STAGE
from edged.http import cache_control, cacheability, freshness
from edged.http.exchange import Exchange
from edged.http.headers import Headers, mask
from edged.http.messages import CHUNKED, Request, usual_head
from edged.http.outcomes import Forward, Outcome, Reason
from edged.http.routes import Router
from edged.net.http1_exchange import Http1Exchange
from edged.net.origin import OriginError, OriginRequest, OriginResponse
from edged.net.stream import Stream
from edged.proxy import filters
from edged.proxy.cache_request import CacheRequest
from edged.proxy.fetch import Fetch
from edged.proxy.lookup import Sources
from edged.proxy.respond import Result

log = logging.getLogger("edged")

# An origin that knows nothing of Expect never sends the 100 that its client is waiting for.
_CONTINUE_SECONDS = 1.0
_CONTINUE = usual_head(100, Headers())
_FORWARDS = {Reason.METHOD: Forward.METHOD, Reason.REQUEST: Forward.REQUEST, Reason.PARTIAL: Forward.PARTIAL}
_PASS = Outcome.PASS


class Passing:
    """Forwards requests, and keeps the cache right after those that change something."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._suggested_preserve_host = False

    async def run(self, exchange: Exchange, asked: CacheRequest, router: Router, reason: Reason) -> Result:
        writes: bool = exchange.request.method not in cacheability.SAFE_METHODS
        sent_at: float = clock.now()
        purges = self._sources.owner.watches.asked
        # The origin may carry out a write whose client has left, so the invalidation must not leave with it.
        exchange.shielded = writes
        try:
            await NEXT_STAGE
            response: OriginResponse = await _forward(exchange, asked)
            await NEXT_STAGE
            self._sources.fetcher.sampler.answered(asked, response, None, True, sent_at)
            if writes and 200 <= response.status < 400:
                await self._invalidate(asked, router, response.head.headers())
        finally:
            exchange.shielded = False
        forward = _FORWARDS.get(reason)
        rule = reason if forward is None and reason is not Reason.BYPASS else None
        added = filters.forwarded(forward or Forward.BYPASS, response.status, False, rule)
        if writes and response.status == 403:
            self._suggest_preserve_host(asked)
        unpurged: bool = purges == self._sources.owner.watches.asked
        if not (
            writes and reason is Reason.METHOD and unpurged and _answers_later_gets(exchange, asked, response)
        ):
            self._sources.stats.not_stored[reason] += 1
            return Result(response, _PASS, added)
        fetch: Fetch = Fetch(asked, None, exchange)
        fetch.sent_at, fetch.count_request = sent_at, True
        await self._sources.fetcher.lead(fetch, response)
        if fetch.error is not None:
            raise fetch.error
        return Result(fetch.response or fetch.private or response, _PASS, fetch.own_lines + added)

    async def _invalidate(self, asked: CacheRequest, router: Router, headers: Headers) -> None:
        """RFC 9111 §4.4."""
        named = [asked.own_target(headers.first(name)) for name in (b"location", b"content-location")]
        for target in {asked.target, *filter(None, named)}:
            route = router.find(asked.request.site, target)
            if route is not None and not route.bypass:
                await self._sources.owner.invalidate(asked.request.site + route.rewrite(target))

    def _suggest_preserve_host(self, asked: CacheRequest) -> None:
        site = asked.request.site
        if self._suggested_preserve_host or asked.route.settings.preserve_host:
            return
        if asked.request.headers.get(b"origin") == site:
            self._suggested_preserve_host = True
            log.warning(
                "the origin refused a form from %s with 403; if it checks Origin against Host, "
                "as Django does, pass --preserve-host",
                site.decode(),
            )


async def _forward(exchange: Exchange, asked: CacheRequest) -> OriginResponse:
    """Send the client's body along with its request, and relay any interim responses."""
    request: Request = exchange.request
    outgoing: OriginRequest = _outgoing(asked)
    outgoing.body, outgoing.framing = exchange.body, request.framing
    outgoing.client, outgoing.sign_in = exchange, exchange.sign_in
    prompt = None
    if request.framing and b"100-continue" in request.headers.tokens(b"expect"):
        prompt = asyncio.get_running_loop().call_later(_CONTINUE_SECONDS, _prompt, exchange)
    try:
        response: OriginResponse = await asked.send(outgoing)
    finally:
        if prompt is not None:
            prompt.cancel()
    if response.status == 101 and request.upgrade is None:
        response.close()
        raise OriginError("protocol", "the origin switched protocols unasked")
    return response


def _prompt(exchange: Exchange) -> None:
    exchange.interim(_CONTINUE)


def _outgoing(asked: CacheRequest) -> OriginRequest:
    request: Request = asked.request
    added = b"" if request.upgrade is None else b"Connection: upgrade\r\nUpgrade: %b\r\n" % request.upgrade
    if not added and b"trailers" in request.headers.tokens(b"te"):  # RFC 9110 §10.1.4
        added = b"Connection: TE\r\nTE: trailers\r\n"
    if request.framing == CHUNKED and (names := request.headers.get(b"trailer")):
        added += b"Trailer: %b\r\n" % names
    hops = request.headers.get(b"max-forwards")
    if (
        hops is not None
        and request.method in (b"OPTIONS", b"TRACE")
        and (count := cache_control.parse_seconds(hops))
    ):
        return asked.to_origin(
            request.method, mask([b"max-forwards"]), added + b"Max-Forwards: %d\r\n" % (count - 1)
        )
    return asked.to_origin(request.method, 0, added)


def _answers_later_gets(exchange: Exchange, asked: CacheRequest, response: OriginResponse) -> bool:
    """RFC 9110 §9.3.3."""
    headers, request = response.head.headers(), exchange.request
    return (
        request.method == b"POST"
        and response.status == 200
        and exchange.sign_in is None
        and not asked.route.has_rules
        and asked.own_target(headers.first(b"content-location"))
        == asked.target
        == asked.route.rewrite(asked.target)
        and request.headers.get(b"if-none-match") is None
        and bool(freshness.explicit_lifetime(headers, cache_control.of_response(headers), clock.wall()))
        and not cache_control.of_request(request.headers).no_store
    )


async def tunnel(exchange: Exchange, response: OriginResponse, added: bytes, timeout: float) -> None:
    """After a 101, copy bytes both ways until both sides have ended, or are silent for `timeout`."""
    assert isinstance(exchange, Http1Exchange)
    upward = asyncio.create_task(_copy_up(exchange.stream, response.connection, timeout))
    try:
        added += b"Connection: upgrade\r\nUpgrade: %b\r\n" % (response.upgrade or b"")
        exchange.begin(response.head, added, -1)
        exchange.flush()
        response.body.timeout = timeout
        with contextlib.suppress(OriginError):
            while data := await response.read():
                exchange.write(data)
                await exchange.drain()
            exchange.stream.send_eof()
            await upward
        exchange.finish()
    finally:
        upward.cancel()
        response.close()


async def _copy_up(client: Stream, origin: Stream, timeout: float) -> None:
    with contextlib.suppress(OSError):
        while client.buffer or await client.fill(timeout):
            origin.send(client.take(len(client.buffer)), monotonic())
            await origin.drain()
        origin.send_eof()
