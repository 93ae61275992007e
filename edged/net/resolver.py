"""Finds the addresses of an origin's name, so that a slow or failing look-up costs no other route."""

import asyncio
import contextlib
import functools
import ipaddress
import logging
import socket
import threading
import time

from aiohappyeyeballs import AddrInfoType

from edged.stats import Stats

log = logging.getLogger("edged")

_REFRESH_SECONDS = 5.0


class Resolver:
    """Looks one name up, in a thread of its own and never twice at once. Keeps the last good answer."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._addresses: list[AddrInfoType] = []
        self._asked_at = 0.0
        self._failure: OSError | None = None
        self._looking: asyncio.Event | None = None
        self._literal = False
        with contextlib.suppress(ValueError):
            ipaddress.ip_address(host)
            self._addresses, self._literal = self._look_up(), True

    async def addresses(self, port: int, stats: Stats) -> list[AddrInfoType]:
        """Waits only if there has never been an answer. Raises OSError."""
        due = not self._addresses or time.monotonic() - self._asked_at > _REFRESH_SECONDS
        if due and not self._literal and self._looking is None:
            self._looking = asyncio.Event()
            arguments = (asyncio.get_running_loop(), stats)
            threading.Thread(target=self._run, args=arguments, name="resolver", daemon=True).start()
        if not self._addresses and self._looking is not None:
            await self._looking.wait()
        if not self._addresses:
            raise OSError(f"cannot resolve {self._host}: {self._failure}")
        return [(*info[:4], (info[4][0], port, *info[4][2:])) for info in self._addresses]

    def prefer(self, address: str) -> None:
        """This one answered, so it is tried first from now on."""
        self._addresses.sort(key=lambda info: info[4][0] != address)

    def _look_up(self) -> list[AddrInfoType]:
        return list(socket.getaddrinfo(self._host, 0, type=socket.SOCK_STREAM))

    def _run(self, loop: asyncio.AbstractEventLoop, stats: Stats) -> None:
        answer: list[AddrInfoType] | OSError
        try:
            answer = self._look_up()
        except (OSError, UnicodeError) as error:
            answer = OSError(str(error))
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(self._take, answer, stats)

    def _take(self, answer: list[AddrInfoType] | OSError, stats: Stats) -> None:
        if isinstance(answer, OSError):
            stats.events["origin_lookup_failures"] += 1
            if self._addresses and self._failure is None:
                log.warning("cannot resolve %s (%s); its last addresses stay in use", self._host, answer)
            self._failure = answer
        else:
            before, self._addresses, self._failure = self._addresses, answer, None
            if before:
                self.prefer(str(before[0][4][0]))
        looking, self._looking, self._asked_at = self._looking, None, time.monotonic()
        if looking is not None:
            looking.set()


@functools.cache
def resolver_of(host: str) -> Resolver:
    """Shared by every route that names the host, and kept across reloads."""
    return Resolver(host)
