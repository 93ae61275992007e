"""Accounts for each finished request: the counters, and the access log."""

import time

from edged.http.outcomes import Outcome
from edged.net.access_log import AccessLog
from edged.net.exchange import Exchange
from edged.stats import Stats

# The status that nginx made customary for a client that left before its response began.
_CLIENT_LEFT = 499


class Accounting:
    def __init__(self, stats: Stats) -> None:
        self.stats = stats
        self.log: AccessLog | None = None

    def record(self, exchange: Exchange) -> None:
        if exchange.outcome is None:
            return
        took = time.monotonic() - exchange.began
        status = exchange.status or _CLIENT_LEFT
        outcome = exchange.outcome if exchange.status else Outcome.REJECTED
        self.stats.served(outcome, status, exchange.sent, exchange.latency or took)
        if exchange.lru_misses is not None and exchange.status:
            self.stats.shadowed(1, exchange.sent, exchange.lru_misses, exchange.lru_misses * exchange.sent)
        if self.log is not None:
            request = (exchange.method, exchange.target, exchange.modern)
            self.log.add(exchange.peer, exchange.head, request, status, exchange.sent, took, outcome)

    def refused(self, peer: bytes, status: int, size: int) -> None:
        self.stats.served(Outcome.REJECTED, status, size, 0.0)
        if self.log is not None:
            self.log.add(peer, None, (b"-", b"-", True), status, size, 0.0, Outcome.REJECTED)
