"""Opens a connection to one server of an origin."""

import asyncio
import ssl
from pathlib import Path

import aiohappyeyeballs

from edged.errors import UserError
from edged.net.origin import OriginConnection
from edged.net.resolver import resolver_of
from edged.net.tls import Tls
from edged.setting_types import Server
from edged.stats import Stats

_HEAD_START = 0.25
"""How long one address is tried alone (RFC 8305 §5)."""


def trust(authorities: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=authorities)
    except OSError as error:
        raise UserError(f"origin_ca: cannot load {authorities}: {error.strerror or error}") from None
    # Python 3.13 changed both defaults, and the strict one refuses a CA made by plain `openssl req -x509`.
    context.verify_flags = context.verify_flags & ~ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    context.set_alpn_protocols(["http/1.1"])
    return context


async def dial(server: Server, context: ssl.SSLContext | None, name: str, stats: Stats) -> OriginConnection:
    """Races the server's addresses. `name` is for SNI, and the certificate must have it."""
    loop, resolver = asyncio.get_running_loop(), resolver_of(server.host)
    if server.socket is not None:
        return (await loop.create_unix_connection(OriginConnection, server.socket))[1]
    addresses = await resolver.addresses(server.port, stats)
    connection, ready = OriginConnection(), asyncio.Queue[Exception | None]()

    def protocol() -> asyncio.Protocol:
        return connection if context is None else Tls(connection, context, name, ready.put_nowait)

    if len(addresses) == 1:
        transport, _ = await loop.create_connection(protocol, str(addresses[0][4][0]), server.port)
    else:
        winner = await aiohappyeyeballs.start_connection(addresses, happy_eyeballs_delay=_HEAD_START)
        transport, _ = await loop.create_connection(protocol, sock=winner)
        if peer := transport.get_extra_info("peername"):
            resolver.prefer(peer[0])
    try:
        if context is not None and (error := await ready.get()) is not None:
            raise error
    except BaseException:
        transport.abort()
        raise
    return connection
