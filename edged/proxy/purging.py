"""Answers PURGE, BAN and PURGEKEYS, once `purge_from` is set."""

from __future__ import annotations

from collections.abc import Coroutine
from typing import Any

from edged import clock
from edged.cache.owner import Owner
from edged.failures import Throttle
from edged.http import forwarding, purge_protocols
from edged.http.dates import format_date
from edged.http.exchange import Exchange
from edged.http.headers import Headers
from edged.http.messages import usual_head
from edged.http.outcomes import Outcome, cache_status
from edged.http.purges import Purge
from edged.http.routes import Router
from edged.settings import Settings
from edged.stats import Stats

_DETAIL = "detail=purge"
_THROUGH_A_PROXY = (
    "a purge came through the proxy at %s, whose clients can all purge; add it to trusted_proxies"
)


class Purging:
    """Checks who sent a purge and what it asks for, and has the owner carry it out."""

    def __init__(self, settings: Settings, router: Router, owner: Owner, stats: Stats) -> None:
        self._settings = settings
        self._router = router
        self._owner = owner
        self._stats = stats
        self._warnings = Throttle()

    def handle(self, exchange: Exchange) -> Coroutine[Any, Any, None] | None:
        request = exchange.request
        for sender in purge_protocols.senders(request, self._settings.trusted_proxies):
            if not purge_protocols.among(sender, self._settings.purge_from):
                self._refuse(exchange, 403, f"{sender[:64].decode('latin-1')!a} is not in purge_from")
                return None
        try:
            purges = purge_protocols.parse(request, self._router)
        except ValueError as error:
            self._refuse(exchange, 400, str(error))
            return None
        if not request.trusted and forwarding.address_chains(request.headers):
            self._warnings.warn(200, _THROUGH_A_PROXY, request.peer.decode())
        exchange.shielded = True
        return self._carry_out(exchange, purges)

    async def _carry_out(self, exchange: Exchange, purges: list[Purge]) -> None:
        try:
            count = await self._owner.purge(purges, purge_protocols.flushes_magento(exchange.request))
        except OSError as error:
            self._refuse(exchange, 507, f"it may not outlast a restart, as it could not be saved: {error}")
            return
        exchange.outcome = Outcome.PASS
        lines = [
            (b"Date", format_date(int(clock.wall()))),
            (b"Content-Type", b"application/json"),
            (b"Cache-Control", b"no-store"),
        ]
        exchange.respond(usual_head(200, Headers(lines)), cache_status(_DETAIL), b'{"purged":%d}\n' % count)

    def _refuse(self, exchange: Exchange, status: int, why: str) -> None:
        """Most senders never read the answer, so the operator is told too."""
        self._stats.events["purges_refused"] += 1
        self._warnings.warn(status, "%s was answered %d: %s", exchange.request.method.decode(), status, why)
        exchange.fail(status, why, _DETAIL, clock.wall())
