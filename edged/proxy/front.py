"""What every process does with a request before the cache comes into it: routing, passing and errors."""

import contextlib
import logging
from collections.abc import Iterator

from edged.cache.stored import BodyError
from edged.http import cache_control, cacheability
from edged.http.outcomes import Forward, Outcome, Reason, cache_status
from edged.http.routes import Route, Router
from edged.net.exchange import Exchange, status_line
from edged.net.origin import OriginError, OriginResponse, UploadError
from edged.net.request import PRECONDITIONS
from edged.net.upstream import Upstreams
from edged.proxy import passing
from edged.proxy.admission import dated
from edged.proxy.cache_request import CacheRequest
from edged.proxy.respond import VIA, relay
from edged.settings import Settings

log = logging.getLogger("edged")

_FORWARDS = {Reason.BYPASS: Forward.BYPASS, Reason.METHOD: Forward.METHOD, Reason.REQUEST: Forward.REQUEST}
_ADVICE = {
    "connect": "the origin cannot be reached",
    "tls": "the origin's TLS certificate or handshake failed",
    "timeout": "the origin did not answer in time",
    "reset": "the origin closed the connection",
    "protocol": "the origin's response is malformed",
    "busy": "the origin has as many connections as it may",
}


@contextlib.contextmanager
def reporting_failures(exchange: Exchange, forward: str = "miss") -> Iterator[None]:
    """Answer with an error if nothing has been sent. A response that has begun is left unfinished."""
    try:
        yield
    except (OriginError, BodyError, UploadError) as error:
        exchange.outcome = Outcome.ERROR
        if exchange.status:
            exchange.flush()
        elif isinstance(error, OriginError):
            exchange.fail(
                error.status, _ADVICE[error.cause], f"fwd={forward}", f"detail=origin-{error.cause}"
            )
        else:
            status = error.status if isinstance(error, UploadError) else 502
            exchange.fail(
                status, str(error), f"detail={Outcome.REJECTED if status < 500 else Reason.CUT_OFF}"
            )


def reason_to_pass(exchange: Exchange, route: Route) -> Reason | None:
    head = exchange.head
    if route.settings.bypass:
        return Reason.BYPASS
    if exchange.method not in (b"GET", b"HEAD"):
        return Reason.METHOD
    if exchange.sign_in is not None:
        return Reason.REQUEST
    if head.plain:
        return None
    no_store = route.settings.client_cache_control and cache_control.of_request(head.headers).has("no-store")
    if head.framing or head.upgrade or no_store or not PRECONDITIONS.isdisjoint(head.headers.values):
        return Reason.REQUEST
    return None


class Front:
    def __init__(self, settings: Settings, upstreams: Upstreams, node: str) -> None:
        self.settings = settings
        self.upstreams = upstreams
        self.node = node.encode()
        self._suggested = False
        self._own_via = b" %b (edged)" % self.node

    @property
    def router(self) -> Router:
        return self.upstreams.router

    def ask(self, exchange: Exchange, route: Route, target: bytes) -> CacheRequest:
        return CacheRequest.of(exchange, route, self.upstreams.of(route), self.node, target)

    def find_route(self, exchange: Exchange) -> Route | None:
        """None if the request has been answered here."""
        headers = exchange.head.headers
        route = self.router.find(exchange.head.site, exchange.target)
        if route is None:
            exchange.fail(421, "no route takes this host and path", "detail=no-route")
        elif self._own_via in (headers.get(b"via") or b""):
            exchange.fail(508, "the request has passed this node already", "detail=loop")
        elif exchange.method in (b"OPTIONS", b"TRACE") and headers.get(b"max-forwards") == b"0":
            exchange.outcome = Outcome.PASS  # RFC 9110 §7.6.2
            status = 200 if exchange.method == b"OPTIONS" else 405
            exchange.respond(status, status_line(status) + cache_status("detail=max-forwards"), b"")
        else:
            return route
        return None

    async def call(self, exchange: Exchange, ask: CacheRequest) -> OriginResponse:
        hops = ask.headers.get(b"max-forwards") if exchange.method in (b"OPTIONS", b"TRACE") else None
        if hops is not None and (count := cache_control.parse_seconds(hops)):
            request = ask.outgoing(
                exchange.method, {b"max-forwards"}, [(b"Max-Forwards", b"%d" % (count - 1))]
            )
        else:
            request = ask.outgoing(exchange.method)
        return await passing.forward(exchange, request, ask.call)

    async def relay(self, exchange: Exchange, reply: OriginResponse, reason: Reason) -> None:
        exchange.outcome = Outcome.PASS
        forward = _FORWARDS.get(reason, Forward.PARTIAL)
        ours = VIA + cache_status(f"fwd={forward}", f"fwd-status={reply.status}")
        if reply.status == 101:
            await passing.tunnel(exchange, reply, ours, self.settings.tunnel_timeout)
            return
        if reply.status == 403 and reason is Reason.METHOD:
            self._suggest_preserve_host(exchange)
        reply.headers = dated(reply.headers)
        self.allow_silence(exchange, reply)
        await relay(exchange, reply, ours)

    def _suggest_preserve_host(self, exchange: Exchange) -> None:
        site = exchange.head.site
        route = self.router.find(site, exchange.target)
        if self._suggested or route is None or route.settings.preserve_host:
            return
        if exchange.head.headers.get(b"origin") == site:
            self._suggested = True
            log.warning(
                "the origin refused a form from %s with 403; if it checks Origin against Host, "
                "as Django does, pass --preserve-host",
                site.decode(),
            )

    def allow_silence(self, exchange: Exchange, reply: OriginResponse) -> None:
        """An event stream may be quiet for as long as a tunnel."""
        if cacheability.is_stream(reply.headers):
            exchange.endless = True
            reply.body.timeout = self.settings.tunnel_timeout
