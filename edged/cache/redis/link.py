"""Whether Redis is up, and the only way to call it.

A heartbeat, or any failed call, marks it down. That ends every call under way at once, and later ones fail
without waiting, until a new connection answers.
"""

import asyncio
import contextlib
import itertools
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any, TypeVar

from redis.asyncio import RedisCluster

from edged.cache.redis.pipeline import Pipeline, Replies
from edged.cache.redis.topology import (
    FAILURES,
    MOST_CONNECTIONS,
    Client,
    Topology,
    cause_of,
    close,
    primaries,
)
from edged.errors import UserError
from edged.stats import Stats
from edged.tasks import Tasks

log = logging.getLogger("edged")
T = TypeVar("T")

_HEARTBEAT_SECONDS = 0.1
_MOST_BEATS_SAVED = 5
_RECONNECT_SECONDS = 0.25
_CALL_SECONDS = 5.0
_WAITS = 5
_CHECK_SECONDS = 1.0
# The other connections are for the link's own checks, which must not queue behind the traffic.
_MOST_CALLS = MOST_CONNECTIONS - 8


class Unavailable(Exception):
    """Redis is down."""


class RedisLink:
    """One process's connections to Redis."""

    def __init__(self, topology: Topology, timeout: float, stats: Stats) -> None:
        self.name = topology.name
        self.timeout = timeout
        self.up = False
        self.cause = ""
        self.on_change: list[Callable[[], None]] = []
        self._topology = topology
        self._stats = stats
        self._client: Client = None
        self._pipeline: Pipeline | None = None
        """A cluster has none, since its commands go to many servers."""
        self._answered_at = 0.0
        self._calls: set[asyncio.Timeout] = set()
        self._turns = asyncio.Semaphore(_MOST_CALLS)
        self._tasks = Tasks()

    @property
    def clustered(self) -> bool:
        return self._client is not None and self._pipeline is None

    async def start(self, *, required: bool = True) -> None:
        """If Redis is not `required`, the link may start down."""
        try:
            await self._connect()
        except FAILURES as error:
            self.cause = cause_of(error)
            if required:
                raise UserError(f"cannot use Redis at {self.name}: {self.cause}") from None
        self._tasks.supervise("redis", self._watch)
        self._tasks.supervise("redis", self._follow_sentinel)
        self._tasks.supervise("redis", self._notice_restarts)

    async def close(self) -> None:
        await self._tasks.close()
        self.up = False
        await self._disconnect()

    async def call(self, command: Callable[[Client], Awaitable[T]]) -> T:
        async with self._turns:
            return await self._call(command)

    async def _call(self, command: Callable[[Client], Awaitable[T]]) -> T:
        if not self.up:
            raise Unavailable(self.cause)
        client, deadline = self._client, asyncio.timeout(_CALL_SECONDS + self.timeout)
        try:
            async with deadline:
                self._calls.add(deadline)
                return await command(client)
        except FAILURES as error:
            self._calls.discard(deadline)
            if client is self._client:
                self.fail(cause_of(error))
            raise Unavailable(self.cause) from None
        finally:
            self._calls.discard(deadline)

    def groups(self, names: Sequence[bytes]) -> list[Sequence[bytes]]:
        """The names that one command may take. A cluster refuses several while it moves their slot."""
        return [[name] for name in names] if self.clustered else [names]

    async def get_many(self, names: list[bytes]) -> list[bytes | None]:
        if self.clustered:
            return [value for (value,) in await self._read([("MGET", name) for name in names])]
        values: list[bytes | None] = (await self._read([(b"MGET", *names)]))[0]
        return values

    def get_now(self, names: list[bytes], replies: Replies) -> bool:
        """As `get_many`, with no task. False if one is needed. Read `replies` with `values_of`."""
        connection = self._pipeline.records if self._pipeline is not None and self.up else None
        if connection is None or not connection.is_open():
            return False
        connection.send([(b"MGET", *names)], replies)
        return True

    def values_of(self, replies: Replies) -> list[bytes | None] | None:
        values: list[bytes | None] | Exception = replies.failure or replies.values[0]
        if not isinstance(values, Exception):
            return values
        self.fail(cause_of(values))
        return None

    async def count(self, names: list[bytes]) -> int:
        return sum(await self._read([("EXISTS", *group) for group in self.groups(names)]))

    async def starts(self, names: list[bytes], length: int) -> list[object]:
        """The first bytes of each value, unless its key holds something other than a string."""
        return await self._read([("GETRANGE", name, 0, length - 1) for name in names])

    async def starts_and_values(
        self, names: list[bytes], length: int, others: list[bytes]
    ) -> tuple[list[object], list[bytes | None]]:
        """`starts` of some names and `get_many` of others, in one round trip."""
        last = b"%d" % (length - 1)
        commands: list[tuple[object, ...]] = [("GETRANGE", name, b"0", last) for name in names]
        results = await self._read(commands + [("MGET", *group) for group in self.groups(others)])
        return results[: len(names)], list(itertools.chain.from_iterable(results[len(names) :]))

    async def memory(self) -> list[dict[str, Any]]:
        """`INFO memory` from each primary."""

        async def ask(redis: Client) -> list[dict[str, Any]]:
            return [await redis.info("memory", **target) for target in primaries(redis)]

        return await self.call(ask)

    async def _read(self, commands: list[tuple[object, ...]]) -> list[Any]:
        """An error reply says nothing of what is stored, so it is an outage."""
        results = await self.batch(commands)
        for result in results:
            if isinstance(result, Exception) and not str(result).startswith("WRONGTYPE"):
                self.fail(cause_of(result))
                raise Unavailable(self.cause)
        return results

    async def batch(self, commands: list[tuple[object, ...]]) -> list[object]:
        """One result for each command; an error that Redis answered with comes as an exception object."""

        async def send(redis: Client) -> list[object]:
            if self._pipeline is not None:
                replies = await self._pipeline.execute(commands)
                self._answered_at = time.monotonic()
                return replies
            pipeline = redis.pipeline(transaction=False)
            for command in commands:
                pipeline.execute_command(*command)
            results: list[object] = await pipeline.execute(raise_on_error=False)
            return results

        return await self.call(send) if commands else []

    async def scan(self, pattern: bytes, step: int) -> AsyncIterator[list[bytes]]:
        """The matching key names, in batches, from every primary."""

        async def page(redis: Client) -> tuple[int, list[bytes]]:
            if redis is not client:
                raise Unavailable("a cursor means nothing to another server")
            following, names = await redis.scan(cursor, pattern, step, **target)
            return following[target["target_nodes"].name] if target else following, names

        client = self._client
        for target in primaries(client):  # noqa: B007
            cursor = 0
            while True:
                cursor, found = await self.call(page)
                yield found
                if not cursor:
                    break

    def fail(self, cause: str) -> None:
        if not self.up:
            return
        self.up, self.cause = False, cause
        self._stats.events["redis_outages"] += 1
        log.warning("Redis is down (%s); serving from the hot tier and the origin", cause)
        for deadline in self._calls:
            if not deadline.expired():
                deadline.reschedule(0)
        if self._pipeline is not None and self._pipeline.records is not None:
            self._pipeline.records.abort(Unavailable(cause))
        for notify in self.on_change:
            notify()

    async def _connect(self) -> None:
        self._client = client = await self._topology.connect()
        self._pipeline = None if isinstance(client, RedisCluster) else Pipeline(client.connection_pool)
        self.up, self.cause = True, ""

    async def _disconnect(self) -> None:
        client, self._client, self._pipeline = self._client, None, None
        if client is not None:
            await close(client)

    async def _ping(self, redis: Client) -> None:
        await (redis.ping(target_nodes=RedisCluster.PRIMARIES) if self.clustered else redis.ping())
        if (pipeline := self._pipeline) is not None:
            await pipeline.open_records()
            waiting = pipeline.records.waiting if pipeline.records is not None else None
            if waiting and time.monotonic() - waiting[0].sent_at > _CALL_SECONDS + self.timeout:
                raise TimeoutError

    async def _beat(self) -> None:
        with contextlib.suppress(Unavailable):
            await self._call(self._ping)

    async def _watch(self) -> None:
        while True:
            while self.up:
                beat = self._tasks.spawn(self._beat())
                # Several short waits, since one long pause of this process is not Redis's fault.
                for _ in range(_WAITS):
                    if (await asyncio.wait([beat], timeout=self.timeout / _WAITS))[0]:
                        break
                else:
                    self.fail(f"no answer in {self.timeout:g} s")
                await self._until_next_beat()
            await self._disconnect()
            try:
                await self._connect()
            except FAILURES as error:
                self.cause = cause_of(error)
                await asyncio.sleep(_RECONNECT_SECONDS)
            else:
                log.warning("Redis is back")
                for notify in self.on_change:
                    notify()

    async def _until_next_beat(self) -> None:
        """A beat is urgent only if the connection has closed, or a call waits and none was answered."""
        for _ in range(_MOST_BEATS_SAVED):
            began = time.monotonic()
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            records = self._pipeline and self._pipeline.records
            waiting = self._calls or (records and records.waiting)
            if not self.up or (records and not records.is_open()) or (waiting and self._answered_at < began):
                return

    async def _follow_sentinel(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            if self.up and await self._topology.moved():
                self.fail("Sentinel named another primary")

    async def _notice_restarts(self) -> None:
        """A quick restart or an orderly failover may fail no call, and yet change what Redis holds."""
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            with contextlib.suppress(Unavailable):
                if await self._call(self._topology.replaced):
                    self.fail("a primary restarted or stepped down")
