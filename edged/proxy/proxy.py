"""A request's whole way. Every request takes these steps, so no rule can be missed:

    parse -> route and rules -> key -> lookup -> hit | fetch | pass -> filters -> write

`edged.net` has parsed it. A step that needs no waiting runs at once, in the socket's callback.
"""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any

from edged import clock
from edged.cache.hot import HotTier
from edged.cache.policy.signals import client_of
from edged.cache.redis.chunks import Chunks
from edged.cache.stored import BodyError, StoredResponse
from edged.http import cacheability, request_rules, urls
from edged.http.dates import format_date
from edged.http.exchange import Exchange, Handler
from edged.http.headers import Headers, mask
from edged.http.messages import Request, usual_head
from edged.http.outcomes import Outcome, Reason, cache_status
from edged.http.plugin import PluginAnswer
from edged.http.purge_protocols import PURGE_METHODS
from edged.http.routes import Route, Router
from edged.net.origin import OriginError, OriginResponse, UploadError
from edged.net.upstream import Upstreams
from edged.proxy import compression, slices
from edged.proxy.cache_request import CacheRequest, NodeLines
from edged.proxy.lookup import InSlices, Lookup, NotCached, Sources
from edged.proxy.passing import Passing, tunnel
from edged.proxy.purging import Purging
from edged.proxy.respond import Result, Work, hit_lines, is_fresh, relay, send_stored
from edged.proxy.resume import Resuming
from edged.settings import Settings
from edged_compiled import Int

_FOR_PROXIES: Int = mask([b"via", b"cdn-loop", b"max-forwards"])
_HIT = Outcome.HIT
_ADVICE = {
    "connect": "the origin cannot be reached",
    "tls": "the origin's TLS certificate or handshake failed",
    "timeout": "the origin did not answer in time",
    "reset": "the origin closed the connection",
    "protocol": "the origin's response is malformed",
    "busy": "the origin has as many connections as it may",
}


class Proxy(Handler):
    """Answers one process's requests."""

    def __init__(self, settings: Settings, upstreams: Upstreams, node: str, sources: Sources) -> None:
        self._node: NodeLines = NodeLines(node)
        self._sources = sources
        self._hot: HotTier = sources.store.hot
        self._passing = Passing(sources)
        self._clock_offset: float = clock.offset()
        self.configure(settings, upstreams)

    def configure(self, settings: Settings, upstreams: Upstreams) -> None:
        """Requests under way finish on the old routes."""
        self._upstreams = upstreams
        self._router: Router = upstreams.router
        self._tunnel_timeout: float = settings.tunnel_timeout
        sources: Sources = self._sources
        self._purging: Purging | None = (
            Purging(settings, self._router, sources.owner, sources.stats) if settings.purge_from else None
        )
        sources.fetcher.sampler.configure(settings)

    def handle(self, exchange: Exchange) -> Work:
        request: Request = exchange.request
        if self._purging is not None and request.method != b"GET" and request.method in PURGE_METHODS:
            return self._purging.handle(exchange)
        route: Route | None = self._router.find(request.site, request.target)
        if route is None:
            exchange.fail(421, "no route takes this host and path", "detail=no-route", clock.wall())
            return None
        exchange.edits = route.response_edits
        if (request.headers.present & _FOR_PROXIES or route.maps_paths) and self._ends_here(exchange, route):
            return None
        try:
            reason = request_rules.apply(request, route, exchange.sign_in is not None)
        except PluginAnswer as answer:
            exchange.outcome = Outcome.PASS
            dated: bytes = b"Date: %b\r\n" % format_date(int(clock.wall()))
            exchange.respond(answer.head, dated + cache_status("detail=plugin"), answer.body)
            return None
        if reason is not None:
            return self._serve(exchange, self._routed(request, route, None), reason)

        url: bytes = request_rules.stored_url(request, route)
        response: StoredResponse | None = self._hot.find(url, route.origin, request)
        now: float = exchange.began + self._clock_offset
        if (
            response is None
            or not is_fresh(response, request_rules.directives(request, route), now)
            or (route.has_rules and _loses_parameters(response, request, route))
        ):
            return self._serve(exchange, self._routed(request, route, url), None)
        self._hot.touch(response)
        exchange.outcome = _HIT
        work = _send_stored(exchange, route, response, hit_lines(response, now))
        self._count_hit(exchange, response, now)
        return None if work is None else _finish(exchange, work)

    def _ends_here(self, exchange: Exchange, route: Route) -> bool:
        request: Request = exchange.request
        if self._node.mark(request.headers):
            exchange.fail(508, "the request has passed this node already", "detail=loop", clock.wall())
        elif route.at_origin(request.target) is None:
            exchange.fail(400, "the path leads out of this route", "detail=rejected", clock.wall())
        elif request.method in (b"OPTIONS", b"TRACE") and request.headers.get(b"max-forwards") == b"0":
            exchange.outcome = Outcome.PASS  # RFC 9110 §7.6.2
            head = usual_head(200 if request.method == b"OPTIONS" else 405, Headers())
            exchange.respond(head, cache_status("detail=max-forwards"), b"")
        return exchange.finished

    def _routed(self, request: Request, route: Route, url: bytes | None) -> CacheRequest:
        return CacheRequest(request, route, self._upstreams.of(route), self._node, url)

    def _count_hit(self, exchange: Exchange, response: StoredResponse, now: float) -> None:
        assert response.entry is not None
        self._sources.owner.hit(response.entry, exchange.length, now, client_of(exchange.request))

    async def _serve(self, exchange: Exchange, asked: CacheRequest, reason_to_pass: Reason | None) -> None:
        """All that takes waiting. A response that fails after it has begun is left unfinished."""
        try:
            result: Result | None = None
            try:
                if reason_to_pass is None and slices.may_be_sliced(self._sources, exchange, asked):
                    result = await slices.find(self._sources, exchange, asked)
                elif reason_to_pass is None:
                    result = await Lookup(self._sources, exchange, asked).run()
            except InSlices:
                result = await slices.Sliced(self._sources, exchange, asked).answer_whole()
            if result is not None and _loses_parameters(result.response, exchange.request, asked.route):
                result, reason_to_pass = None, Reason.IGNORED_QUERY
            if result is None:
                result = await self._passing.run(
                    exchange, asked, self._router, reason_to_pass or Reason.PARTIAL
                )
            if (work := self._send(exchange, asked, result)) is not None:
                await work
        except NotCached:
            exchange.fail(504, "the response is not cached", "detail=only-if-cached", clock.wall())
        except (OriginError, BodyError, UploadError) as error:
            _report(exchange, error)

    def _send(self, exchange: Exchange, asked: CacheRequest, result: Result) -> Work:
        exchange.outcome = result.outcome
        if isinstance(result.response, OriginResponse):
            passed: OriginResponse = result.response
            if passed.status == 101:
                return tunnel(exchange, passed, result.added, self._tunnel_timeout)
            if not passed.body.done and cacheability.is_stream(passed.head.headers()):
                exchange.endless, passed.body.timeout = True, self._tunnel_timeout
            if asked.route.compress and result.outcome is not None:
                return compression.pass_on(exchange, asked.route, passed, result.added)
            return relay(exchange, passed, result.added)
        found: StoredResponse = result.response
        response: StoredResponse = found
        if (found.file is not None or isinstance(found.body, Chunks)) and not found.record.codings:
            response = StoredResponse(found.record, Resuming(found, asked), found.length)
            response.file = found.file
        work = _send_stored(exchange, asked.route, response, result.added)
        if result.is_hit:
            self._count_hit(exchange, found, clock.now())
        return work


def _send_stored(exchange: Exchange, route: Route, response: StoredResponse, added: bytes) -> Work:
    if route.compress:
        return compression.send(exchange, route, response, added)
    return send_stored(exchange, response, added)


def _loses_parameters(response: StoredResponse | OriginResponse, request: Request, route: Route) -> bool:
    """A stored redirect was made without the parameters in `ignore_query`, which the origin would keep."""
    if not urls.has_query(request.target):
        return False
    if not isinstance(response, StoredResponse) or not 300 <= response.head.status < 400:
        return False
    return len(route.rewrite(request.target)) != len(route.fetched(request.target))


async def _finish(exchange: Exchange, work: Coroutine[Any, Any, None]) -> None:
    try:
        await work
    except BodyError as error:
        _report(exchange, error)


def _report(exchange: Exchange, error: Exception) -> None:
    if exchange.outcome is not None or not exchange.status:
        exchange.outcome = Outcome.ERROR
    if exchange.status:
        exchange.flush()
    elif isinstance(error, OriginError):
        exchange.fail(
            error.status, _ADVICE[error.cause], f"fwd=miss; detail=origin-{error.cause}", clock.wall()
        )
    elif isinstance(error, UploadError):
        exchange.fail(error.status, str(error), f"detail={Outcome.REJECTED}", clock.wall())
    else:
        exchange.fail(502, str(error), f"detail={Reason.CUT_OFF}", clock.wall())
