"""Clients' and origins' sockets, as asyncio transports.

The event loop's own server accepts one connection in each turn, so a busy worker keeps new clients waiting,
and it spends more on setting a connection up than a hit takes. Its transports cannot send a file. These share
one epoll, which the loop watches.
"""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import os
import select
import socket
from collections import deque
from typing import Any, Final

from edged import failures
from edged.http.exchange import OpenFile
from edged_compiled import Int
from edged_compiled.sockets import MOST_PIECES, ready_now, receive, splice_view, transmit

_HIGH_WATER: Final = 64 * 1024
_LOW_WATER: Final = 16 * 1024
_PIPE_SIZE: Final = 1024 * 1024
_IN: Int = select.EPOLLIN
_OUT: Int = select.EPOLLOUT


class FileRange:
    """Part of a file, to be sent by the kernel. `start` moves on, and stops short if the file ends early."""

    def __init__(self, file: OpenFile, view: memoryview | None, start: Int, stop: Int) -> None:
        """`view` is the whole file, if it is mapped."""
        self._file = file
        self.view = view
        self.descriptor: Int = file.descriptor
        self.start = start
        self.stop = stop


class SocketTransport:
    """One connected socket. Its protocol hears of the end in a later turn, as with asyncio's own."""

    def __init__(self, poller: Poller, descriptor: Int, peer: object, protocol: Any) -> None:
        self.descriptor = descriptor
        self._poller = poller
        self._peer = peer
        self._protocol = protocol
        self._socket: Any = None
        """Borrows the descriptor."""
        self._watched: Int = 0
        self._paused = False
        self._peer_ended = False
        self._closing = False
        self._lost = False
        self._error: Exception | None = None
        self._unsent: Any = None
        self._unsent_size: Int = 0
        self._unsent_files: Int = 0
        self._congested = False
        self._eof_due = False

    def write_all(self, pieces: list[Any], size: Int) -> None:
        """As `write`, for pieces that have `size` bytes together."""
        if self._closing or size == 0:
            return
        sent: Int = 0
        if self._unsent_size == 0:
            try:
                sent = transmit(self.descriptor, pieces, False)
            except OSError as error:
                self.lose(error)
                return
            if sent == size:
                return
        self._queue(pieces, size)
        self._forget(sent)
        self._wait_for_room()

    def write_file(self, head: bytes, part: FileRange) -> None:
        """Unless all leaves at once, the protocol's writing is paused until it has."""
        if self._closing:
            return
        if self._unsent_size == 0:
            try:
                sent: Int = transmit(self.descriptor, [head], part.start < part.stop) if head else 0
                head = head[sent:]
                if not head and part.view is not None:
                    part.start += self._poller.splice(self.descriptor, part)
                if not head and (part.start == part.stop or self._send_range(part)):
                    return
            except OSError as error:
                self.lose(error)
                return
        self._queue([head, part] if head else [part], len(head) + part.stop - part.start)
        self._unsent_files += 1
        self._wait_for_room()

    # As asyncio.Transport.

    def write(self, data: bytes | memoryview) -> None:
        self.write_all([data], len(data))

    def write_eof(self) -> None:
        self._eof_due = self._unsent_size > 0
        if not (self._eof_due or self._lost):
            with contextlib.suppress(OSError):  # The next read finds out.
                self.get_extra_info("socket").shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self._closing = True
        if self._unsent_size:
            self.update()
        else:
            self.lose(None)

    def abort(self) -> None:
        self.lose(None)

    def is_closing(self) -> bool:
        return self._closing

    def pause_reading(self) -> None:
        self._paused = True
        self.update()

    def resume_reading(self) -> None:
        self._paused = False
        self.update()

    def get_write_buffer_size(self) -> Int:
        return self._unsent_size

    def set_protocol(self, protocol: Any) -> None:
        self._protocol = protocol

    def get_extra_info(self, name: str) -> Any:
        if name != "socket":
            return self._peer if name == "peername" else None
        if self._socket is None and self._protocol is not None:
            self._socket = socket.socket(
                socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK, 0, self.descriptor
            )
        return self._socket

    # For the poller.

    def ready(self, events: Int) -> None:
        """An error or a hang-up is found by whichever of reading and writing is wanted."""
        try:
            if events != _OUT and not (self._paused or self._peer_ended or self._closing):
                self._receive()
            if events != _IN and self._unsent_size:
                self._send_more()
        except Exception as error:
            failures.report("background", error, "that connection is closed")
            self.lose(error)

    def update(self) -> None:
        """Have epoll watch for what is wanted."""
        wanted: Int = 0 if self._paused or self._peer_ended or self._closing else _IN
        if self._unsent_size:
            wanted |= _OUT
        if wanted == self._watched:
            return
        epoll = self._poller.epoll
        if not wanted:
            epoll.unregister(self.descriptor)
        elif self._watched:
            epoll.modify(self.descriptor, wanted)
        else:
            epoll.register(self.descriptor, wanted)
        self._watched = wanted

    def lose(self, error: Exception | None) -> None:
        if not self._lost:
            self._lost = self._closing = True
            self._error, self._unsent, self._unsent_size = error, None, 0
            self._poller.settle_soon(self)

    def settle(self) -> None:
        try:
            self.update()
        except OSError as error:
            self.lose(error)
        if self._lost and self._protocol is not None:
            try:
                self._protocol.connection_lost(self._error)
            finally:
                self._protocol = self._error = None
                if self._socket is not None:
                    self._socket.detach()
                    self._socket = None
                del self._poller.transports[self.descriptor]
                os.close(self.descriptor)

    def _receive(self) -> None:
        try:
            data: bytes | None = receive(self.descriptor, self._poller.most_read)
        except OSError as error:
            self.lose(error)
            return
        if data:
            self._protocol.data_received(data)
        elif data is not None:
            self._peer_ended = True
            if self._protocol.eof_received():
                self.update()
            else:
                self.close()

    def _queue(self, pieces: list[Any], size: Int) -> None:
        if self._unsent is None:
            self._unsent = deque()
        self._unsent.extend(pieces)
        self._unsent_size += size

    def _forget(self, sent: Int) -> None:
        """So many bytes have left, of those ahead of any file."""
        unsent = self._unsent
        self._unsent_size -= sent
        while unsent and not isinstance(unsent[0], FileRange) and sent >= len(unsent[0]):
            sent -= len(unsent.popleft())
        if sent:
            unsent[0] = memoryview(unsent[0])[sent:]

    def _wait_for_room(self) -> None:
        self.update()
        if (self._unsent_size > _HIGH_WATER or self._unsent_files) and not self._congested:
            self._congested = True
            self._protocol.pause_writing()

    def _send_more(self) -> None:
        try:
            while self._unsent and self._send_next():
                pass
        except OSError as error:
            self.lose(error)
            return
        if not self._unsent:
            self._unsent = None
            self.update()
            if self._eof_due:
                self.write_eof()
            if self._closing:
                self.lose(None)
        if self._congested and self._unsent_size <= _LOW_WATER and not self._unsent_files:
            self._congested = False
            self._protocol.resume_writing()

    def _send_next(self) -> bool:
        """A file, or the bytes ahead of one. True if the kernel may take more."""
        pieces: list[Any] = []
        size: Int = 0
        for piece in self._unsent:
            if isinstance(piece, FileRange) or len(pieces) == MOST_PIECES:
                break
            pieces.append(piece)
            size += len(piece)
        if not pieces:
            return self._send_file(self._unsent[0])
        sent: Int = transmit(self.descriptor, pieces, size < self._unsent_size)
        self._forget(sent)
        return sent == size

    def _send_file(self, part: FileRange) -> bool:
        self._unsent_size -= part.stop - part.start
        if not self._send_range(part):
            self._unsent_size += part.stop - part.start
            return False
        self._unsent.popleft()
        self._unsent_files -= 1
        return True

    def _send_range(self, part: FileRange) -> bool:
        """True once it is sent, or its file has ended."""
        try:
            sent: Int = os.sendfile(self.descriptor, part.descriptor, part.start, part.stop - part.start)
        except BlockingIOError:
            return False
        part.start += sent
        return not sent or part.start == part.stop


class Poller:
    """Watches any number of transports through one descriptor of the event loop's."""

    def __init__(self, most_read: Int = 64 * 1024) -> None:
        """`most_read` is from one socket in one turn."""
        self.most_read = most_read
        self.epoll: Any = select.epoll()
        self._outlet, self._inlet = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._widened = False
        self.transports: dict[int, SocketTransport] = {}
        self._unsettled: list[SocketTransport] = []
        self.loop = asyncio.get_running_loop()
        self.loop.add_reader(self.epoll.fileno(), self._poll)

    def adopt(self, descriptor: int, peer: object, protocol: Any) -> None:
        """A request has often come already, and one that ends its connection then never needs epoll."""
        os.set_blocking(descriptor, False)
        transport: SocketTransport = SocketTransport(self, descriptor, peer, protocol)
        self.transports[descriptor] = transport
        try:
            protocol.connection_made(transport)
        except Exception:
            transport.abort()
            raise
        transport.ready(_IN)
        self.settle_soon(transport)

    def splice(self, descriptor: Int, part: FileRange) -> Int:
        """How much the socket took of a part that has a view. Raises OSError."""
        if not self._widened:  # Only now, since each user's pipes share a limit.
            self._widened = True
            with contextlib.suppress(OSError):
                fcntl.fcntl(self._inlet, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        assert part.view is not None
        return splice_view(descriptor, self._outlet, self._inlet, part.view, part.start, part.stop)

    def settle_soon(self, transport: SocketTransport) -> None:
        if not self._unsettled:
            self.loop.call_soon(self._settle)
        self._unsettled.append(transport)

    def close(self) -> None:
        transport: SocketTransport
        for transport in self.transports.values():
            transport.abort()
        self._settle()
        self.loop.remove_reader(self.epoll.fileno())
        self.epoll.close()
        os.close(self._outlet)
        os.close(self._inlet)

    def _poll(self) -> None:
        """A descriptor is closed only in `_settle`, so none of these events is for a successor."""
        event: Int
        for event in ready_now(self.epoll):
            transport: SocketTransport = self.transports[event >> 8]
            transport.ready(event & 255)

    def _settle(self) -> None:
        unsettled: list[SocketTransport] = self._unsettled
        self._unsettled = []
        transport: SocketTransport
        for transport in unsettled:
            try:
                transport.settle()
            except Exception as error:
                failures.report("background", error, "that connection is closed")
