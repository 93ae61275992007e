"""One fetch from the origin, which concurrent requests may share.

    WAITING --> SHARING --> ENDED        the response may be stored
       |------> PRIVATE                  it may not: the leader alone gets it
       '------> FAILED

Invariants:

- A flight leaves WAITING exactly once, and that wakes everyone who waits on it.
- `copy` is set only in SHARING and ENDED, so nothing private can reach a waiter.
- A private origin reply has one owner: the flight until the leader takes it, and nobody once it is closed.
- A flight can be joined only in WAITING and SHARING, and never after a purge that may cover it.
"""

import asyncio
from enum import Enum, auto

from edged.cache.purge.purger import PurgeWatch
from edged.cache.stored import StoredResponse
from edged.http.outcomes import Outcome, Reason
from edged.net.exchange import Exchange
from edged.net.origin import OriginError, OriginResponse
from edged.proxy.cache_request import CacheRequest
from policies import Source


class FetchState(Enum):
    WAITING = auto()
    SHARING = auto()
    ENDED = auto()
    PRIVATE = auto()
    FAILED = auto()


class Fetch:
    def __init__(
        self, ask: CacheRequest, resource: int, stale: StoredResponse | None, leader: Exchange | None
    ) -> None:
        self.ask = ask
        self.resource = resource
        """Where requests find it: under the resource that it asked for, and then the one that it got."""
        self.stale = stale
        self.leader = leader
        """None for background work, and once the leader has left."""
        self.source = Source.FETCHED
        self.unchanged = False
        """Send the client's own conditionals and range."""
        self.for_head = leader is not None and leader.method == b"HEAD"
        """No client has asked for the body."""
        self.count_request = leader is not None and stale is None
        """The policy is told of the leader's request when the response's key and size are known."""
        self.ticket = PurgeWatch(ask.url)
        self.stamp = 0
        self.sent_at = 0.0

        self.state = FetchState.WAITING
        self.outcome = Outcome.MISS
        self.origin_status: int | None = None
        self.own_lines = b""
        self.copy: StoredResponse | None = None
        self.stored = False
        self.reason: Reason | None = None
        self.error: OriginError | None = None
        self._private: OriginResponse | StoredResponse | None = None
        self._decided = asyncio.Event()

    @property
    def joinable(self) -> bool:
        if self.state is FetchState.WAITING:
            return self.ticket.valid(None)
        return self.state is FetchState.SHARING and self.reason is None and self.sharable()

    def sharable(self) -> bool:
        return self.copy is not None and self.ticket.valid(self.copy.record.tags)

    async def decided(self) -> None:
        await self._decided.wait()

    def share(self, copy: StoredResponse) -> None:
        self._leave_waiting(FetchState.SHARING)
        self.copy = copy

    def end(self) -> None:
        """Whatever happened, nobody is left waiting."""
        if self.state is FetchState.WAITING:
            self.fail(OriginError("reset", "the fetch was abandoned"))
        elif self.state is FetchState.SHARING:
            self.state = FetchState.ENDED

    def keep_private(self, response: OriginResponse | StoredResponse, reason: Reason) -> None:
        self._leave_waiting(FetchState.PRIVATE)
        self._private, self.reason = response, reason
        if self.leader is None:
            self.leader_left()

    def fail(self, error: OriginError) -> None:
        self._leave_waiting(FetchState.FAILED)
        # A copy, as the traceback leads back here, and that cycle would keep a stale body's chunks in Redis.
        self.error = OriginError(error.cause, str(error))

    def take_private(self) -> OriginResponse | StoredResponse:
        response, self._private = self._private, None
        assert response is not None
        return response

    def leader_left(self) -> None:
        response, self._private, self.leader = self._private, None, None
        if isinstance(response, OriginResponse):
            response.close()

    def _leave_waiting(self, state: FetchState) -> None:
        assert self.state is FetchState.WAITING
        self.state = state
        self._decided.set()
