"""Listens for peers that come for a large body, each with a ticket that it was sent through the mesh."""

import asyncio
import contextlib
import ipaddress
import secrets
from collections.abc import Callable
from typing import NamedTuple

from edged.cache.stored import BodyError, LargeBody
from edged.mesh.api import MeshCounters
from edged.proxy import peer_stream
from edged.proxy.peer_stream import TOKEN_SIZE, StreamTicket
from edged.tasks import Tasks

MAX_BYTES = 128 << 20
BUFFERS = 2 << 20
"""What a stream may hold at once of a body that is in Redis or on the disk."""
_TICKET_SECONDS = 3.0
_MOST_CONNECTIONS = 256


class _Offer(NamedTuple):
    secret: bytes
    body: LargeBody
    size: int
    weight: int
    expiry: asyncio.TimerHandle


class StreamServer:
    """Sends a body to the peer that shows its ticket. Offers and streams hold at most `MAX_BYTES` in all."""

    def __init__(self, counters: MeshCounters, fail: Callable[[str, Exception], None]) -> None:
        self.listening = False
        self.reserved = 0
        self._counters = counters
        self._fail = fail
        self._server: asyncio.Server | None = None
        self._offers: dict[bytes, _Offer] = {}
        self._tasks = Tasks()

    async def open(self, host: str, port: int) -> None:
        """Raises OSError."""
        self._server = await asyncio.start_server(self._accept, host, port, limit=TOKEN_SIZE)
        self.listening = True

    def offer(self, body: LargeBody, size: int, in_memory: bool, own_host: str) -> StreamTicket | None:
        """None if there is no room. `own_host` is named to the peer if this listens on every address."""
        weight = BUFFERS + size * in_memory
        if self._server is None or self.reserved + weight > MAX_BYTES:
            return None
        host, port = self._server.sockets[0].getsockname()[:2]
        named = next((each for each in (host, own_host) if not ipaddress.ip_address(each).is_unspecified), "")
        ticket = StreamTicket(named, port, secrets.token_bytes(TOKEN_SIZE), secrets.token_bytes(32))
        expiry = asyncio.get_running_loop().call_later(_TICKET_SECONDS, self._withdraw, ticket.token)
        self._offers[ticket.token] = _Offer(ticket.secret, body, size, weight, expiry)
        self.reserved += weight
        return ticket

    def _withdraw(self, token: bytes) -> None:
        offer = self._offers.pop(token)
        offer.expiry.cancel()
        self.reserved -= offer.weight

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self.listening and len(self._tasks) < _MOST_CONNECTIONS:
            self._tasks.spawn(self._serve(reader, writer)).add_done_callback(
                lambda _: writer.transport.abort()
            )
        else:
            writer.transport.abort()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, EOFError):
            async with asyncio.timeout(_TICKET_SECONDS):
                offer = self._offers.pop(await reader.readexactly(TOKEN_SIZE), None)
            if offer is None:
                return
            offer.expiry.cancel()
            # So that once the last frame has drained, the kernel has all of it.
            writer.transport.set_write_buffer_limits(0)
            try:
                await peer_stream.send(writer, offer.secret, offer.body, offer.size)
                self._counters.streams_served += 1
            except BodyError as error:
                self._fail("cannot read a body for a peer", error)
            finally:
                self.reserved -= offer.weight

    async def close(self) -> None:
        self.listening = False
        if self._server is not None:
            self._server.close()
            self._server = None
        for token in list(self._offers):
            self._withdraw(token)
        await self._tasks.close()
