"""A process's listening sockets: accepting, the limit on connections, their timeouts, and draining."""

import asyncio
import errno
import functools
import itertools
import socket
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from edged.http.exchange import Handler
from edged.listener_settings import ListenerSettings
from edged.net.accounting import Accounting
from edged.net.clients import ClientConnection, Clients, Listener
from edged.net.connection import Http1Connection
from edged.net.proxy_protocol import ProxyHeaderConnection
from edged.net.request_parser import Sites
from edged.net.server_tls import Keyring
from edged.net.sockets import BACKLOG
from edged.net.tls import with_tls
from edged.net.transport import Poller
from edged.setting_types import Address
from edged.settings import Settings
from edged.tasks import Pacer, Tasks

HAS_HTTP2 = find_spec("ngh2") is not None
"""pip installs it only where it has wheels."""

_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_CHECK_INTERVAL = 0.5
_SEARCHED_FOR_IDLE, _LEAST_IDLE = 32, 1.0
# While draining, a busy client gets this long to send one more request and be told to close.
_DRAIN_GRACE = 0.25


def _accept_tls(listener: Listener) -> asyncio.Protocol:
    return with_tls(Http1Connection(listener))


def _http2() -> Callable[[Listener], ClientConnection]:
    from edged.net.http2.connection import Http2Connection

    return Http2Connection


class Listeners(Clients):
    """Accepts clients on any number of sockets, and looks after their connections."""

    def __init__(self, settings: Settings, accounting: Accounting, relayed: bool = False) -> None:
        Clients.__init__(self, settings, accounting, relayed)
        self._sockets: list[socket.socket] = []
        self._poller: Poller | None = None
        self._tasks = Tasks()
        self._http2: Callable[[Listener], ClientConnection] | None = None
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        if self.relayed:  # The worker that has the client enforces the limits, and adds a few headers.
            roomier = {
                "max_head_size": 2 * settings.max_head_size,
                "max_header_count": settings.max_header_count + 8,
            }
            unlimited = dict.fromkeys(("idle_timeout", "client_timeout", "max_connections"), 1 << 30)
            settings = settings.model_copy(update=roomier | unlimited)
        self.adopt(settings)
        # In one turn. Several workers take fewer, so that a burst of clients is spread among them.
        self._most_accepted = 64 if settings.workers == 1 else 8
        self._http2 = _http2() if settings.http2 and HAS_HTTP2 else None
        for connection in self.connections:
            connection.reconfigure()

    def install(self, keyring: Keyring) -> None:
        """Also due after `configure`."""
        self.tls.install(keyring, ["http/1.1"] if self._http2 is None else ["h2", "http/1.1"])

    def start(self, listening: socket.socket, settings: ListenerSettings, handler: Handler) -> None:
        own_host = settings.address.encoded if isinstance(settings.address, Address) else b"localhost"
        listener = Listener(
            self, handler, Sites(b"https" if settings.tls else b"http", own_host), settings.tls
        )
        accept: Callable[[], asyncio.Protocol]
        if settings.proxy_protocol:
            accept = functools.partial(ProxyHeaderConnection, listener, Sites(b"https", own_host))
        else:
            accept = functools.partial(_accept_tls if settings.tls else Http1Connection, listener)
        if self._poller is None:
            self._poller = Poller()
            self._tasks.supervise("timeouts", self._watch)
        listening.setblocking(False)
        listening.listen(BACKLOG)
        if listening.family != socket.AF_UNIX:  # Its connections inherit this.
            listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sockets.append(listening)
        self._resume_accepting(listening, accept)

    def _resume_accepting(self, listening: socket.socket, accept: Callable[[], asyncio.Protocol]) -> None:
        if not self.draining:
            asyncio.get_running_loop().add_reader(listening.fileno(), self._accept, listening, accept)

    def _accept(self, listening: Any, accept: Callable[[], asyncio.Protocol]) -> None:
        assert self._poller is not None
        for _ in range(self._most_accepted):
            try:
                # `accept` would wrap each descriptor in a socket, which takes longer than a hit.
                descriptor, peer = listening._accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    self.complain("connections_refused", f"clients must wait: {error.strerror}")
                    asyncio.get_running_loop().remove_reader(listening.fileno())
                    asyncio.get_running_loop().call_later(0.1, self._resume_accepting, listening, accept)
                return
            self._poller.adopt(descriptor, peer, accept())

    def admit(self, connection: ClientConnection) -> bool:
        """At `max_connections`, an idle one makes way. If none is found, the new one is refused."""
        if len(self.connections) >= self.max_connections and not self._close_an_idle_one():
            message = f"refusing clients: all {len(self.connections)} of max_connections are in use"
            self.complain("connections_refused", message)
            return False
        return Clients.admit(self, connection)

    def http2_connection(self, listener: Listener) -> ClientConnection | None:
        return None if self._http2 is None else self._http2(listener)

    async def drain(self, timeout: float) -> None:
        """Stop accepting, let the requests under way finish, and reset whatever outlasts `timeout`."""
        self.draining = True
        for listening in self._sockets:
            asyncio.get_running_loop().remove_reader(listening.fileno())
            listening.close()
        deadline = time.monotonic() + timeout
        while self.connections and (now := time.monotonic()) < deadline:
            for connection in list(self.connections):
                connection.wind_down(now, _DRAIN_GRACE)
            await asyncio.sleep(0.02)
        for connection in list(self.connections):
            connection.reset()
        if self._poller is not None:
            self._poller.close()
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
