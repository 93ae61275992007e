"""Opens a connection to one server of an origin."""

import asyncio
import os
import socket
import ssl
from pathlib import Path

import aiohappyeyeballs

from edged.errors import UserError
from edged.net.origin import OriginConnection
from edged.net.resolver import resolver_of
from edged.net.tls import Tls
from edged.net.transport import Poller
from edged.setting_types import Server
from edged.stats import Stats
from edged_compiled.sockets import MOST_READ

_HEAD_START = 0.25
"""How long one address is tried alone (RFC 8305 §5)."""
_poller: Poller | None = None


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
    if server.socket is not None:
        return await dial_unix(server.socket)
    resolver = resolver_of(server.host)
    addresses = await resolver.addresses(server.port, stats)
    connection, ready = OriginConnection(), asyncio.Queue[Exception | None]()
    try:
        winner = await aiohappyeyeballs.start_connection(addresses, happy_eyeballs_delay=_HEAD_START)
    except OSError as error:  # The loop's own text does not say why.
        raise (OSError(error.errno, os.strerror(error.errno)) if error.errno else error) from None
    with winner:
        winner.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if len(addresses) > 1:
            resolver.prefer(winner.getpeername()[0])
        protocol = connection if context is None else Tls(connection, context, name, ready.put_nowait)
        poller().adopt(winner.detach(), None, protocol)
    try:
        if context is not None and (failure := await ready.get()) is not None:
            raise failure
    except BaseException:
        connection.transport.abort()
        raise
    return connection


async def dial_unix(path: str) -> OriginConnection:
    with socket.socket(socket.AF_UNIX) as end:
        end.setblocking(False)
        end.connect(path)  # It never has to wait: a server whose queue is full refuses.
        poller().adopt(end.detach(), None, connection := OriginConnection())
    return connection


def poller() -> Poller:
    """Of all origins' sockets. A server makes it at the start, while it is sure to have a descriptor."""
    global _poller
    if _poller is None or _poller.loop is not asyncio.get_running_loop():
        _poller = Poller(MOST_READ)
    return _poller
