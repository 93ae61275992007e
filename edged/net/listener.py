"""A listening socket: accepting, the limit on connections, their timeouts, and draining."""

import asyncio
import functools
import itertools
import logging
import ssl
import time
from socket import socket

from edged.http.exchange import Handler
from edged.net.accounting import Accounting
from edged.net.connection import ClientConnection, Clients
from edged.net.tls import Tls
from edged.settings import Settings
from edged.tasks import Pacer, Tasks

log = logging.getLogger("edged")

_CHECK_INTERVAL = 0.5
_COMPLAINT_INTERVAL = 60.0
_SEARCHED_FOR_IDLE, _LEAST_IDLE = 32, 1.0
# While draining, a busy client gets this long to send one more request and be told to close.
_DRAIN_GRACE = 0.25


class Listener(Clients):
    """Accepts clients, and looks after their connections."""

    def __init__(
        self, settings: Settings, handler: Handler, accounting: Accounting, relayed: bool = False
    ) -> None:
        Clients.__init__(self, settings, handler, accounting, relayed)
        self._complained_at = -_COMPLAINT_INTERVAL
        self._server: asyncio.AbstractServer | None = None
        self._tasks = Tasks()
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        if self.relayed:  # The worker that has the client enforces the limits, and adds a few headers.
            roomier = {
                "max_head_size": 2 * settings.max_head_size,
                "max_header_count": settings.max_header_count + 8,
            }
            unlimited = dict.fromkeys(("idle_timeout", "client_timeout", "max_connections"), 1 << 30)
            settings = settings.model_copy(update=roomier | unlimited)
        self.settings = settings
        for connection in self.connections:
            connection.reconfigure()

    async def start(self, listening: socket, tls: ssl.SSLContext | None = None) -> None:
        accept = functools.partial(self._accept, tls)
        self._server = await asyncio.get_running_loop().create_server(accept, sock=listening, backlog=4096)
        self._tasks.supervise("timeouts", self._watch)

    def _accept(self, tls: ssl.SSLContext | None) -> asyncio.Protocol:
        return ClientConnection(self) if tls is None else Tls(ClientConnection(self), tls)

    def admit(self, connection: ClientConnection) -> bool:
        """At `max_connections`, an idle one makes way. If none is found, the new one is refused."""
        if len(self.connections) >= self.settings.max_connections and not self._close_an_idle_one():
            self.accounting.stats.events["connections_refused"] += 1
            if time.monotonic() - self._complained_at >= _COMPLAINT_INTERVAL:
                self._complained_at = time.monotonic()
                log.warning("refusing clients: all %d of max_connections are in use", len(self.connections))
            return False
        return Clients.admit(self, connection)

    async def drain(self, timeout: float) -> None:
        """Stop accepting, let the requests under way finish, and reset whatever outlasts `timeout`."""
        self.draining = True
        if self._server is not None:
            self._server.close()
        deadline = time.monotonic() + timeout
        while self.connections and (now := time.monotonic()) < deadline:
            for connection in list(self.connections):
                connection.wind_down(now, _DRAIN_GRACE)
            await asyncio.sleep(0.02)
        for connection in list(self.connections):
            connection.reset()
        await self._tasks.close()

    def _close_an_idle_one(self) -> bool:
        for oldest in list(itertools.islice(self.connections, _SEARCHED_FOR_IDLE)):
            # To the back, so that the next search looks at others.
            self.connections[oldest] = self.connections.pop(oldest)
            if not oldest.transport.get_write_buffer_size() and oldest.close_if_idle(
                time.monotonic(), _LEAST_IDLE
            ):
                return True
        return False

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_INTERVAL)
            pacer = Pacer()
            for connection in list(self.connections):
                if connection in self.connections:
                    connection.check(time.monotonic())
                if pacer.due():
                    await pacer.rest()
