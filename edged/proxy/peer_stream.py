"""A large body on its way between two nodes, over TCP.

The holder sends a `StreamTicket` through the mesh, which is encrypted. The asker connects and sends the
ticket's token. The holder answers with frames: a length (4 bytes, big-endian), then AES-256-GCM ciphertext
and tag under the ticket's secret, with the frame's number as the nonce. A ticket is random, and used once.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator

import msgspec

from edged.cache.record import CHUNK_SIZE
from edged.cache.stored import BodyError, LargeBody
from edged.net.cipher import Cipher

TOKEN_SIZE = 16
_TAG_SIZE = 16
_CONNECT_SECONDS = 1.0
_READ_SECONDS = 2.0
_WRITE_SECONDS = 30.0


class StreamTicket(msgspec.Struct, array_like=True, gc=False):
    host: str
    """On the mesh, this is empty for the address that the holder's datagrams come from."""
    port: int
    token: bytes
    secret: bytes


class Unreachable(BodyError):
    """No connection could be made."""


async def send(writer: asyncio.StreamWriter, secret: bytes, body: LargeBody, size: int) -> None:
    """Raises OSError or BodyError."""
    cipher, number = Cipher(secret), 0
    async with contextlib.aclosing(body.read(0, size)) as pieces:
        async for piece in pieces:
            for start in range(0, len(piece), CHUNK_SIZE):
                sealed = cipher.encrypt(number.to_bytes(12), piece[start : start + CHUNK_SIZE], None)
                number += 1
                if writer.is_closing():
                    raise ConnectionResetError
                writer.writelines([len(sealed).to_bytes(4), sealed])
                async with asyncio.timeout(_WRITE_SECONDS):
                    await writer.drain()
                await asyncio.sleep(0)


async def receive(ticket: StreamTicket, size: int) -> AsyncGenerator[bytes, None]:
    """Yields exactly `size` bytes, or raises BodyError. It must run in a task."""
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            reader, writer = await asyncio.open_connection(ticket.host, ticket.port, limit=CHUNK_SIZE)
    except OSError as error:
        raise Unreachable(
            f"TCP port {ticket.port} of {ticket.host}: {error.strerror or 'no answer'}"
        ) from None
    cipher, number = Cipher(ticket.secret), 0
    try:
        writer.write(ticket.token)
        while size:
            async with asyncio.timeout(_READ_SECONDS):
                length = int.from_bytes(await reader.readexactly(4))
                plausible = 0 < length - _TAG_SIZE <= min(size, CHUNK_SIZE)
                sealed = await reader.readexactly(length) if plausible else b""
            if (piece := cipher.decrypt(number.to_bytes(12), sealed, None)) is None:
                raise BodyError("the stream was altered on its way")
            number, size = number + 1, size - len(piece)
            yield piece
    except (OSError, EOFError):
        raise BodyError("the stream stopped before its end") from None
    finally:
        writer.transport.abort()
