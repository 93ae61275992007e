"""One client connection in HTTP/2.

`serve` does all the work: it gives the codec what has arrived, begins the requests in it, and writes what the
codec has to send. Invariants:

- The codec's events are taken as soon as it has read or written, so no exchange writes to a closed stream.
- Nothing is read or written while the socket is congested, so a client that does not read can queue nothing.
"""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from time import monotonic
from typing import Any, Final

import ngh2
from ngh2 import ErrorCode

from edged import clock
from edged.fibers import Fiber
from edged.http import urls
from edged.http.credentials import signs_connection_in
from edged.http.headers import Headers, mask
from edged.http.messages import Request
from edged.http.trailers import passable
from edged.net.clients import ClientConnection, Clients, Listener
from edged.net.http2 import fields, limits
from edged.net.http2.exchange import Http2Exchange
from edged.net.http2.limits import Allowance
from edged.net.http2.session import Http2Session
from edged.net.http2.upload import Http2Upload
from edged.net.request_parser import BadRequest, RequestParser
from edged.net.stream import Stream
from edged_compiled import Int

_MOST_READ: Final = 16 * 1024
_MOST_WRITTEN: Final = 256 * 1024
_LEAST_PIECE: Final = 16 * 1024
# The codec loses the window of a frame that was arriving when edged reset its stream.
_MOST_CUT_UPLOADS: Final = 32
_UPLOAD_LINGER_SECONDS = 0.5
_LENGTH: Int = mask([b"content-length"])
_AUTHORIZATION: Int = mask([b"authorization"])
_REQUEST: object = ngh2.RequestReceived
_STREAM_CLOSED: object = ngh2.StreamClosed
# GOAWAY with ENHANCE_YOUR_CALM, for when the codec has given up and will write nothing.
_CALM_DOWN: bytes = bytes.fromhex("000008 07 00 00000000 7fffffff 0000000b")


class Http2Connection(ClientConnection):
    """Gives each stream's request to the handler, and enforces the timeouts and `limits`."""

    def __init__(self, listener: Listener) -> None:
        ClientConnection.__init__(self, listener)
        self._session = Http2Session(self)
        self._exchanges: dict[int, Http2Exchange] = {}
        """Of the streams that are open."""
        self._new: list[Http2Exchange] = []
        """Those that the handler has yet to see."""
        self._busy: Int = 0
        self._parser: RequestParser | None = None
        self._names: Any = ()
        """Of the certificate that the client was given."""
        self._own_site = b""
        self._between_frames = True
        self._body_left_at = 0.0
        self._cut_uploads: Int = 0
        self._notice_at = 0.0
        self._said_goodbye = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        ClientConnection.connection_made(self, transport)
        self.clients.accounting.stats.events["http2_connections"] += 1
        if self.tls:
            self._names = self.clients.tls.names_of(transport.get_extra_info("sslcontext"))

    def reconfigure(self) -> None:
        self._parser = self.new_parser()

    def connection_lost(self, exc: Exception | None) -> None:
        self._close_streams()
        ClientConnection.connection_lost(self, exc)

    def data_received(self, data: bytes) -> None:
        if self.closing:
            self.discarded_at = monotonic()
        else:
            self._hold(data)
            self._session.wake()

    def eof_received(self) -> bool:
        """A client that can open no more windows has left."""
        self._close_streams()
        return False

    def resume_writing(self) -> None:
        Stream.resume_writing(self)
        self._session.wake()

    def serve(self, now: float) -> None:
        while not (self.closing or self.congested):
            if self.buffer:
                self._read(self.take(_MOST_READ), now)
            if self._new:
                self._begin_new()
            self._write(now)
            if not self.buffer:
                break
        if self.congested:
            self._session.due = False

    def check_waits(self, now: float) -> None:
        settings, began = self.clients.settings, self._session.allowance.head_began
        if began and now - began > settings.head_timeout and not self.buffer:
            self._refuse("timeout", "a request's head took longer than head_timeout")
        elif self._new:
            self._session.wake()
        for exchange in list(self._exchanges.values()):
            self._check_stream(exchange, now, settings.client_timeout)
        self.close_if_idle(now, settings.idle_timeout)

    def close_if_idle(self, now: float, grace: float) -> bool:
        idle: bool = not (self.closing or self._exchanges or self.buffer) and now - self.since >= grace
        if idle:
            self._terminate(ErrorCode.NO_ERROR)
            self.close()
        return idle

    def wind_down(self, now: float, grace: float) -> None:
        """The first GOAWAY warns, so that requests already on their way are not lost (RFC 9113 §6.8)."""
        if self.closing or self._said_goodbye or self.close_if_idle(now, grace):
            return
        if not self._notice_at:
            self._notice_at = now
            self._session.codec.send_shutdown_notice()
            self._session.wake()
        elif now - self._notice_at >= grace:
            self._say_goodbye()

    def _read(self, data: bytes, now: float) -> None:
        allowance: Allowance = self._session.allowance
        allowance.refill(now)
        allowance.count_frames(data, now)
        try:
            self._session.codec.receive_data(data)
        except ngh2.NGH2Error as error:
            self._session.codec = None
            self._refuse("head" if isinstance(error, ngh2.DenialOfServiceError) else "protocol", str(error))
            return
        self._take_events(now)
        if allowance.resets < 0:
            self._refuse("resets", "it reset too many streams")
        elif allowance.control_frames < 0:
            self._refuse("control", "it sent too many control frames")

    def _write(self, now: float) -> None:
        session: Http2Session = self._session
        while not (self.closing or self.congested):
            # With no bound the codec copies less.
            queued: Int = session.codec.queued_body_size()
            bounded: bool = queued > _MOST_WRITTEN
            session.due = False
            data: bytes = session.codec.data_to_send(_MOST_WRITTEN if bounded else None)
            left: Int = queued - session.codec.queued_body_size() if queued else 0
            if left:
                self._body_left_at = now
                session.allowance.replies += left / limits.BYTES_FOR_A_REPLY
            self._between_frames = not bounded or len(data) < _MOST_WRITTEN
            if data and not self.transport.is_closing():
                self.send(data, now)
            self._take_events(now)
            refilled: bool = bool(session.backlog) and self._refill()
            if self.transport.is_closing() or (self._between_frames and not refilled):
                return

    def _refill(self) -> bool:
        backlog: list[Http2Exchange] = list(self._session.backlog)
        most: Int = max(_LEAST_PIECE, _MOST_WRITTEN // len(backlog))
        given: bool = False
        exchange: Http2Exchange
        for exchange in backlog:
            given |= exchange.refill(most)
        return given

    def _take_events(self, now: float) -> None:
        events: list[Any] = self._session.codec.events()
        for event in events:
            if self.closing:
                return
            if type(event) is _REQUEST:
                self._open_stream(event.stream_id, event.headers, event.end_stream, now)
            elif type(event) is _STREAM_CLOSED:
                self.since = now
                self._stream_closed(self._exchanges.pop(event.stream_id, None), event.error_code)
            elif isinstance(event, ngh2.DataReceived | ngh2.TrailersReceived):
                self._receive_body(event)
            elif isinstance(event, ngh2.ConnectionClosed):
                self._close_streams()
                if not event.error_code:
                    self.linger()
                else:
                    self.close()
                    self._complain("protocol", f"error {event.error_code}, {event.debug_data[:100]!r}")

    def _open_stream(self, stream: int, received: Any, ended: bool, now: float) -> None:
        assert self._parser is not None
        session: Http2Session = self._session
        session.allowance.request_came()
        refusal: BadRequest | None = None
        request: Request
        try:
            request = fields.read_request(self._parser, received, not ended)
            if request.site != self._own_site:
                self._check_site(request)
        except BadRequest as error:
            refusal, request = error.with_traceback(None), Request(b"-", b"-", Headers())
            request.peer, request.version = self.peer, fields.VERSION
            if (b":method", b"HEAD") in received:
                request.method = b"HEAD"
        upload: Http2Upload | None = None
        if not ended or request.headers.present & _LENGTH:
            upload = Http2Upload(ended, session, stream)
        exchange: Http2Exchange = Http2Exchange(request, upload, now, session, stream)
        self._exchanges[stream] = exchange
        exchange.refusal = refusal
        self._new.append(exchange)

    def _stream_closed(self, exchange: Http2Exchange | None, error: Int) -> None:
        """A client can also have a stream reset by breaking a rule on it, and that counts the same."""
        if exchange is None:
            self._session.allowance.resets -= 1
        elif not exchange.closed:
            if error or not exchange.ended:
                self._session.allowance.resets -= 1
            exchange.close()

    def _check_site(self, request: Request) -> None:
        """RFC 9113 §9.1.1. The client then opens a connection for that name."""
        if not request.trusted and self.clients.tls.belongs_elsewhere(
            urls.host(request.site).decode(), self._names
        ):
            raise BadRequest(421, "this connection's certificate is another site's")
        self._own_site = request.site

    def _receive_body(self, event: Any) -> None:
        exchange: Http2Exchange | None = self._exchanges.get(event.stream_id)
        if exchange is None or exchange.upload is None:
            self._session.acknowledge(event.stream_id, len(getattr(event, "data", b"")))
        elif isinstance(event, ngh2.DataReceived):
            exchange.upload.receive(event.data, event.end_stream)
        else:
            exchange.upload.receive_trailers(passable([(name, value) for name, value in event.headers]))

    def _begin_new(self) -> None:
        """Work goes on for some streams after they are reset, so it is the work that is limited here."""
        clients: Clients = self.clients
        new: list[Http2Exchange] = self._new
        self._new = []
        exchange: Http2Exchange
        for exchange in new:
            if exchange.closed:
                clients.accounting.record(exchange)
            elif self._busy >= limits.MOST_STREAMS or (
                self._busy and clients.busy_streams >= clients.max_connections
            ):
                self._new.append(exchange)
            else:
                self._begin(exchange)
        clients.accounting.stats.events["http2_requests"] += len(new) - len(self._new)

    def _begin(self, exchange: Http2Exchange) -> None:
        headers: Headers = exchange.request.headers
        work: Coroutine[Any, Any, None] | None = None
        try:
            if exchange.refusal is not None:
                exchange.fail(exchange.refusal.status, str(exchange.refusal), "detail=rejected", clock.wall())
            elif headers.present & _AUTHORIZATION and signs_connection_in(headers):
                exchange.outcome = None  # The client repeats it on a connection that can be signed in.
                exchange.reset(ErrorCode.HTTP_1_1_REQUIRED)
            else:
                work = self.listener.handler.handle(exchange)
        except Exception as error:
            self.report_failure(exchange, error)
        if work is None:
            self._end(exchange)
        else:
            self._busy += 1
            self.clients.busy_streams += 1
            exchange.fiber = Fiber(self._run(exchange, work))
            exchange.fiber.start()

    async def _run(self, exchange: Http2Exchange, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except Exception as error:
            self.report_failure(exchange, error)
        finally:
            exchange.fiber = None
            self._busy -= 1
            self.clients.busy_streams -= 1
            self._end(exchange)
            if self._new:
                self._session.wake()

    def _end(self, exchange: Http2Exchange) -> None:
        self.clients.accounting.record(exchange)
        if not exchange.finished:
            exchange.abandon()
        exchange.finished = True
        if exchange.upload is not None:
            exchange.upload.fail(ConnectionResetError("the response has ended"))

    def _check_stream(self, exchange: Http2Exchange, now: float, timeout: float) -> None:
        if exchange.closed:
            return
        upload: Http2Upload | None = exchange.upload
        if exchange.stalled_for(now) > timeout:
            if now - self._body_left_at > timeout and self._session.codec.remote_window_size <= 0:
                self._refuse("timeout", "it read nothing for client_timeout")
            # If its own window is open, it is only waiting its turn.
            elif self._session.codec.stream_remote_window_size(exchange.stream) <= 0:
                exchange.reset(ErrorCode.CANCEL)
        elif upload is None or upload.ended:
            pass
        elif upload.waiting_since and now - upload.waiting_since > timeout:
            upload.fail(TimeoutError())
        elif exchange.is_sent() and now - exchange.began - exchange.latency > _UPLOAD_LINGER_SECONDS:
            exchange.reset(ErrorCode.NO_ERROR)  # RFC 9113 §8.1
        else:
            return
        if exchange.closed and upload is not None and not upload.ended:
            self._cut_uploads += 1
            if self._cut_uploads >= _MOST_CUT_UPLOADS and not self.closing:
                self._say_goodbye()

    def _say_goodbye(self) -> None:
        """The codec reports the connection closed once the streams that are open have ended."""
        if not self._said_goodbye:
            self._said_goodbye = True
            self._session.codec.send_goaway()
            self._session.wake()

    def _refuse(self, limit: str, cause: str) -> None:
        if not self.closing:
            self._complain(limit, cause)
            self._terminate(ErrorCode.ENHANCE_YOUR_CALM)
            self.flush()
            self.transport.abort()

    def _complain(self, limit: str, cause: str) -> None:
        self.clients.complain(("http2_errors", limit), f"closed {self.peer.decode()} in HTTP/2: {cause}")

    def _terminate(self, code: ErrorCode) -> None:
        codec = self._session.codec
        self._close_streams()
        if codec is not None:
            codec.terminate_connection(code)
        if not self.transport.is_closing() and (codec is not None or self._between_frames):
            self.send(_CALM_DOWN if codec is None else codec.data_to_send(_MOST_WRITTEN), monotonic())

    def _close_streams(self) -> None:
        self.closing, self._session.connection = True, None
        exchange: Http2Exchange
        for exchange in self._exchanges.values():
            exchange.close()
        for exchange in self._new:
            self.clients.accounting.record(exchange)
        self._exchanges, self._new = {}, []
