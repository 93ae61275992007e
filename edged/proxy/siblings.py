"""Hands a request to the worker that is fetching its response, or has not written that to Redis yet.

This is how concurrent misses share one fetch across workers, and get its body as it arrives.
"""

from __future__ import annotations

import functools
import os

from edged.http.exchange import Exchange
from edged.net.connection import RELAYED_FOR
from edged.net.dial import dial_unix
from edged.net.origin import OriginError, OriginRequest, OriginResponse
from edged.net.pool import OriginPool
from edged.stats import Stats

# The other worker enforces the real timeouts, and the owner replaces one that hangs.
_NO_TIMEOUT = 7 * 86400.0


def socket_path(directory: str, pid: int) -> str:
    return f"{directory}/worker-{pid}.sock"


class Siblings:
    """Connections to the node's other workers, by process id."""

    def __init__(self, directory: str) -> None:
        self._directory = directory
        self._pools: dict[int, OriginPool] = {}

    async def relay(self, pid: int, exchange: Exchange) -> OriginResponse | None:
        """For a GET or HEAD with no body. None if that process is no worker, or has gone."""
        request, path = exchange.request, socket_path(self._directory, pid)
        if pid not in self._pools:
            if not os.path.exists(path):
                return None
            self._pools[pid] = OriginPool(
                functools.partial(dial_unix, path), b"", _NO_TIMEOUT, _NO_TIMEOUT, Stats()
            )
        scheme, _, authority = request.site.partition(b"://")
        lines = b"Host: %b\r\nX-Forwarded-Proto: %b\r\n%b: %b\r\n" % (
            authority,
            scheme,
            RELAYED_FOR,
            request.peer,
        )
        if before := request.forwarded_for():
            lines += b"X-Forwarded-For: %b\r\n" % before
        outgoing = OriginRequest(request.method, request.target, lines + request.received().block, True)
        outgoing.client = exchange
        try:
            return await self._pools[pid].call(outgoing)
        except OriginError:
            if (pool := self._pools.pop(pid, None)) is not None:
                pool.close()
            return None

    def trim(self) -> None:
        for pool in self._pools.values():
            pool.trim()
