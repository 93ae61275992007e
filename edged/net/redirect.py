"""The redirect from HTTP to HTTPS."""

from collections.abc import Coroutine
from typing import Any

from edged import clock
from edged.http import urls
from edged.http.dates import format_date
from edged.http.exchange import Exchange, Handler
from edged.http.headers import Headers
from edged.http.messages import Request, usual_head
from edged.http.outcomes import Outcome, cache_status
from edged.http.purge_protocols import PURGE_METHODS
from edged.net.clients import Clients

_ACME = b"/.well-known/acme-challenge/"  # RFC 8555 §8.3


class HttpsRedirect(Handler):
    """Sends clients to the same URL under https. What must stay on HTTP goes on to `handler`."""

    def __init__(self, handler: Handler, clients: Clients, port: int) -> None:
        """`port` is where this node ends TLS."""
        self._handler = handler
        self._clients = clients
        self._port = b"" if port == 443 else b":%d" % port

    def handle(self, exchange: Exchange) -> Coroutine[Any, Any, None] | None:
        request = exchange.request
        if _stays(request) or (request.method in PURGE_METHODS and self._clients.settings.purge_from):
            return self._handler.handle(exchange)
        host = urls.host(request.site)
        # A client that named no port came by port 80, whatever that is mapped to, and 443 will be mapped too.
        port = b"" if host == urls.authority(request.site) else self._port
        lines = [
            (b"Date", format_date(int(clock.wall()))),
            (b"Location", b"https://" + host + port + request.target),
        ]
        status = 301 if request.method in (b"GET", b"HEAD") else 308
        exchange.outcome = Outcome.REJECTED
        exchange.respond(usual_head(status, Headers(lines)), cache_status("detail=https"), b"")
        return None


def _stays(request: Request) -> bool:
    if request.site.startswith(b"https:") or request.target == b"*":
        return True
    return all(path.startswith(_ACME) for path in urls.routing_paths(request.target))
