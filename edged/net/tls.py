"""TLS as a layer between a socket's transport and a `Stream`.

The event loop's own layer drops what it has not yet delivered when the peer closes, cannot stay half open,
and does not say whether a close was announced. A proxy needs all three.
"""

import asyncio
import contextlib
import functools
import ssl
from collections.abc import Callable
from typing import Any, cast

from edged.net.accounting import Accounting
from edged.net.clients import ClientConnection
from edged.net.stream import Stream, unread

_RECORD = 16 * 1024


class Tls(asyncio.Protocol):
    """The socket's protocol, and the stream's transport. All that arrives is decrypted at once.

    The stream is connected from the start, so its own timeouts and limits cover the handshake.
    """

    def __init__(
        self,
        stream: Stream,
        context: ssl.SSLContext,
        server_name: str | None = None,
        on_ready: Callable[[Exception | None], None] | None = None,
    ) -> None:
        """With a `server_name` this is the client's side. `on_ready` is told how the handshake ended."""
        self._stream = stream
        self._on_ready = on_ready
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._session = context.wrap_bio(self._incoming, self._outgoing, server_name is None, server_name)
        self.ready = self._said_goodbye = False

    # As the socket's protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._raw: Any = transport
        self._stream.tls = True
        self._stream.connection_made(cast(Any, self))
        self.data_received(b"")

    def data_received(self, data: bytes) -> None:
        if self._stream.ended:
            return
        self._incoming.write(data)
        pieces, closed, failure = [], False, None
        try:
            if not self.ready:
                self._session.do_handshake()
                self.ready = True
                self._report(None)
            while self._incoming.pending and not closed:
                pieces.append(piece := self._session.read(_RECORD))
                closed = not piece
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            closed = True
        except ssl.SSLError as error:
            failure = error.with_traceback(None)
        self._flush()
        if plain := b"".join(pieces):
            self._stream.data_received(plain)
        if failure is not None:
            self._report(failure)
            self._stream.error = failure
            self._raw.close()
        elif closed and not self._stream.eof_received():
            self.close()

    def eof_received(self) -> bool:
        if self._stream.ended:
            return self.ready and not self._said_goodbye
        self._stream.may_be_cut_off = True
        return self._stream.eof_received() and self.ready

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None and self._stream.reads_after_reset:
            self.data_received(unread(self._raw))
        self._report(exc or ConnectionResetError("the connection was closed in the TLS handshake"))
        self._stream.connection_lost(exc)

    def pause_writing(self) -> None:
        self._stream.pause_writing()

    def resume_writing(self) -> None:
        self._stream.resume_writing()

    # As the stream's transport.

    def write(self, data: bytes | memoryview) -> None:
        if data and not self._said_goodbye:
            try:
                self._session.write(data)
            except ssl.SSLError:
                self._raw.abort()
            self._flush()

    def write_eof(self) -> None:
        self._say_goodbye()
        self._raw.write_eof()

    def close(self) -> None:
        self._say_goodbye()
        self._raw.close()

    def abort(self) -> None:
        self._raw.abort()

    def is_closing(self) -> bool:
        return bool(self._raw.is_closing())

    def pause_reading(self) -> None:
        self._raw.pause_reading()

    def resume_reading(self) -> None:
        self._raw.resume_reading()

    def get_write_buffer_size(self) -> int:
        return int(self._raw.get_write_buffer_size())

    def get_extra_info(self, name: str) -> Any:
        return self._session.context if name == "sslcontext" else self._raw.get_extra_info(name)

    def set_protocol(self, stream: Stream) -> None:
        self._stream = stream

    def _say_goodbye(self) -> None:
        """Send close_notify, and do not wait for the peer's."""
        if self.ready and not self._said_goodbye:
            with contextlib.suppress(ssl.SSLError):
                self._session.unwrap()
            self._flush()
        self._said_goodbye = True

    def _flush(self) -> None:
        if (data := self._outgoing.read()) and not (self._said_goodbye or self._raw.is_closing()):
            self._raw.write(data)

    def _report(self, error: Exception | None) -> None:
        on_ready, self._on_ready = self._on_ready, None
        if on_ready is not None:
            on_ready(error)


def with_tls(connection: ClientConnection) -> Tls:
    """The server's side."""
    context = connection.clients.tls.context
    assert context is not None
    return Tls(connection, context, None, functools.partial(_count_failure, connection.clients.accounting))


def _count_failure(accounting: Accounting, error: Exception | None) -> None:
    if isinstance(error, ssl.SSLError):
        accounting.stats.events["tls_handshake_failures"] += 1
