"""The public listener with its routes, certificate and log. Every process has one, and reloads it."""

import socket

from edged.net.access_log import AccessLog
from edged.net.accounting import Accounting
from edged.net.listener import Handler, Listener
from edged.net.sockets import Certificates, tls_context
from edged.net.upstream import Upstreams
from edged.proxy.front import Front
from edged.settings import Settings
from edged.stats import Stats


class PreparedSettings:
    """All that can fail in applying settings. Building it changes nothing that is running."""

    def __init__(self, settings: Settings, node: str, stats: Stats) -> None:
        self.settings = settings
        self.node = node
        self.upstreams = Upstreams(settings, stats)
        self.router = self.upstreams.router
        certificate, key = settings.tls_cert, settings.tls_key
        self.tls = tls_context(certificate, key) if certificate and key else None
        self.log = AccessLog(settings, node, stats) if settings.access_log else None


class Serving:
    listener: Listener

    def __init__(self, parts: PreparedSettings, stats: Stats) -> None:
        self.front = Front(parts.settings, parts.upstreams, parts.node)
        self.accounting = Accounting(stats)
        self.accounting.log = parts.log
        self._certificates = Certificates(parts.tls) if parts.tls else None

    async def start(self, handler: Handler, listening: socket.socket) -> None:
        self.front.upstreams.start()
        self.listener = Listener(self.front.settings, handler, self.accounting)
        await self.listener.start([listening], self._certificates.listening if self._certificates else None)

    async def switch(self, parts: PreparedSettings) -> None:
        """Requests under way finish on the old routes."""
        routes, log = self.front.upstreams, self.accounting.log
        self.front.settings, self.front.upstreams, self.accounting.log = (
            parts.settings,
            parts.upstreams,
            parts.log,
        )
        parts.upstreams.start()
        self.listener.configure(parts.settings)
        if self._certificates and parts.tls:
            self._certificates.current = parts.tls
        await routes.close()
        if log is not None:
            await log.close()

    async def close(self, timeout: float) -> None:
        await self.listener.drain(timeout)
        await self.front.upstreams.close()
        if self.accounting.log is not None:
            await self.accounting.log.close()
