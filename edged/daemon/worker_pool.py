"""The owner's side of the workers: starting them, their copies, and their reports."""

import asyncio
import contextlib
import functools
import itertools
import os
import socket
import subprocess
from dataclasses import dataclass, field

from edged import children, clock
from edged.cache import hits
from edged.cache.engine import Engine
from edged.cache.hot import HotEntry
from edged.channel import Channel
from edged.daemon.worker_messages import HANDOFF_FIELD, Barrier, Configure, Drain, Drop, Keep, Report
from edged.failures import Failure
from edged.net.accounting import Accounting
from edged.net.connection import ClientConnection
from edged.net.exchange import Exchange
from edged.net.listener import Handler, Listener
from edged.net.request import Head
from edged.settings import Settings
from edged.tasks import Tasks

_BARRIER_SECONDS = 3.0
_CATCH_UP_SECONDS = 0.5
_START_SECONDS = 30.0
_MOST_BACKLOG = 4 * 1024 * 1024


@dataclass
class _Member:
    child: subprocess.Popen[bytes]
    channel: Channel
    connections: int = 0
    serving: bool = False
    barriers: dict[int, asyncio.Future[None]] = field(default_factory=dict)


class _HandoffListener(Listener):
    """Takes the requests that workers hand over, with a little room for the fields that they add."""

    def configure(self, settings: Settings) -> None:
        roomier = {
            "max_head_size": 2 * settings.max_head_size,
            "max_header_count": settings.max_header_count + 8,
            # The worker enforces the real timeouts.
            "idle_timeout": 3600.0,
            "client_timeout": 7 * 86400.0,
        }
        super().configure(settings.model_copy(update=roomier))

    def trusts(self, peer: bytes) -> bool:
        return True


class WorkerPool:
    """Also the handler of handed-over requests."""

    def __init__(self, engine: Engine, proxy: Handler, accounting: Accounting, owner_socket: str) -> None:
        self._engine = engine
        self._proxy = proxy
        self._owner_socket = owner_socket
        self._members: dict[int, _Member] = {}
        self._numbers = itertools.count()
        self._withdrawn = self._confirmed = 0
        """How many withdrawals and new settings were sent, and how many every worker has acted on."""
        self._stopping = False
        self._listener = _HandoffListener(engine.settings, self, accounting)
        self._tasks = Tasks()
        self._workers: list[asyncio.Task[None]] = []
        engine.hot.on_drop = self._withdraw

    @property
    def pids(self) -> list[int]:
        return [member.child.pid for member in self._members.values() if member.serving]

    @property
    def connections(self) -> int:
        return sum(member.connections for member in self._members.values())

    async def start(self, count: int, listening: socket.socket) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._owner_socket)
        handoff = socket.socket(socket.AF_UNIX)
        handoff.bind(self._owner_socket)
        os.chmod(self._owner_socket, 0o600)
        await self._listener.start([handoff])
        self._listening = listening.dup()
        for number in range(count):
            work = functools.partial(self._run_worker, number)
            self._workers.append(self._tasks.supervise("worker", work, counter="worker_restarts"))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_START_SECONDS):
                while len(self.pids) < count:
                    await asyncio.sleep(0.02)

    def configure(self) -> None:
        self._listener.configure(self._engine.settings)
        self._withdrawn += 1
        for member in self._members.values():
            member.channel.send(self._configuration())

    async def close(self, timeout: float) -> None:
        self._stopping = True
        for member in self._members.values():
            member.channel.send(Drain(timeout))
        for number, task in enumerate(self._workers):
            if number not in self._members:
                task.cancel()
        self._listening.close()
        await self._tasks.wait(timeout + _BARRIER_SECONDS)
        await self._tasks.close()
        await self._listener.drain(0)

    async def barrier(self) -> None:
        """A worker that does not answer is killed, since it may be serving what was purged."""
        withdrawn = self._withdrawn
        if withdrawn > self._confirmed:
            for member in await self._round_trip(_BARRIER_SECONDS):
                member.child.kill()
            self._confirmed = max(self._confirmed, withdrawn)

    async def catch_up(self) -> None:
        """Take the workers' latest counts, if they come quickly."""
        await self._round_trip(_CATCH_UP_SECONDS)

    async def _round_trip(self, timeout: float) -> list[_Member]:
        """Returns the workers that were late."""
        loop, number = asyncio.get_running_loop(), next(self._numbers)
        asked = {}
        for member in self._members.values():
            member.barriers[number] = answered = loop.create_future()
            asked[answered] = member
            member.channel.send(Barrier(number))
        late = (await asyncio.wait(asked, timeout=timeout))[1] if asked else ()
        return [asked[future] for future in late if asked[future].serving]

    def answer(self, connection: ClientConnection, head: Head, target: bytes, now: float) -> bool:
        return False

    async def handle(self, exchange: Exchange) -> None:
        head = exchange.head
        number, _, exchange.peer = (head.received.get(HANDOFF_FIELD) or b"-1 -").partition(b" ")
        await self._proxy.handle(exchange)
        member, route = self._members.get(int(number)), self._engine.router.find(head.site, exchange.target)
        if member is None or route is None or not (head.plain and exchange.method == b"GET"):
            return
        hot = self._engine.hot.select(head.site + route.rewrite(exchange.target), head.selects)
        if hot is not None and clock.now() < hot.item.fresh_until and member.channel.backlog < _MOST_BACKLOG:
            hot.shared_until = max(hot.shared_until, hot.item.fresh_until)
            member.channel.send(Keep(hot.item.key, hot.record, hot.body, hot.item.fresh_until))

    def _configuration(self) -> Configure:
        engine = self._engine
        return Configure(engine.settings, engine.cache.node, clock.offset(), self._owner_socket)

    def _withdraw(self, hot: HotEntry) -> None:
        if hot.shared_until:
            hot.shared_until = 0.0
            self._withdrawn += 1
            for member in self._members.values():
                member.channel.send(Drop(hot.item.key))

    async def _run_worker(self, number: int) -> None:
        if self._stopping:
            return
        listening = self._listening.fileno()
        running = children.connected("edged.daemon.worker", str(number), str(listening), pass_fds=[listening])
        async with running as (child, channel):
            member = self._members[number] = _Member(child, channel)
            try:
                channel.send(self._configuration())
                with contextlib.suppress(EOFError, ConnectionError):
                    while True:
                        self._receive(member, await channel.receive())
            finally:
                del self._members[number]
                for answered in member.barriers.values():
                    answered.set_result(None)
        if not self._stopping:
            raise Failure(f"a worker ended with status {child.returncode}")

    def _receive(self, member: _Member, message: Report | Barrier) -> None:
        if isinstance(message, Barrier):
            member.barriers.pop(message.number).set_result(None)
            return
        engine = self._engine
        member.serving, member.connections = True, message.connections
        engine.stats.add(message.counts)
        served = [hot for hot in map(engine.hot.get, message.hits) if hot is not None]
        if served:
            hits.report(engine, [hot.item for hot in served])
        for hot in served:
            hot.hits += 1
            if hot.item.fresh_until < hot.shared_until:
                self._withdraw(hot)
