"""One client connection.

It is in exactly one of these states:

- resting: between requests with nothing buffered, so a hit can be answered inside `data_received`
- gathering a head, or holding pipelined requests until the client has read earlier responses
- busy with one request, in a task or waiting on Redis; later bytes are only buffered
- closing: the last response is written, and input is discarded so that it cannot cause a reset

Responses therefore leave in the order of their requests.
"""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import logging
import re
import socket
import struct
import termios
from array import array
from time import monotonic
from typing import TYPE_CHECKING

from edged.http import urls
from edged.http.credentials import signs_connection_in
from edged.http.outcomes import Outcome
from edged.net.exchange import Exchange, own_response
from edged.net.heads import END
from edged.net.origin import SignIn
from edged.net.request import TOKEN, BadRequest, Head, parse_line
from edged.net.stream import Stream
from edged.net.tls import Tls

if TYPE_CHECKING:
    from edged.net.listener import Listener

log = logging.getLogger("edged")

_PLAUSIBLE_START = re.compile(TOKEN + rb"(?: |\Z)")
_EMPTY_LINES = re.compile(rb"(?:\r\n)++")
_PLAIN_GET = re.compile(rb"GET /[\x21-\x7e\x80-\xff]* HTTP/1\.1")
# After the last response, input is discarded until it pauses this long, or for the longer time in all.
_LINGER_SECONDS, _LONGEST_LINGER = 2.0, 30.0
# A client that shuts its side during an event stream is taken to have left.
_HALF_CLOSED_SECONDS = 5.0


class ClientConnection(Stream):
    __slots__ = (
        "_busy",
        "_closing",
        "_discarded_at",
        "_heads",
        "_left",
        "_listener",
        "_resting",
        "_sign_in",
        "_since",
        "_task",
        "_trusted",
        "_unsent",
        "exchange",
        "peer",
    )

    def __init__(self, listener: Listener) -> None:
        super().__init__()
        self._listener = listener
        self._resting = True
        self._busy = self._closing = False
        self._since = monotonic()
        self._unsent = 0
        self._discarded_at = 0.0
        self._left = False
        self._sign_in: SignIn | None = None
        self._task: asyncio.Task[None] | None = None
        self.exchange: Exchange | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        name = transport.get_extra_info("peername")
        self.peer = name[0].removeprefix("::ffff:").encode() if isinstance(name, tuple) else b"-"
        self.reconfigure()
        if not self._listener.admit(self):
            self._closing = True
            self.reset()

    def reconfigure(self) -> None:
        self._trusted = self._listener.trusts(self.peer)
        self._heads = self._listener.heads[self._trusted]

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._closing = True
        self._listener.forget(self)
        if self._sign_in is not None:
            self._sign_in.close()
        if self._task is not None:
            self._task.cancel()

    def data_received(self, data: bytes) -> None:
        if self._resting:
            self._since = now = monotonic()
            line, _, block = data.partition(b"\r\n")
            # Clients repeat their fields from one request to the next, so these may be parsed already.
            if len(data) <= self._listener.max_head_size and _PLAIN_GET.fullmatch(line):
                head = self._heads.get(block) or self._new_head(data, block)
                if head is not None and head.plain and self._listener.answer(self, head, line[4:-9], now):
                    return
            self._resting = False
        elif self._closing:
            self._discarded_at = monotonic()
            return
        super().data_received(data)
        self._advance()

    def eof_received(self) -> bool:
        stay_open = super().eof_received()
        self._left = self.exchange is not None and self.exchange.endless
        if self._closing:
            return False
        self._since = monotonic()
        self._advance()
        return stay_open

    def pause_writing(self) -> None:
        super().pause_writing()
        self._resting = False

    def resume_writing(self) -> None:
        super().resume_writing()
        self._since = monotonic()
        asyncio.get_running_loop().call_soon(self._advance)

    def hold(self) -> None:
        """`answer` took the request, and will later call `release` or `begin`."""
        self._busy, self._resting = True, False

    def release(self) -> None:
        self._busy = False
        self._advance()

    def begin(self, method: bytes, target: bytes, modern: bool, head: Head) -> Exchange:
        """Give a request to the handler, in a task."""
        self.hold()
        listener = self._listener
        self.exchange = Exchange(
            self, self.peer, method, target, modern, head, listener.settings.client_timeout
        )
        self.exchange.keep_alive &= not listener.draining
        if self._sign_in is None and signs_connection_in(head.headers):
            self._sign_in = SignIn()
        self.exchange.sign_in = self._sign_in
        self._task = asyncio.get_running_loop().create_task(self._run(self.exchange))
        return self.exchange

    def check(self, now: float) -> None:
        """Enforce the timeouts. Called a few times a second."""
        settings = self._listener.settings
        if (self._closing or self.congested or self.transport.get_write_buffer_size()) and (
            unsent := self._unacknowledged()
        ):
            if unsent != self._unsent:
                self._unsent, self._since = unsent, now
            elif now - max(self._since, self.sent_at) > settings.client_timeout:
                self.reset()
            return
        self._unsent, quiet = 0, now - self._since
        if self._closing:
            if min(quiet, now - self._discarded_at) > _LINGER_SECONDS or quiet > _LONGEST_LINGER:
                self.transport.abort()
        elif self._busy:
            if self._left and min(quiet, now - self.sent_at) > _HALF_CLOSED_SECONDS:
                self.reset()
        elif self.buffer:
            if quiet > settings.head_timeout:
                self._refuse(
                    BadRequest(408, f"the request's head took more than {settings.head_timeout:g} s")
                )
        elif quiet > (settings.head_timeout if self._handshaking() else settings.idle_timeout):
            self.close_if_idle(now, 0)

    def close_if_idle(self, now: float, grace: float) -> bool:
        idle = not (self._busy or self.buffer or self._closing) and now - self._since >= grace
        if idle:
            self._closing = True
            self.transport.close()
        return idle

    def wind_down(self, now: float, grace: float) -> None:
        """Close after the response under way, or once idle for `grace`."""
        if self.exchange is not None:
            if not self.exchange.status:
                self.exchange.keep_alive = False
        else:
            self.close_if_idle(now, grace)
        self._resting = False

    def reset(self) -> None:
        """End with a TCP reset, which no client mistakes for the end of a body."""
        raw = self.transport.get_extra_info("socket")
        if raw is not None:
            with contextlib.suppress(OSError):
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.transport.abort()

    def _handshaking(self) -> bool:
        return isinstance(self.transport, Tls) and not self.transport.ready

    def _unacknowledged(self) -> int:
        """Includes the kernel's share, which alone shrinks for a long time under a slow reader."""
        in_kernel = array("i", [0])
        raw = self.transport.get_extra_info("socket")
        with contextlib.suppress(OSError, ValueError):
            if raw is not None:
                fcntl.ioctl(raw.fileno(), termios.TIOCOUTQ, in_kernel)
        return self.transport.get_write_buffer_size() + in_kernel[0]

    def _advance(self) -> None:
        """Take the buffered requests, until one needs time."""
        while not (self._busy or self._closing or self.congested):
            try:
                if not (self.buffer and self._next_request()):
                    if self.ended:
                        self._close()
                    else:
                        self._resting = not (self.buffer or self._listener.draining)
                    return
            except BadRequest as refusal:
                self._refuse(refusal)

    def _next_request(self) -> bool:
        listener, buffer = self._listener, self.buffer
        limit = listener.max_head_size
        if empty_lines := _EMPTY_LINES.match(buffer):  # RFC 9112 §2.2
            self.take(empty_lines.end())
        end = buffer.find(END, 0, limit)
        if end < 0:
            if len(buffer) >= limit:
                status = 414 if buffer.find(b"\n", 0, limit) < 0 else 431
                raise BadRequest(status, f"the request's head is longer than {limit} bytes")
            if b"\n\n" in buffer or not (b"\r".startswith(buffer) or _PLAUSIBLE_START.match(buffer)):
                raise BadRequest(400, "this is not HTTP/1.1")
            return False
        line, _, block = self.take(end + len(END)).partition(b"\r\n")
        method, target, modern = parse_line(line)
        authority = None
        if not target.startswith(b"/") and (method, target) != (b"OPTIONS", b"*"):
            absolute = urls.split(target)
            if absolute is None:
                raise BadRequest(400, "the target is neither a path nor an http URL")
            authority, target = urls.authority(absolute[0]), absolute[1]
        self._since = now = monotonic()
        if modern and authority is None:
            head = listener.head(block, self._trusted)
        else:
            head = listener.unusual_head(block, self._trusted, modern, authority)
        quick = head.plain and method == b"GET" and not listener.draining
        if not (quick and listener.answer(self, head, target, now)):
            self.begin(method, target, modern, head)
        return True

    def _new_head(self, data: bytes, block: bytes) -> Head | None:
        """If the data is exactly one acceptable head. `_next_request` deals with all else."""
        if data.find(END) != len(data) - len(END):
            return None
        try:
            return self._listener.head(block, self._trusted)
        except BadRequest:
            return None

    async def _run(self, exchange: Exchange) -> None:
        try:
            await self._listener.handler.handle(exchange)
        except ConnectionError:
            pass
        except Exception:
            log.exception("a request failed")
            if not exchange.status and not self.transport.is_closing():
                exchange.keep_alive = False
                exchange.fail(500, "edged failed; its log has the cause")
        finally:
            self._task = self.exchange = None
            self._since = monotonic()
            self._listener.accounting.record(exchange)
            if exchange.finished and exchange.keep_alive:
                self.release()
            elif exchange.finished or exchange.delimited:
                self._close()
            else:
                self.reset()
            exchange.finished = True

    def _refuse(self, refusal: BadRequest) -> None:
        head, body = own_response(refusal.status, str(refusal), f"detail={Outcome.REJECTED}")
        if not self.transport.is_closing():
            self.send(b"%bContent-Length: %d\r\nConnection: close\r\n\r\n%b" % (head, len(body), body))
        self._listener.accounting.refused(self.peer, refusal.status, len(body))
        self._close()

    def _close(self) -> None:
        self._closing, self._resting, self._since = True, False, monotonic()
        self.take(len(self.buffer))
        if self.ended:
            self.transport.close()
        else:
            self.send_eof()
