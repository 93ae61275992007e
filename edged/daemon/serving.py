"""The public listener with its routes, certificate and log. Every process has one, and reloads it."""

import socket

from edged.http.routes import Routes
from edged.net.access_log import AccessLog
from edged.net.accounting import Ledger
from edged.net.listener import Handler, Listener
from edged.net.sockets import Certificates, tls_context
from edged.proxy.front import Front
from edged.settings import Settings
from edged.stats import Stats


class Parts:
    """All that can fail in applying settings. Building it changes nothing that is running."""

    def __init__(self, settings: Settings, node: str, stats: Stats) -> None:
        self.settings = settings
        self.node = node
        self.routes = Routes(settings, stats)
        certificate, key = settings.tls_cert, settings.tls_key
        self.tls = tls_context(certificate, key) if certificate and key else None
        self.log = AccessLog(settings, node, stats) if settings.access_log else None


class Serving:
    listener: Listener

    def __init__(self, parts: Parts, stats: Stats) -> None:
        self.front = Front(parts.settings, parts.routes, parts.node)
        self.ledger = Ledger(stats)
        self.ledger.log = parts.log
        self._certificates = Certificates(parts.tls) if parts.tls else None

    async def start(self, handler: Handler, listening: socket.socket) -> None:
        self.front.routes.start()
        self.listener = Listener(self.front.settings, handler, self.ledger)
        await self.listener.start([listening], self._certificates.listening if self._certificates else None)

    async def switch(self, parts: Parts) -> None:
        """Requests under way finish on the old routes."""
        routes, log = self.front.routes, self.ledger.log
        self.front.settings, self.front.routes, self.ledger.log = parts.settings, parts.routes, parts.log
        parts.routes.start()
        self.listener.configure(parts.settings)
        if self._certificates and parts.tls:
            self._certificates.current = parts.tls
        await routes.close()
        if log is not None:
            await log.close()

    async def close(self, timeout: float) -> None:
        await self.listener.drain(timeout)
        await self.front.routes.close()
        if self.ledger.log is not None:
            await self.ledger.log.close()
