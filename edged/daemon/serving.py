"""The listeners with their routes and log. Every process that serves has them, and reloads them."""

import asyncio
import socket
from collections.abc import Coroutine, Sequence
from pathlib import Path
from typing import Any

from edged.listener_settings import ListenerSettings
from edged.net import dial
from edged.net.access_log import AccessLog
from edged.net.accounting import Accounting
from edged.net.listener import Listeners
from edged.net.redirect import HttpsRedirect
from edged.net.server_tls import Keyring
from edged.net.sockets import BoundListener
from edged.net.upstream import Upstreams
from edged.proxy.lookup import Sources
from edged.proxy.proxy import Proxy
from edged.setting_types import Address
from edged.settings import Settings
from edged.stats import Stats


class PreparedSettings:
    """All that can fail in applying settings. Building it changes nothing that is running."""

    def __init__(self, settings: Settings, node: str, stats: Stats) -> None:
        self.settings = settings
        self.node = node
        self.upstreams = Upstreams(settings, stats)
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
        self._clients = Listeners(prepared.settings, self._accounting)
        self._workers = Listeners(prepared.settings, self._accounting, relayed=True)

    def connections(self) -> int:
        return len(self._clients.connections)

    def install(self, keyring: Keyring) -> None:
        """Call it before `start`, and after each `switch`."""
        self._clients.install(keyring)

    async def start(self, bound: Sequence[BoundListener], relayed: socket.socket | None = None) -> None:
        """`relayed` takes the requests of other workers. An owner that has workers has no sockets."""
        dial.poller()
        self.prepared.upstreams.start()
        if relayed is not None:
            self._workers.start(relayed, ListenerSettings(address=Path(relayed.getsockname())), self._proxy)
        secure = [each.settings.address for each in bound if each.settings.tls]
        port = next((address.port for address in secure if isinstance(address, Address)), 443)
        for settings, descriptor in bound:
            handler = (
                HttpsRedirect(self._proxy, self._clients, port) if settings.redirect_to_https else self._proxy
            )
            self._clients.start(socket.socket(fileno=descriptor), settings, handler)

    def switch(self, prepared: PreparedSettings) -> Coroutine[Any, Any, None]:
        """Takes effect at once. Returns the work of closing what the old settings had open."""
        old, self.prepared, self._accounting.log = self.prepared, prepared, prepared.log
        prepared.upstreams.start()
        self._proxy.configure(prepared.settings, prepared.upstreams)
        self._clients.configure(prepared.settings)
        self._workers.configure(prepared.settings)
        return old.close()

    async def close(self, timeout: float) -> None:
        await asyncio.gather(self._clients.drain(timeout), self._workers.drain(timeout))
        await self.prepared.close()
