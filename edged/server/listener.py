"""A listening socket, and what its connections share."""

import asyncio
import ipaddress
import ssl
import time
from collections.abc import Sequence
from socket import socket
from typing import Any, Protocol

from edged.config import Settings
from edged.server.connection import Connection
from edged.server.exchange import Exchange
from edged.server.ledger import Ledger
from edged.server.request import LONGEST_KEPT, Context, Head, Refused
from edged.tasks import Pacer, Tasks

_MOST_HEADS = 1024
_CHECK_INTERVAL = 0.5
# While draining, a busy client gets this long to send one more request and be told to close.
_DRAIN_GRACE = 0.25


class Handler(Protocol):
    def answer(self, connection: Connection, head: Head, target: bytes, now: float) -> bool:
        """Serve a plain GET without a task, if possible. `now` is `time.monotonic()`."""

    async def handle(self, exchange: Exchange) -> None: ...


class Listener:
    def __init__(self, settings: Settings, handler: Handler, ledger: Ledger) -> None:
        self.handler = handler
        self.answer = handler.answer
        self.ledger = ledger
        self.connections: set[Connection] = set()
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
        # The loop's own limit on a TLS shutdown would cut off a slow reader. `Connection.check` bounds it.
        limits: dict[str, Any] = {
            "ssl_handshake_timeout": self.settings.head_timeout,
            "ssl_shutdown_timeout": 86400,
        }
        for listening in sockets:
            server = await loop.create_server(
                lambda: Connection(self), sock=listening, backlog=4096, ssl=tls, **(limits if tls else {})
            )
            self._servers.append(server)
        self._tasks.spawn(self._watch())

    def trusts(self, peer: bytes) -> bool:
        networks = self.settings.trusted_proxies
        if not networks or peer == b"-":
            return False
        address = ipaddress.ip_address(peer.decode())
        return any(address in network for network in networks)

    def head(self, block: bytes, trusted: bool) -> Head:
        """The head of an HTTP/1.1 request whose target is a path. Raises `Refused`."""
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
            raise Refused(431, f"the request has more than {self._max_header_count} header fields")
        return Head(block, context)

    def forget(self, connection: Connection) -> None:
        self.connections.discard(connection)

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
