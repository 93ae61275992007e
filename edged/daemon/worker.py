"""A worker process."""

import asyncio
import contextlib
import logging
import socket
import sys
from array import array

import uvloop

from edged import clock, failures
from edged.cache.hot import HotEntry, HotTier
from edged.cache.stored import StoredResponse
from edged.channel import Channel
from edged.daemon import runtime
from edged.daemon.serving import PreparedSettings, Serving
from edged.daemon.worker_messages import HANDOFF_FIELD, Barrier, Configure, Drain, Drop, Keep, Report
from edged.errors import UserError
from edged.http import cacheability
from edged.net.accounting import Accounting
from edged.net.connection import ClientConnection
from edged.net.exchange import Exchange
from edged.net.origin import OriginConnection, OriginRequest
from edged.net.pool import OriginPool
from edged.net.request import Head
from edged.proxy import passing
from edged.proxy.front import Front, reason_to_pass, reporting_failures
from edged.proxy.lookup import LookupResult
from edged.proxy.quick import QuickHits
from edged.proxy.respond import relay, respond
from edged.stats import Stats
from edged.tasks import Tasks
from policies import Item

log = logging.getLogger("edged")

_REPORT_SECONDS = 0.02
# The owner enforces the real timeouts.
_OWNER_TIMEOUT = 7 * 86400.0


class Delegate:
    """A worker's handler."""

    def __init__(
        self, number: int, owner_socket: str, front: Front, hot: HotTier, accounting: Accounting
    ) -> None:
        self.hits = array("q")
        self._number = number
        self._front = front
        self._hot = hot
        self._quick = QuickHits(hot, accounting, self._note_hits, self._rewritten)
        self.answer = self._quick.answer

        async def dial() -> OriginConnection:
            loop = asyncio.get_running_loop()
            return (await loop.create_unix_connection(OriginConnection, owner_socket))[1]

        self.owner = OriginPool(dial, b"", _OWNER_TIMEOUT, _OWNER_TIMEOUT, Stats())

    async def handle(self, exchange: Exchange) -> None:
        front = self._front
        route = front.find_route(exchange)
        if route is None:
            return
        reason = reason_to_pass(exchange, route)
        with reporting_failures(exchange):
            if (
                reason is not None
                and exchange.method in cacheability.SAFE_METHODS
                and exchange.sign_in is None
            ):
                reply = await front.call(exchange, front.ask(exchange, route, exchange.target))
                await front.relay(exchange, reply, reason)
            elif (hot := self._fresh_copy(exchange)) is not None:
                self.hits.append(hot.item.key)
                await respond(
                    exchange,
                    LookupResult.hit(
                        StoredResponse(hot.record, hot.body, hot.record.size), hot.record.expires
                    ),
                )
            else:
                await self._hand_over(exchange)

    def _fresh_copy(self, exchange: Exchange) -> HotEntry | None:
        """For a plain request that `answer` declined because the body must be written in pieces."""
        plain = exchange.head.plain and exchange.method == b"GET"
        hot = self._copy_for(exchange.head, exchange.target) if plain else None
        return hot if hot is not None and clock.now() < hot.item.fresh_until else None

    def _copy_for(self, head: Head, target: bytes) -> HotEntry | None:
        route = self._front.router.find(head.site, target)
        return self._hot.select(head.site + route.rewrite(target), head.selects) if route else None

    async def _hand_over(self, exchange: Exchange) -> None:
        head = exchange.head
        scheme, _, authority = head.site.partition(b"://")
        headers = b"Host: %b\r\nX-Forwarded-Proto: %b\r\n" % (authority, scheme)
        headers += b"%b: %d %b\r\n" % (HANDOFF_FIELD, self._number, exchange.peer) + head.headers.serialize()
        if head.forwarded_for:
            headers += b"X-Forwarded-For: %b\r\n" % head.forwarded_for
        request = OriginRequest(exchange.method, exchange.target, headers, has_host=True)
        reply = await passing.forward(exchange, request, self.owner.call)
        exchange.outcome = None
        if reply.status == 101:
            await passing.tunnel(exchange, reply, b"", self._front.settings.tunnel_timeout)
        else:
            await relay(exchange, reply, b"")

    def _rewritten(self, connection: ClientConnection, head: Head, target: bytes, began: float) -> bool:
        hot = self._copy_for(head, target)
        return hot is not None and self._quick.write(connection, head, target, hot, began)

    def _note_hits(self, items: list[Item]) -> None:
        self.hits.extend([item.key for item in items])


class Worker:
    def __init__(self, number: int, channel: Channel, first: Configure) -> None:
        clock.follow(first.clock_offset)
        self._channel = channel
        self._node = first.node
        self._stats = Stats()
        failures.count_in(self._stats.events)
        self._hot = HotTier(first.settings.hot_tier)
        self._serving = serving = Serving(
            PreparedSettings(first.settings, first.node, self._stats), self._stats
        )
        self._delegate = Delegate(number, first.owner_socket, serving.front, self._hot, serving.accounting)

    async def run(self, listening: socket.socket) -> None:
        tasks = Tasks()
        await self._serving.start(self._delegate, listening)
        runtime.settle()
        tasks.supervise("worker_reports", self._keep_reporting)
        stopping = asyncio.Event()
        obeying = tasks.spawn(self._obey(stopping, tasks))
        obeying.add_done_callback(lambda _: stopping.set())
        await stopping.wait()
        self._report()
        with contextlib.suppress(ConnectionError):
            await self._channel.drain()
        await tasks.close()

    async def _obey(self, stopping: asyncio.Event, tasks: Tasks) -> None:
        """Ends when the owner does: without it, a copy could not be purged. A failure ends the worker too."""
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                match await self._channel.receive():
                    case Keep(key, record, body, fresh_until):
                        self._hot.put(HotEntry(Item(key, record.size, fresh_until=fresh_until), record, body))
                    case Drop(key):
                        self._hot.drop(key)
                    case Barrier() as barrier:
                        self._report()
                        self._channel.send(barrier)
                    case Configure(settings=settings):
                        self._hot.capacity = settings.hot_tier
                        try:
                            await self._serving.switch(PreparedSettings(settings, self._node, self._stats))
                        except UserError as error:
                            log.error("a worker keeps its old settings: %s", error)
                    case Drain(timeout):
                        tasks.spawn(self._serving.close(timeout)).add_done_callback(lambda _: stopping.set())

    async def _keep_reporting(self) -> None:
        while True:
            self._report()
            self._delegate.owner.trim()
            await asyncio.sleep(_REPORT_SECONDS)

    def _report(self) -> None:
        hits, self._delegate.hits = self._delegate.hits, array("q")
        self._channel.send(Report(hits, self._stats.take(), len(self._serving.listener.connections)))


async def _main(control: int, number: int, listening: int) -> None:
    failures.report_callbacks()
    channel = await Channel.open(socket.socket(fileno=control))
    await Worker(number, channel, await channel.receive()).run(socket.socket(fileno=listening))


if __name__ == "__main__":
    runtime.prepare()
    uvloop.run(_main(*map(int, sys.argv[1:])))
