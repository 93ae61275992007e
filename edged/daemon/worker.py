"""A worker process: serves every kind of request, and asks the owner only about the index."""

import asyncio
import logging
import os
import pickle
import socket
import sys
from typing import Any

import uvloop

from edged import clock, failures
from edged.cache.policy.signals import use_client_key
from edged.cache.redis.link import RedisLink
from edged.cache.redis.topology import Topology
from edged.cache.shared_tables import SharedTables
from edged.cache.spool import SpoolSpace
from edged.daemon import huge_pages, runtime
from edged.daemon import worker_messages as messages
from edged.daemon.remote_owner import RemoteOwner
from edged.daemon.serving import PreparedSettings, Serving
from edged.daemon.worker_pool import WorkerSetup
from edged.errors import UserError
from edged.net.server_tls import Keyring
from edged.proxy import siblings
from edged.proxy.fetcher import Fetcher
from edged.proxy.lookup import Sources
from edged.settings import Settings
from edged.stats import Stats
from edged.tasks import Tasks

log = logging.getLogger("edged")

_REPORT_SECONDS = 0.05
_REPORTS_PER_ROUND = 10
_FLUSH_SECONDS = 10.0


class Worker:
    """Puts a worker's parts together, and obeys the owner. It ends when the owner does."""

    def __init__(self, channel: messages.WorkerChannel, setup: WorkerSetup) -> None:
        clock.follow(setup.clock_offset)
        use_client_key(setup.client_key)
        settings = setup.settings
        self._channel = channel
        self._setup = setup
        self._stats = stats = Stats()
        stats.observations.key = setup.observation_key
        failures.count_in(stats.events)
        # The owner counts outages.
        self._link = RedisLink(Topology(setup.redis_url), settings.redis_timeout, Stats())
        tables = SharedTables(setup.tables, False)
        self._owner = owner = RemoteOwner(channel, settings, setup.node, self._link, tables, stats)
        self._space = SpoolSpace(settings.data_path(), settings.disk_path(setup.node))
        self._space.configure(settings.largest_object(), settings.hot_tier, settings.disk_capacity)
        fetcher = Fetcher(owner, owner if settings.mesh else None, self._space, stats)
        self._siblings = siblings.Siblings(setup.socket_directory)
        sources = Sources(owner.store, owner, fetcher, self._siblings)
        self._serving = Serving(PreparedSettings(settings, setup.node, stats), sources, stats)
        self._serving.install(setup.keyring)
        self._tasks = Tasks()

    async def run(self) -> None:
        await self._link.start(required=False)
        relayed = socket.socket(socket.AF_UNIX)
        relayed.bind(path := siblings.socket_path(self._setup.socket_directory, os.getpid()))
        os.chmod(path, 0o600)
        runtime.settle()
        # From here on, the owner waits for this worker before it answers a purge.
        self._send_counters()
        await self._serving.start(self._setup.listeners, relayed)
        self._tasks.supervise("report", self._keep_reporting)
        self._tasks.supervise("huge-pages", huge_pages.keep_collapsing)
        await self._channel.closed
        await self._tasks.close()
        await self._link.close()

    def receive(self, message: Any) -> None:
        if self._owner.receive(message):
            return
        if isinstance(message, messages.Barrier):
            self._owner.report()
            if message.with_counters:
                self._send_counters()
            self._channel.send(message)
        elif isinstance(message, messages.Configure):
            self._configure(pickle.loads(message.settings))
        else:
            self._tasks.spawn(self._drain(message.timeout))

    def _configure(self, settings: Settings | Keyring) -> None:
        if isinstance(settings, Keyring):
            self._serving.install(settings)
            return
        hot = self._owner.store.hot
        hot.capacity, self._link.timeout = settings.hot_tier, settings.redis_timeout
        hot.make_room(0)
        self._space.configure(settings.largest_object(), settings.hot_tier, settings.disk_capacity)
        try:
            self._tasks.spawn(self._serving.switch(PreparedSettings(settings, self._setup.node, self._stats)))
        except UserError as error:
            log.error("a worker keeps its old settings: %s", error)

    async def _drain(self, timeout: float) -> None:
        await self._serving.close(timeout)
        await self._owner.store.writer.close(_FLUSH_SECONDS)
        self._owner.report()
        self._send_counters()
        self._channel.close()

    async def _keep_reporting(self) -> None:
        while True:
            for _ in range(_REPORTS_PER_ROUND):
                await asyncio.sleep(_REPORT_SECONDS)
                self._owner.report()
            self._send_counters()
            self._owner.retry_writes()
            self._siblings.trim()

    def _send_counters(self) -> None:
        hot, counts = self._owner.store.hot, pickle.dumps(self._stats.take())
        observed = self._stats.observations.take()
        down = [server for server, up in self._serving.prepared.upstreams.health().items() if not up]
        self._channel.send(
            messages.Counters(counts, self._serving.connections(), hot.used, len(hot), observed, down)
        )


async def _main(control: int) -> None:
    failures.report_callbacks()
    made: asyncio.Future[Worker] = asyncio.get_running_loop().create_future()

    def receive(message: Any) -> None:
        if made.done():
            made.result().receive(message)
        else:
            made.set_result(Worker(channel, pickle.loads(message.settings)))

    channel = messages.WorkerChannel(messages.TO_WORKER, receive)
    await asyncio.get_running_loop().create_unix_connection(
        lambda: channel, sock=socket.socket(fileno=control)
    )
    first: list[asyncio.Future[Any]] = [made, channel.closed]
    await asyncio.wait(first, return_when=asyncio.FIRST_COMPLETED)
    if made.done():
        await made.result().run()


if __name__ == "__main__":
    runtime.prepare()
    uvloop.run(_main(int(sys.argv[1])))
