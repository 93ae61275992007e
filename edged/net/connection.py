"""One client connection in HTTP/1.

    reading --> busy --> reading ...      a request that is answered at once never leaves reading
       |          |
       '----------'----> closing

Invariants:

- It is busy exactly while `exchange` is set. Later bytes are then only buffered, so responses leave in the
  order of their requests.
- No request is taken while the client has not read enough of the responses before it.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Coroutine
from time import monotonic
from typing import Any

from edged import clock
from edged.fibers import Fiber
from edged.http.credentials import signs_connection_in
from edged.http.headers import Headers, mask
from edged.http.messages import Request
from edged.net.bodies import BodyReader
from edged.net.clients import ClientConnection, Clients, Listener
from edged.net.http1_exchange import Http1Exchange
from edged.net.origin import SignIn
from edged.net.request_parser import BadRequest, RequestParser
from edged.net.stream import Stream
from edged_compiled import Int

RELAYED_FOR = b"x-forwarded-worker"
"""The client's address, on a request from another worker. No X-Forwarded header goes further."""

_HAS_BODY: Int = mask([b"content-length", b"transfer-encoding"])
_AUTHORIZATION: Int = mask([b"authorization"])
_HTTP2_PREFACE: bytes = b"PRI * HTTP/2.0\r\n\r\n"
# A client that shuts its side during an event stream is taken to have left.
_HALF_CLOSED_SECONDS = 5.0


class Http1Connection(ClientConnection):
    """Reads requests, gives each to the handler, and enforces the timeouts."""

    def __init__(self, listener: Listener) -> None:
        ClientConnection.__init__(self, listener)
        self.exchange: Http1Exchange | None = None
        self._left = False
        self._new_head = False
        self._used = False
        self._said_close = False
        """The client has promised to send no more, and has not."""
        self._parser: RequestParser | None = None
        self._fiber: Fiber | None = None
        self._sign_in: SignIn | None = None

    def reconfigure(self) -> None:
        self._parser = self.new_parser()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._sign_in is not None:
            self._sign_in.close()
        if self._fiber is not None and self.exchange is not None and not self.exchange.shielded:
            self._fiber.cancel()
        ClientConnection.connection_lost(self, exc)

    def data_received(self, data: bytes) -> None:
        if self.closing:
            self.discarded_at = monotonic()
        elif self.exchange is not None:
            Stream.data_received(self, data)
        else:
            self._new_head |= not self.buffer
            self._hold(data)
            self.clients.serve_soon(self)

    def serve(self, now: float) -> None:
        if self._new_head:
            self._new_head, self.since = False, now
        self._advance(now)

    def eof_received(self) -> bool:
        self._left = self.exchange is not None and self.exchange.endless
        Stream.eof_received(self)
        if self.closing:
            return False
        self.since = monotonic()
        self._advance(self.since)
        return True

    def resume_writing(self) -> None:
        Stream.resume_writing(self)
        self.since = self.sent_at
        if self.exchange is None and not self.closing:
            asyncio.get_running_loop().call_soon(self._advance, self.since)

    def check_waits(self, now: float) -> None:
        settings, quiet = self.clients.settings, now - self.since
        if self.exchange is not None:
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
        idle: bool = self.exchange is None and not (self.closing or self.buffer) and now - self.since >= grace
        if idle:
            self.closing = True
            self.close()
        return idle

    def wind_down(self, now: float, grace: float) -> None:
        if self.exchange is None:
            self.close_if_idle(now, grace)
        elif not self.exchange.status:
            self.exchange.keep_alive = False

    def _advance(self, now: float) -> None:
        """Take the buffered requests, until one needs time."""
        while self.exchange is None and not (self.closing or self.congested):
            if self.buffer and self.buffer[0] == 13:  # RFC 9112 §2.2
                self.take(len(self.buffer) - len(_after_empty_lines(self.buffer)))
            assert self._parser is not None
            try:
                request: Request | None = self._parser.parse(self.buffer) if self.buffer else None
            except BadRequest as refusal:
                if not self._turns_to_http2():
                    self._refuse(refusal)
                return
            if request is None:
                if self.ended:
                    self.linger()
                return
            self.take(self._parser.used)
            self.since, self._used = now, True
            self._begin(request, self._parser.keep_alive, now)

    def _turns_to_http2(self) -> bool:
        """With ALPN or without, HTTP/2 begins with its preface (RFC 9113 §3.4)."""
        if self._used or not self.buffer.startswith(_HTTP2_PREFACE):
            return False
        successor: ClientConnection | None = self.clients.http2_connection(self.listener)
        if successor is not None:
            self.hand_over(successor, successor)
        return successor is not None

    def _begin(self, request: Request, keep_alive: bool, now: float) -> None:
        clients: Clients = self.clients
        body: BodyReader | None = None
        if request.headers.present & _HAS_BODY:
            body = BodyReader(self, request.framing, clients.settings.client_timeout, True)
        exchange: Http1Exchange = Http1Exchange(request, body, now, self)
        exchange.keep_alive = keep_alive and not clients.draining
        self._said_close = not keep_alive and body is None and request.upgrade is None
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
            work = self.listener.handler.handle(exchange)
        except Exception as error:
            self._failed(exchange, error)
        if work is None:
            self._end(exchange)
        else:
            self.exchange = exchange
            self.reads_after_reset |= exchange.shielded
            self._fiber = Fiber(self._run(exchange, work))
            self._fiber.start()

    async def _run(self, exchange: Http1Exchange, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except Exception as error:
            self._failed(exchange, error)
            if exchange.shielded:
                await self._finish_purges()
        finally:
            self._fiber = self.exchange = None
            self.since = monotonic()
            self._end(exchange)
        self._advance(self.since)

    async def _finish_purges(self) -> None:
        """Their sender has hung up, and still counts on those that it sent behind the first."""
        parser: RequestParser | None = self._parser
        with contextlib.suppress(BadRequest):
            while parser is not None and parser.may_be_a_purge(self.buffer):
                request: Request | None = parser.parse(self.buffer)
                if request is None or request.framing:
                    return
                self.take(parser.used)
                exchange: Http1Exchange = Http1Exchange(request, None, monotonic(), self)
                with contextlib.suppress(ConnectionError):
                    if (work := self.listener.handler.handle(exchange)) is not None:
                        await work
                self.clients.accounting.record(exchange)

    def _failed(self, exchange: Http1Exchange, error: Exception) -> None:
        exchange.keep_alive = False
        self.report_failure(exchange, error)

    def _end(self, exchange: Http1Exchange) -> None:
        self.clients.accounting.record(exchange)
        if not exchange.finished and not exchange.delimited:
            self.reset()
        elif not (exchange.finished and exchange.keep_alive):
            # Nothing more will arrive to cause a reset, so there is no need to wait for the client's end.
            self.ended |= self._said_close and not (self.buffer or self.tls)
            self.linger()
        exchange.finished = True

    def _refuse(self, refusal: BadRequest) -> None:
        request: Request = Request(b"-", b"-", Headers())
        request.peer = self.peer
        exchange: Http1Exchange = Http1Exchange(request, None, monotonic(), self)
        with contextlib.suppress(ConnectionError):
            exchange.fail(refusal.status, str(refusal), "detail=rejected", clock.wall())
        self._end(exchange)


def _after_empty_lines(data: bytes) -> bytes:
    start: Int = 0
    while data.startswith(b"\r\n", start):
        start += 2
    return data[start:]
