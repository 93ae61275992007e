"""Accounts for each finished request: the counters, and the access log."""

from __future__ import annotations

from time import monotonic
from typing import Final

from edged.http.exchange import Exchange
from edged.http.outcomes import Outcome
from edged.net.access_log import AccessLog
from edged.stats import Stats
from edged_compiled import Int

# The status that nginx made customary for a client that left before its response began.
_CLIENT_LEFT: Final = 499


class Accounting:
    """Counts and logs requests. A reload replaces its log."""

    def __init__(self, stats: Stats, log: AccessLog | None) -> None:
        self.stats = stats
        self.log = log

    def record(self, exchange: Exchange) -> None:
        outcome = exchange.outcome
        if outcome is None:
            return
        status: Int = exchange.status
        if status == 0:
            status, outcome, exchange.latency = _CLIENT_LEFT, Outcome.REJECTED, monotonic() - exchange.began
        elif exchange.lru_misses is not None:
            self.stats.shadowed(exchange.sent, exchange.lru_misses)
        self.stats.served(outcome, status, exchange.sent, exchange.latency)
        if self.log is not None:
            self.log.add(exchange, status, monotonic() - exchange.began, outcome)
