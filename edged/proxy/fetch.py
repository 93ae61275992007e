"""One fetch from the origin, which concurrent requests may share.

    WAITING --> SHARING --> ENDED        the response may be stored
       |------> PRIVATE                  it may not: the leader alone gets it
       '------> FAILED

Invariants:

- A fetch leaves WAITING exactly once, and that wakes everyone who waits on it.
- `response` is set only in SHARING and ENDED, so nothing private can reach a waiter.
- A `private` origin response is the leader's to close. A fetch with no leader closes it at once.
- A fetch can be joined only in WAITING and SHARING, and never after a purge that may cover it.
"""

from __future__ import annotations

from typing import Final

from edged.cache.purge.watch import PurgeWatch
from edged.cache.stored import StoredResponse
from edged.fibers import Signal
from edged.http.exchange import Exchange
from edged.http.outcomes import Outcome, Reason
from edged.net.origin import OriginError, OriginResponse
from edged.proxy.cache_request import CacheRequest
from edged_compiled import Int
from policies import Source

WAITING: Final = 0
SHARING: Final = 1
ENDED: Final = 2
PRIVATE: Final = 3
FAILED: Final = 4

_FETCHED, _MISS = Source.FETCHED, Outcome.MISS


class Fetch:
    """The state of one fetch. `Fetcher` moves it on."""

    def __init__(self, asked: CacheRequest, stale: StoredResponse | None, leader: Exchange | None) -> None:
        self.asked = asked
        self.resource: int = asked.resource()
        """Where requests find it: under the resource that it asked for, and then the one that it got."""
        self.stale = stale
        self.leader = leader
        """None for background work."""
        self.shared = False
        """Others may join it from the start, and this process has the claim on its resource."""
        self.source = _FETCHED
        self.unchanged = False
        """Send the client's own conditionals and range."""
        self.for_head: bool = leader is not None and leader.request.method == b"HEAD"
        """No client has asked for the body."""
        self.count_request = False
        """The policy is told of the leader's request when the response's key and size are known."""
        self.watch = PurgeWatch(asked.url)
        self.stamp = self.claim = 0
        self.sent_at = 0.0

        self.state: Int = WAITING
        self.outcome = _MISS
        self.origin_status: Int = 0
        self.own_lines = b""
        self.response: StoredResponse | None = None
        self.private: OriginResponse | StoredResponse | None = None
        self.compresses = False
        """Once its body is whole, `response` is replaced by one in every coding."""
        self.gathers = False
        """That is soon, and is worth waiting for."""
        self.deferred = False
        """The leader is answered before the commit."""
        self.stored = False
        self.reason: Reason | None = None
        self.error: OriginError | None = None
        self._changed: Signal | None = None

    def joinable(self) -> bool:
        if self.state == WAITING:
            return self.watch.valid(None)
        if self.state != SHARING or self.reason is not None or self.response is None:
            return False
        return self.watch.valid(self.response.record.tags)

    def is_awaited(self) -> bool:
        return self._changed is not None

    async def reached(self, state: Int) -> None:
        while self.state < state:
            if self._changed is None:
                self._changed = Signal()
            await self._changed

    def share(self, response: StoredResponse) -> None:
        assert self.state == WAITING
        self.response = response
        self._enter(SHARING)

    def keep_private(self, response: OriginResponse | StoredResponse, reason: Reason) -> None:
        assert self.state == WAITING
        self.reason = reason
        if self.leader is not None:
            self.private = response
        elif isinstance(response, OriginResponse):
            response.close()
        self._enter(PRIVATE)

    def fail(self, error: OriginError) -> None:
        assert self.state == WAITING
        # A copy, as the traceback leads back here, and that cycle would keep a stale body's chunks in Redis.
        self.error = OriginError(error.cause, str(error))
        self._enter(FAILED)

    def end(self) -> None:
        """Whatever happened, nobody is left waiting."""
        if self.state == WAITING:
            self.fail(OriginError("reset", "the fetch was abandoned"))
        elif self.state == SHARING:
            self._enter(ENDED)

    def _enter(self, state: Int) -> None:
        self.state = state
        if self._changed is not None:
            self._changed.notify()
