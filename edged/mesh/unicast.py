"""Carries datagrams by UDP to one address at a time, and finds the listed peers' addresses."""

import asyncio
import contextlib
import ipaddress
import socket
from contextlib import ExitStack

from edged.errors import UserError
from edged.mesh.link import Address, label
from edged.mesh.settings import PeerList
from edged.mesh.transports import Fail, Receive, open_socket
from edged.net.resolver import Resolver
from edged.stats import Stats
from edged.tasks import Tasks

_FIRST_ANSWER_SECONDS = 2.0
_LOOK_GAP = 1.0


class Unicast:
    """One socket, of one family. The `MeshLink` sends a copy to each node of what a group would carry."""

    def __init__(self, peers: PeerList, port: int, receive: Receive, fail: Fail) -> None:
        self.connected = False
        self.fault = "The mesh's socket is closed"
        self.local = peers.host, port
        self.listed: dict[Address, list[Address]] = {entry: [] for entry in peers.entries}
        """By listed name and port: its addresses, if it has had any."""
        self._ip = ipaddress.ip_address(peers.host)
        self._family = socket.AF_INET6 if self._ip.version == 6 else socket.AF_INET
        self._receive = receive
        self._fail = fail
        self._resources = ExitStack()
        self._tasks = Tasks()

    @property
    def own_address(self) -> Address:
        loopback = "::1" if self._ip.version == 6 else "127.0.0.1"
        return loopback if self._ip.is_unspecified else self.local[0], self.local[1]

    async def open(self) -> None:
        try:
            self._socket = open_socket(self._family, self._resources, self._receive)
            if self._family == socket.AF_INET6:
                self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            self._socket.bind(self.local)
        except OSError as error:
            await self.close()
            raise UserError(f"cannot listen for the mesh on {label(self.local)}: {error.strerror}") from None
        self.connected, self.local = True, self._socket.getsockname()[:2]
        tried = [asyncio.Event() for _ in self.listed]
        for entry, event in zip(self.listed, tried, strict=True):
            self._tasks.spawn(self._follow(entry, event))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_ANSWER_SECONDS):
                for event in tried:
                    await event.wait()

    async def _follow(self, entry: Address, tried: asyncio.Event) -> None:
        """The resolver asks again every few seconds, and keeps its last answer through a failure."""
        resolver, uncounted = Resolver(entry[0]), Stats()
        while True:
            with contextlib.suppress(OSError):
                found = await resolver.addresses(entry[1], uncounted)
                self.listed[entry] = [
                    (str(info[4][0]), entry[1]) for info in found if info[0] == self._family
                ]
            tried.set()
            await asyncio.sleep(_LOOK_GAP)

    def send(self, datagram: bytes, address: Address | None) -> None:
        if self.connected and address is not None:
            try:
                self._socket.sendto(datagram, address)
            except OSError as error:
                self._fail("cannot send to a peer", f"{label(address)}: {error.strerror}")

    async def close(self) -> None:
        self.connected = False
        self._resources.close()
        await self._tasks.close()
