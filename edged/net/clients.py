"""What clients' connections have in common, whichever protocol they are speaking.

A connection begins as `ProxyHeaderConnection` or `Http1Connection`, and may hand its transport over to the
next kind: from the first to the second, and from the second to `Http2Connection`.
"""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import ipaddress
import logging
import socket
import struct
import termios
from array import array
from time import monotonic
from typing import Any

from edged import clock, failures
from edged.fibers import before_next_batch
from edged.http.exchange import Exchange, Handler
from edged.net.accounting import Accounting
from edged.net.request_parser import RequestParser, Sites
from edged.net.server_tls import ServerTls
from edged.net.stream import Stream
from edged.settings import Settings
from edged_compiled import Int

log = logging.getLogger("edged")

# After the last response, input is discarded until it pauses this long, or for the longer time in all.
_LINGER_SECONDS, _LONGEST_LINGER = 2.0, 30.0
_UNIX_PEER: bytes = b"127.0.0.1"


class Clients:
    """What all of a process's client connections share."""

    def __init__(self, settings: Settings, accounting: Accounting, relayed: bool) -> None:
        """If `relayed`, the clients are this node's other workers."""
        self.accounting = accounting
        self.relayed = relayed
        self.draining = False
        self.tls = ServerTls()
        self.connections: dict[ClientConnection, None] = {}
        self.busy_streams: Int = 0
        """HTTP/2 requests that are waiting for something, on all connections."""
        self._readable: list[ClientConnection] = []
        self._read_at = 0.0
        self._warnings = failures.Throttle()
        self.adopt(settings)

    def adopt(self, settings: Settings) -> None:
        self.settings = settings
        # Every new connection reads these.
        self.max_connections: Int = settings.max_connections
        self.max_head_size: Int = settings.max_head_size
        self.max_header_count: Int = settings.max_header_count
        self.purge_from = settings.purge_from
        self._trusted = settings.trusted_proxies

    def admit(self, connection: ClientConnection) -> bool:
        self.connections[connection] = None
        return True

    def http2_connection(self, listener: Listener) -> ClientConnection | None:
        """None if HTTP/2 is off."""
        return None

    def serve_soon(self, connection: ClientConnection) -> None:
        """Once every socket that is ready has been read."""
        if not self._readable:
            self._read_at = monotonic()
            before_next_batch(self._serve_readable)
        self._readable.append(connection)

    def _serve_readable(self) -> None:
        readable: list[ClientConnection] = self._readable
        self._readable = []
        connection: ClientConnection
        for connection in readable:
            try:
                connection.serve(self._read_at)
            except Exception as error:
                failures.report("background", error, "that connection is reset")
                connection.reset()

    def trusts(self, peer: bytes) -> bool:
        if self.relayed or not self._trusted or peer == b"-":
            return self.relayed
        address = ipaddress.ip_address(peer.decode())
        return len([network for network in self._trusted if address in network]) > 0

    def complain(self, counter: object, message: str) -> None:
        """Count what was refused, and log it at most once a minute."""
        self.accounting.stats.events[counter] += 1
        self._warnings.warn(counter, "%s", message)


class Listener:
    """One listening socket, as its connections see it."""

    def __init__(self, clients: Clients, handler: Handler, sites: Sites, tls: bool) -> None:
        self.clients = clients
        self.handler = handler
        self.sites = sites
        self.tls = tls


class ClientConnection(Stream):
    """A client's connection: who it is, and how it ends."""

    def __init__(self, listener: Listener) -> None:
        Stream.__init__(self)
        self.listener = listener
        self.clients: Clients = listener.clients
        self.sites: Sites = listener.sites
        self.peer = b""
        self.closing = False
        """The last response is written, and input is discarded so that it cannot cause a reset."""
        self.since: float = monotonic()
        """When the present wait began."""
        self.discarded_at = 0.0
        self._unsent: Int = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport
        if self.peer:
            self.clients.connections[self] = None
        else:
            name = transport.get_extra_info("peername")
            self.peer = name[0].removeprefix("::ffff:").encode() if isinstance(name, tuple) else _UNIX_PEER
            if not self.clients.admit(self):
                self.reset()
        self.reconfigure()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closing = True
        self.clients.connections.pop(self, None)
        Stream.connection_lost(self, exc)

    def hand_over(self, successor: ClientConnection, protocol: Any) -> None:
        """`protocol` is the successor, or a layer beneath it. It gets what is left in the buffer."""
        self.closing = True
        self.clients.connections.pop(self, None)
        successor.peer, successor.sites, successor.tls = self.peer, self.sites, self.tls
        rest: bytes = self.take(len(self.buffer))
        self.transport.set_protocol(protocol)
        protocol.connection_made(self.transport)
        if rest:
            protocol.data_received(rest)
        if self.ended and not protocol.eof_received():
            self.transport.close()

    def new_parser(self) -> RequestParser:
        clients: Clients = self.clients
        parser: RequestParser = RequestParser(self.sites, self.peer, clients.trusts(self.peer))
        parser.max_head_size, parser.max_header_count = clients.max_head_size, clients.max_header_count
        parser.purge_from = clients.purge_from
        return parser

    def reconfigure(self) -> None:
        """The settings may have changed."""

    def serve(self, now: float) -> None:
        """Follows `Clients.serve_soon`."""

    def check_waits(self, now: float) -> None:
        """Enforce the protocol's own timeouts."""

    def close_if_idle(self, now: float, grace: float) -> bool:
        return False

    def wind_down(self, now: float, grace: float) -> None:
        """Close after the responses under way, or once idle for `grace`."""
        self.close_if_idle(now, grace)

    def check(self, now: float) -> None:
        """Enforce the timeouts. Called a few times a second."""
        writing = self.closing or self.congested or self.transport.get_write_buffer_size()
        if writing and (unsent := self._unacknowledged()):
            if unsent != self._unsent:
                self._unsent, self.since = unsent, now
            elif now - max(self.since, self.sent_at) > self.clients.settings.client_timeout:
                self.reset()
            return
        self._unsent, quiet = 0, now - self.since
        if not self.closing:
            self.check_waits(now)
        elif min(quiet, now - self.discarded_at) > _LINGER_SECONDS or quiet > _LONGEST_LINGER:
            self.transport.abort()

    def linger(self) -> None:
        """Send the end, and wait for the client's."""
        self.closing, self.since = True, monotonic()
        self.take(len(self.buffer))
        if self.ended:
            self.close()
        else:
            self.send_eof()

    def reset(self) -> None:
        """End with a TCP reset, which no client mistakes for the end of a body."""
        raw = self.transport.get_extra_info("socket")
        if raw is not None:
            with contextlib.suppress(OSError):
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.closing = True
        self.flush()
        self.transport.abort()

    def report_failure(self, exchange: Exchange, error: Exception) -> None:
        if not isinstance(error, ConnectionError):
            log.error("a request failed", exc_info=error)
            if not exchange.status:
                with contextlib.suppress(ConnectionError):
                    exchange.fail(500, "edged failed; its log has the cause", "", clock.wall())

    def _unacknowledged(self) -> int:
        """Includes the kernel's share, which alone shrinks for a long time under a slow reader."""
        in_kernel = array("i", [0])
        raw = self.transport.get_extra_info("socket")
        with contextlib.suppress(OSError, ValueError):
            if raw is not None:
                fcntl.ioctl(raw.fileno(), termios.TIOCOUTQ, in_kernel)
        return int(self.transport.get_write_buffer_size() + in_kernel[0])
