"""Fresh hits, answered without a task. This is the hot path: every line here costs throughput."""

import asyncio
from collections.abc import Callable
from time import monotonic

from edged import clock
from edged.cache.hot import HotEntry, HotTier
from edged.cache.record import CHUNK_SIZE
from edged.http.outcomes import Outcome
from edged.net.accounting import Accounting
from edged.net.connection import ClientConnection
from edged.net.request import Head
from policies import Item

_JOIN_BELOW = 32 * 1024

Answer = Callable[[ClientConnection, Head, bytes, float], bool]


class QuickHits:
    """The bookkeeping for a turn's hits is done after they are written, in one go."""

    def __init__(
        self, tier: HotTier, accounting: Accounting, report: Callable[[list[Item]], None], otherwise: Answer
    ) -> None:
        """`otherwise` gets the requests for URLs that the hot tier does not hold."""
        self._find = tier.by_url.get
        self._ledger = accounting
        self._report = report
        self._otherwise = otherwise
        self._offset = clock.offset()
        self._served: list[HotEntry] = []
        self._since = 0.0
        self._soon = asyncio.get_running_loop().call_soon

    def answer(self, connection: ClientConnection, head: Head, target: bytes, began: float) -> bool:
        hot = self._find(head.site + target)
        while hot is not None:
            variant = hot.record.variant
            if variant is None or head.selects(variant):
                return self.write(connection, head, target, hot, began)
            hot = hot.next
        return self._otherwise(connection, head, target, began)

    def write(
        self, connection: ClientConnection, head: Head, target: bytes, hot: HotEntry, began: float
    ) -> bool:
        now = began + self._offset
        if now >= hot.item.fresh_until:
            return False
        if now >= hot.head_until:
            hot.stamp(now)
        body = hot.body
        if len(body) < _JOIN_BELOW:
            connection.transport.write(hot.head + body)
        elif len(body) <= CHUNK_SIZE or not connection.tls:
            connection.transport.writelines((hot.head, body))
        else:
            return False  # TLS would encrypt a whole copy for each client, however slowly it reads.
        served = self._served
        if not served:
            self._since = began
            self._soon(self._settle)
        served.append(hot)
        if (log := self._ledger.log) is not None:
            request = (b"GET", target, True)
            log.add(
                connection.peer, head, request, hot.record.status, len(body), monotonic() - began, Outcome.HIT
            )
        return True

    def _settle(self) -> None:
        served, self._served = self._served, []
        stats, size = self._ledger.stats, 0
        for hot in served:
            hot.hits += 1
            record = hot.record
            size += record.size
            if record.status >= 300:
                stats.statuses[record.status // 100] += 1
                stats.statuses[2] -= 1
        # Each hit of the turn is charged the whole turn, which is the longest that it can have taken.
        stats.served(Outcome.HIT, 200, size, monotonic() - self._since, len(served))
        self._report([hot.item for hot in served])
