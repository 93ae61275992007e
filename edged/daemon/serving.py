"""The listener with its routes, certificate and log. Every process that serves has one, and reloads it."""

import asyncio
import socket
from collections.abc import Coroutine
from typing import Any

from edged.net.access_log import AccessLog
from edged.net.accounting import Accounting
from edged.net.listener import Listener
from edged.net.sockets import Certificates, tls_context
from edged.net.upstream import Upstreams
from edged.proxy.lookup import Sources
from edged.proxy.proxy import Proxy
from edged.settings import Settings
from edged.stats import Stats


class PreparedSettings:
    """All that can fail in applying settings. Building it changes nothing that is running."""

    def __init__(self, settings: Settings, node: str, stats: Stats) -> None:
        self.settings = settings
        self.node = node
        self.upstreams = Upstreams(settings, stats)
        certificate, key = settings.tls_cert, settings.tls_key
        self.tls = tls_context(certificate, key) if certificate and key else None
        self.log = AccessLog(settings, node, stats) if settings.access_log else None

    async def close(self) -> None:
        await self.upstreams.close()
        if self.log is not None:
            await self.log.close()


class Serving:
    """One process's proxy, and the listeners that feed it."""

    def __init__(self, prepared: PreparedSettings, sources: Sources, stats: Stats) -> None:
        self.prepared = prepared
        self._proxy = Proxy(prepared.settings, prepared.upstreams, prepared.node, sources)
        self._accounting = Accounting(stats, prepared.log)
        self._certificates = Certificates(prepared.tls) if prepared.tls else None
        self._clients = Listener(prepared.settings, self._proxy, self._accounting)
        self._workers = Listener(prepared.settings, self._proxy, self._accounting, relayed=True)

    def connections(self) -> int:
        return len(self._clients.connections)

    async def start(self, listening: socket.socket | None, relayed: socket.socket | None = None) -> None:
        """`relayed` takes the requests of other workers. An owner that has workers has neither socket."""
        self.prepared.upstreams.start()
        if relayed is not None:
            await self._workers.start(relayed)
        if listening is not None:
            await self._clients.start(listening, self._certificates.listening if self._certificates else None)

    def switch(self, prepared: PreparedSettings) -> Coroutine[Any, Any, None]:
        """Takes effect at once. Returns the work of closing what the old settings had open."""
        old, self.prepared, self._accounting.log = self.prepared, prepared, prepared.log
        prepared.upstreams.start()
        self._proxy.configure(prepared.settings, prepared.upstreams)
        self._clients.configure(prepared.settings)
        self._workers.configure(prepared.settings)
        if self._certificates and prepared.tls:
            self._certificates.current = prepared.tls
        return old.close()

    async def close(self, timeout: float) -> None:
        await asyncio.gather(self._clients.drain(timeout), self._workers.drain(timeout))
        await self.prepared.close()
