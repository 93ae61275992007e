"""One client connection in HTTP/1.

    READING --> BUSY --> READING ...      a request that is answered at once never leaves READING
       |          |
       '----------'----> CLOSING

Invariants:

- `exchange` is set exactly while BUSY. Later bytes are then only buffered, so responses leave in the order of
  their requests.
- No request is taken while the client has not read enough of the responses before it.
- In CLOSING the last response is written, and input is discarded so that it cannot cause a reset.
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
from collections.abc import Coroutine
from time import monotonic
from typing import Any, Final

from edged import clock, failures
from edged.compiled import Int
from edged.fibers import Fiber, before_next_batch
from edged.http.credentials import signs_connection_in
from edged.http.exchange import Handler
from edged.http.headers import Headers, mask
from edged.http.messages import Request
from edged.net.accounting import Accounting
from edged.net.bodies import BodyReader
from edged.net.http1_exchange import Http1Exchange
from edged.net.origin import SignIn
from edged.net.request_parser import BadRequest, RequestParser
from edged.net.stream import Stream
from edged.settings import Settings

log = logging.getLogger("edged")

RELAYED_FOR = b"x-forwarded-worker"
"""The client's address, on a request from another worker. No X-Forwarded header goes further."""

_READING: Final = 0
_BUSY: Final = 1
_CLOSING: Final = 2
_HAS_BODY: Int = mask([b"content-length", b"transfer-encoding"])
_AUTHORIZATION: Int = mask([b"authorization"])
# After the last response, input is discarded until it pauses this long, or for the longer time in all.
_LINGER_SECONDS, _LONGEST_LINGER = 2.0, 30.0
# A client that shuts its side during an event stream is taken to have left.
_HALF_CLOSED_SECONDS = 5.0


class Clients:
    """What the connections of one listener share."""

    def __init__(self, settings: Settings, handler: Handler, accounting: Accounting, relayed: bool) -> None:
        """If `relayed`, the clients are this node's other workers."""
        self.settings = settings
        self.handler = handler
        self.accounting = accounting
        self.relayed = relayed
        self.draining = False
        self.connections: dict[ClientConnection, None] = {}
        self._readable: list[ClientConnection] = []
        self._read_at = 0.0

    def admit(self, connection: ClientConnection) -> bool:
        self.connections[connection] = None
        return True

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
        networks = self.settings.trusted_proxies
        if self.relayed or not networks or peer == b"-":
            return self.relayed
        address = ipaddress.ip_address(peer.decode())
        return any(address in network for network in networks)


class ClientConnection(Stream):
    """Reads requests, gives each to the handler, and enforces the timeouts."""

    def __init__(self, clients: Clients) -> None:
        Stream.__init__(self)
        self.exchange: Http1Exchange | None = None
        self._clients = clients
        self._state: Int = _READING
        self._since: float = monotonic()
        self._discarded_at = 0.0
        self._unsent: Int = 0
        self._left = False
        self._new_head = False
        self._peer = b"-"
        self._parser: RequestParser | None = None
        self._fiber: Fiber | None = None
        self._sign_in: SignIn | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport
        name = transport.get_extra_info("peername")
        if isinstance(name, tuple):
            self._peer = name[0].removeprefix("::ffff:").encode()
        self.reconfigure()
        if not self._clients.admit(self):
            self._state = _CLOSING
            self.reset()

    def reconfigure(self) -> None:
        clients: Clients = self._clients
        settings = clients.settings
        scheme = b"https" if settings.tls_cert else b"http"
        self._parser = RequestParser(scheme, settings.listen.encoded, self._peer, clients.trusts(self._peer))
        self._parser.max_head_size = settings.max_head_size
        self._parser.max_header_count = settings.max_header_count

    def connection_lost(self, exc: Exception | None) -> None:
        self._state = _CLOSING
        self._clients.connections.pop(self, None)
        if self._sign_in is not None:
            self._sign_in.close()
        if self._fiber is not None and self.exchange is not None and not self.exchange.shielded:
            self._fiber.cancel()
        Stream.connection_lost(self, exc)

    def data_received(self, data: bytes) -> None:
        if self._state == _CLOSING:
            self._discarded_at = monotonic()
        elif self._state == _BUSY:
            Stream.data_received(self, data)
        else:
            self._new_head |= not self.buffer
            self._hold(data)
            self._clients.serve_soon(self)

    def serve(self, now: float) -> None:
        if self._new_head:
            self._new_head, self._since = False, now
        self._advance(now)

    def eof_received(self) -> bool:
        self._left = self.exchange is not None and self.exchange.endless
        Stream.eof_received(self)
        if self._state == _CLOSING:
            return False
        self._since = monotonic()
        self._advance(self._since)
        return True

    def resume_writing(self) -> None:
        Stream.resume_writing(self)
        self._since = self.sent_at
        if self._state == _READING:
            asyncio.get_running_loop().call_soon(self._advance, self._since)

    def check(self, now: float) -> None:
        """Enforce the timeouts. Called a few times a second."""
        settings = self._clients.settings
        writing = self._state == _CLOSING or self.congested or self.transport.get_write_buffer_size()
        if writing and (unsent := self._unacknowledged()):
            if unsent != self._unsent:
                self._unsent, self._since = unsent, now
            elif now - max(self._since, self.sent_at) > settings.client_timeout:
                self.reset()
            return
        self._unsent, quiet = 0, now - self._since
        if self._state == _CLOSING:
            if min(quiet, now - self._discarded_at) > _LINGER_SECONDS or quiet > _LONGEST_LINGER:
                self.transport.abort()
        elif self._state == _BUSY:
            if self._left and min(quiet, now - self.sent_at) > _HALF_CLOSED_SECONDS:
                self.reset()
        elif self.buffer:
            if quiet > settings.head_timeout:
                self._refuse(
                    BadRequest(408, f"the request's head took more than {settings.head_timeout:g} s")
                )
        elif quiet > (
            settings.head_timeout if self.tls and not self.transport.ready else settings.idle_timeout
        ):
            self.close_if_idle(now, 0)

    def close_if_idle(self, now: float, grace: float) -> bool:
        idle: bool = self._state == _READING and not self.buffer and now - self._since >= grace
        if idle:
            self._state = _CLOSING
            self.close()
        return idle

    def wind_down(self, now: float, grace: float) -> None:
        """Close after the response under way, or once idle for `grace`."""
        if self.exchange is None:
            self.close_if_idle(now, grace)
        elif not self.exchange.status:
            self.exchange.keep_alive = False

    def reset(self) -> None:
        """End with a TCP reset, which no client mistakes for the end of a body."""
        raw = self.transport.get_extra_info("socket")
        if raw is not None:
            with contextlib.suppress(OSError):
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._state = _CLOSING
        self.flush()
        self.transport.abort()

    def _unacknowledged(self) -> int:
        """Includes the kernel's share, which alone shrinks for a long time under a slow reader."""
        in_kernel = array("i", [0])
        raw = self.transport.get_extra_info("socket")
        with contextlib.suppress(OSError, ValueError):
            if raw is not None:
                fcntl.ioctl(raw.fileno(), termios.TIOCOUTQ, in_kernel)
        return int(self.transport.get_write_buffer_size() + in_kernel[0])

    def _advance(self, now: float) -> None:
        """Take the buffered requests, until one needs time."""
        while self._state == _READING and not self.congested:
            if self.buffer and self.buffer[0] == 13:  # RFC 9112 §2.2
                self.take(len(self.buffer) - len(_after_empty_lines(self.buffer)))
            assert self._parser is not None
            try:
                request: Request | None = self._parser.parse(self.buffer) if self.buffer else None
            except BadRequest as refusal:
                self._refuse(refusal)
                return
            if request is None:
                if self.ended:
                    self._close()
                return
            self.take(self._parser.used)
            self._since = now
            self._begin(request, self._parser.keep_alive, now)

    def _begin(self, request: Request, keep_alive: bool, now: float) -> None:
        clients: Clients = self._clients
        body: BodyReader | None = None
        if request.headers.present & _HAS_BODY:
            body = BodyReader(self, request.framing, clients.settings.client_timeout, True)
        exchange: Http1Exchange = Http1Exchange(request, body, now, self)
        exchange.keep_alive = keep_alive and not clients.draining
        if (
            request.headers.present & _AUTHORIZATION
            and self._sign_in is None
            and signs_connection_in(request.headers)
        ):
            self._sign_in = SignIn()
        exchange.sign_in = self._sign_in
        if clients.relayed:
            exchange.relayed, request.peer = True, request.headers.get(RELAYED_FOR) or b"-"
        work: Coroutine[Any, Any, None] | None = None
        try:
            work = clients.handler.handle(exchange)
        except Exception as error:
            self._failed(exchange, error)
        if work is None:
            self._end(exchange)
        else:
            self._state, self.exchange = _BUSY, exchange
            self._fiber = Fiber(self._run(exchange, work))
            self._fiber.start()

    async def _run(self, exchange: Http1Exchange, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except Exception as error:
            self._failed(exchange, error)
        finally:
            self._fiber = self.exchange = None
            self._since = monotonic()
            if self._state == _BUSY:
                self._state = _READING
            self._end(exchange)
        self._advance(self._since)

    def _failed(self, exchange: Http1Exchange, error: Exception) -> None:
        if not isinstance(error, ConnectionError):
            log.error("a request failed", exc_info=error)
            if not exchange.status and not self.transport.is_closing():
                exchange.keep_alive = False
                exchange.fail(500, "edged failed; its log has the cause", "", clock.wall())

    def _end(self, exchange: Http1Exchange) -> None:
        self._clients.accounting.record(exchange)
        if not exchange.finished and not exchange.delimited:
            self.reset()
        elif not (exchange.finished and exchange.keep_alive):
            self._close()
        exchange.finished = True

    def _refuse(self, refusal: BadRequest) -> None:
        request: Request = Request(b"-", b"-", Headers())
        request.peer = self._peer
        exchange: Http1Exchange = Http1Exchange(request, None, monotonic(), self)
        with contextlib.suppress(ConnectionError):
            exchange.fail(refusal.status, str(refusal), "detail=rejected", clock.wall())
        self._end(exchange)

    def _close(self) -> None:
        self._state, self._since = _CLOSING, monotonic()
        self.take(len(self.buffer))
        if self.ended:
            self.close()
        else:
            self.send_eof()


def _after_empty_lines(data: bytes) -> bytes:
    start: Int = 0
    while data.startswith(b"\r\n", start):
        start += 2
    return data[start:]
