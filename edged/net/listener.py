"""A listening socket, and what its connections share."""

import asyncio
import ipaddress
import itertools
import logging
import ssl
import time
from collections.abc import Sequence
from socket import socket
from typing import Protocol

from edged.net.accounting import Accounting
from edged.net.connection import ClientConnection
from edged.net.exchange import Exchange
from edged.net.request import LONGEST_KEPT, BadRequest, Context, Head
from edged.net.tls import Tls
from edged.settings import Settings
from edged.tasks import Pacer, Tasks

log = logging.getLogger("edged")

_MOST_HEADS = 1024
_CHECK_INTERVAL = 0.5
_COMPLAINT_INTERVAL = 60.0
_SEARCHED_FOR_IDLE, _LEAST_IDLE = 32, 1.0
# While draining, a busy client gets this long to send one more request and be told to close.
_DRAIN_GRACE = 0.25


class Handler(Protocol):
    def answer(self, connection: ClientConnection, head: Head, target: bytes, now: float) -> bool:
        """Serve a plain GET without a task, if possible. `now` is `time.monotonic()`."""

    async def handle(self, exchange: Exchange) -> None: ...


class Listener:
    def __init__(self, settings: Settings, handler: Handler, accounting: Accounting) -> None:
        self.handler = handler
        self.answer = handler.answer
        self.accounting = accounting
        self.connections: dict[ClientConnection, None] = {}
        self._complained_at = -_COMPLAINT_INTERVAL
        self.draining = False
        self._servers: list[asyncio.AbstractServer] = []
        self._tasks = Tasks()
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.settings = settings
        self.max_head_size = settings.max_head_size
        self._max_header_count = settings.max_header_count
        scheme, own = b"https" if settings.tls_cert else b"http", str(settings.listen).encode()
        self._contexts = [Context(True, scheme, trusted, None, own) for trusted in (False, True)]
        self.heads: tuple[dict[bytes, Head], dict[bytes, Head]] = ({}, {})
        """Parsed field blocks of HTTP/1.1 requests: from anyone, and from trusted proxies."""
        for connection in self.connections:
            connection.reconfigure()

    async def start(self, sockets: Sequence[socket], tls: ssl.SSLContext | None = None) -> None:
        loop = asyncio.get_running_loop()

        def accept() -> asyncio.Protocol:
            return ClientConnection(self) if tls is None else Tls(ClientConnection(self), tls)

        for listening in sockets:
            self._servers.append(await loop.create_server(accept, sock=listening, backlog=4096))
        self._tasks.supervise("timeouts", self._watch)

    def trusts(self, peer: bytes) -> bool:
        networks = self.settings.trusted_proxies
        if not networks or peer == b"-":
            return False
        address = ipaddress.ip_address(peer.decode())
        return any(address in network for network in networks)

    def head(self, block: bytes, trusted: bool) -> Head:
        """The head of an HTTP/1.1 request whose target is a path. Raises `BadRequest`."""
        heads = self.heads[trusted]
        head = heads.get(block)
        if head is None:
            head = self._parse(block, self._contexts[trusted])
            if len(block) <= LONGEST_KEPT:
                if len(heads) >= _MOST_HEADS:
                    heads.clear()
                heads[block] = head
        return head

    def unusual_head(self, block: bytes, trusted: bool, modern: bool, authority: bytes | None) -> Head:
        return self._parse(block, self._contexts[trusted]._replace(modern=modern, authority=authority))

    def _parse(self, block: bytes, context: Context) -> Head:
        if block.count(b"\n") - 1 > self._max_header_count:
            raise BadRequest(431, f"the request has more than {self._max_header_count} header fields")
        return Head(block, context)

    def admit(self, connection: ClientConnection) -> bool:
        """At `max_connections`, an idle one makes way. If none is found, the new one is refused."""
        if len(self.connections) >= self.settings.max_connections and not self._close_an_idle_one():
            self.accounting.stats.events["connections_refused"] += 1
            if time.monotonic() - self._complained_at >= _COMPLAINT_INTERVAL:
                self._complained_at = time.monotonic()
                log.warning("refusing clients: all %d of max_connections are in use", len(self.connections))
            return False
        self.connections[connection] = None
        return True

    def _close_an_idle_one(self) -> bool:
        for oldest in list(itertools.islice(self.connections, _SEARCHED_FOR_IDLE)):
            # To the back, so that the next search looks at others.
            self.connections[oldest] = self.connections.pop(oldest)
            if not oldest.transport.get_write_buffer_size() and oldest.close_if_idle(
                time.monotonic(), _LEAST_IDLE
            ):
                return True
        return False

    def forget(self, connection: ClientConnection) -> None:
        self.connections.pop(connection, None)

    async def drain(self, timeout: float) -> None:
        """Stop accepting, let the requests under way finish, and reset whatever outlasts `timeout`."""
        self.draining = True
        for server in self._servers:
            server.close()
        deadline = time.monotonic() + timeout
        while self.connections and (now := time.monotonic()) < deadline:
            for connection in list(self.connections):
                connection.wind_down(now, _DRAIN_GRACE)
            await asyncio.sleep(0.02)
        for connection in list(self.connections):
            connection.reset()
        await self._tasks.close()

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_INTERVAL)
            pacer = Pacer()
            for connection in list(self.connections):
                if connection in self.connections:
                    connection.check(time.monotonic())
                if pacer.due():
                    await pacer.rest()
