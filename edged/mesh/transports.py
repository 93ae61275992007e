"""Two ways to carry datagrams to a group, both of which may lose them: UDP multicast, and Redis pub/sub.

Both hand a node its own datagrams to the group, in turn with everyone else's.
"""

import asyncio
import errno
import secrets
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import groupby
from operator import itemgetter
from typing import Any

import msgspec
from redis.asyncio import ConnectionPool, Redis
from redis.exceptions import NoPermissionError, RedisError

from edged.cache.redis.options import options_of
from edged.cache.redis.topology import Topology, cause_of, close
from edged.errors import UserError
from edged.mesh.link import Address
from edged.mesh.settings import Group, uses_sentinel

Receive = Callable[[bytes, Address], None]
Fail = Callable[[str, Exception | str], None]

CHANNEL = "edged:mesh"
_BUFFER = 4 << 20
_READS_PER_TURN = 128
_TURN = 0.004
_IP_MULTICAST_ALL = 49
_NO_INTERFACE = (
    errno.ENODEV,
    errno.ENXIO,
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.EADDRNOTAVAIL,
    errno.EINVAL,
)
_RETRY = 0.2
_TIMEOUT = 2.0
_SENTINEL_GAP = 1.0


class _Turn:
    """Limits the time spent on datagrams in one turn of the loop, as each may be a whole object to store.

    It counts CPU time. A node that had to wait for a CPU is behind already, and must not also read less.
    """

    def __init__(self) -> None:
        self._wall, self._cpu = time.perf_counter() + _TURN, time.thread_time() + _TURN

    def over(self) -> bool:
        # The wall clock is the cheaper to read.
        return time.perf_counter() > self._wall and time.thread_time() > self._cpu


def open_socket(family: int, resources: ExitStack, receive: Receive) -> socket.socket:
    """A UDP socket that is read from now on, until `resources` close."""
    loop = asyncio.get_running_loop()
    endpoint = resources.enter_context(socket.socket(family, socket.SOCK_DGRAM))
    endpoint.setblocking(False)
    for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
        with suppress(OSError):
            endpoint.setsockopt(socket.SOL_SOCKET, option, _BUFFER)
    loop.add_reader(endpoint.fileno(), _read, endpoint, receive)
    resources.callback(loop.remove_reader, endpoint.fileno())
    return endpoint


def _read(endpoint: socket.socket, receive: Receive) -> None:
    turn = _Turn()
    for _ in range(_READS_PER_TURN):
        try:
            datagram, address = endpoint.recvfrom(65535)
        except OSError:
            return
        receive(datagram, address[:2])
        if turn.over():
            return


class Multicast:
    """Carries datagrams by UDP. One socket hears the group; another sends, from a port that names the node.

    The kernel ties both to the interface's index, which changes when the interface is made anew. The next
    heartbeat then fails to go out, and the group is joined again.
    """

    def __init__(self, group: Group, receive: Receive, fail: Fail) -> None:
        self._group = group
        self._target = group.address, group.port
        self._receive = receive
        self._fail = fail
        self._sending, self._listening = ExitStack(), ExitStack()
        self._sender: socket.socket | None = None
        self._next_join = 0.0
        self.connected = False
        self.fault = f"The interface {group.interface} is down or gone"
        """Why it is not connected."""
        self.local = group.interface, 0
        """Where peers can reach this node by TCP. Any port will do for 0."""

    async def open(self) -> None:
        group = self._group
        try:
            self._sender = sender = open_socket(socket.AF_INET, self._sending, self._receive)
            sender.bind((group.interface, 0))
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, group.ttl)
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 1)
            self._join(sender)
        except OSError as error:
            await self.close()
            raise UserError(
                f"cannot join {group.address}:{group.port} on interface {group.interface}: {error.strerror}"
            ) from None
        self.connected = True

    def _join(self, sender: socket.socket) -> None:
        """Joins on a new socket, since a membership on an interface that has vanished cannot be dropped."""
        interface = socket.inet_aton(self._group.interface)
        with ExitStack() as resources:
            listener = open_socket(socket.AF_INET, resources, self._receive)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if sys.platform == "linux":
                listener.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
            listener.bind(self._target)
            membership = socket.inet_aton(self._group.address) + interface
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            # Last, so that sending keeps failing until hearing works too.
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)
            self._listening.close()
            self._listening = resources.pop_all()

    def send(self, datagram: bytes, address: Address | None) -> None:
        if self._sender is None:
            return
        try:
            self._sender.sendto(datagram, address or self._target)
        except OSError as error:
            self._fail("cannot send to the mesh", error)
            if address is None and error.errno in _NO_INTERFACE:
                self._rejoin(self._sender)
        else:
            self.connected = self.connected or address is None

    def _rejoin(self, sender: socket.socket) -> None:
        self.connected = False
        if (now := time.monotonic()) >= self._next_join:
            self._next_join = now + _RETRY
            with suppress(OSError):
                self._join(sender)

    async def close(self) -> None:
        self.connected, self._sender = False, None
        self._listening.close()
        self._sending.close()


def _own_host(connection: Any) -> str:
    """The address from which this node reaches Redis."""
    name = connection._writer.get_extra_info("sockname")
    return str(name[0]) if isinstance(name, tuple) else "127.0.0.1"


class PubSub:
    """Carries datagrams by Redis: one channel for all, and one a node. A message is [sender, datagrams]."""

    _decoder = msgspec.msgpack.Decoder(tuple[str, list[bytes]])

    def __init__(self, url: str, heartbeat: float, receive: Receive, fail: Fail) -> None:
        self._sentinels = Topology(url) if uses_sentinel(url) else None
        self._moved = False
        self._redis = self._client({} if self._sentinels else options_of(url))
        self._silence = 3 * heartbeat + _TIMEOUT
        self._receive = receive
        self._fail = fail
        self._name = secrets.token_hex(8)
        self._queue: list[tuple[str, bytes]] = []
        self._queued_bytes = 0
        self._waiting = asyncio.Event()
        self._tried = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        self._publishing = asyncio.Lock()
        self.connected = False
        self.fault = ""
        self.local = "127.0.0.1", 0

    async def open(self) -> None:
        """Returns after one attempt. A server that is down is tried for as long as the node runs."""
        missing: list[str] = []
        with suppress(RedisError, OSError):
            await self._find_primary()
            missing = await self._missing_permissions()
        if missing:
            await self._redis.aclose()
            raise UserError(f"mesh: the Redis user has no permissions for: {' '.join(missing)}")
        self._tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._publish())]
        if self._sentinels is not None:
            self._tasks.append(asyncio.create_task(self._watch(self._sentinels)))
        await self._tried.wait()

    @staticmethod
    def _client(options: dict[str, Any]) -> Redis:
        defaults: dict[str, Any] = {
            "protocol": 2,
            "socket_timeout": _TIMEOUT,
            "socket_connect_timeout": _TIMEOUT,
        }
        return Redis.from_pool(ConnectionPool(**defaults | options))

    async def _find_primary(self) -> None:
        if self._sentinels is not None:
            found = self._client(await self._sentinels.primary_options())
            former, self._redis, self._moved = self._redis, found, False
            await close(former)

    async def _watch(self, sentinels: Topology) -> None:
        """A former primary still takes messages, but only those who stayed with it hear them."""
        while self._tasks:
            await asyncio.sleep(_SENTINEL_GAP)
            if self.connected and await sentinels.moved():
                self._moved = True

    async def _missing_permissions(self) -> list[str]:
        """In the words of `ACL SETUSER`."""
        missing: dict[str, None] = {}
        own = f"{CHANNEL}:{self._name}"
        for channel, rule in ((CHANNEL, f"&{CHANNEL}"), (own, f"&{CHANNEL}:*")):
            try:
                await self._redis.publish(channel, msgspec.msgpack.encode((self._name, [])))
            except NoPermissionError as error:
                missing["+publish" if "to run" in str(error) else rule] = None
            try:
                async with self._redis.pubsub() as subscription:
                    await subscription.subscribe(channel)
                    await subscription.get_message(timeout=_TIMEOUT)
            except NoPermissionError as error:
                missing["+subscribe" if "to run" in str(error) else rule] = None
        return list(missing)

    async def _listen(self) -> None:
        while self._tasks:
            try:
                await self._find_primary()
                async with self._redis.pubsub() as subscription:
                    await subscription.subscribe(f"{CHANNEL}:{self._name}", CHANNEL)
                    # This node's own heartbeats come back, so silence means a dead connection.
                    while (
                        self._tasks
                        and not self._moved
                        and (message := await subscription.get_message(timeout=self._silence))
                    ):
                        if message["type"] == "message":
                            await self._unpack(message["data"])
                            await asyncio.sleep(0)
                        elif message["data"] == 2:
                            self.connected, self.local = True, (_own_host(subscription.connection), 0)
                            self._tried.set()
                self.fault = "The mesh's Redis is down: it does not answer"
            except Exception as error:
                self.fault = f"The mesh's Redis is down: {cause_of(error).rstrip('.')}"
                self._fail("cannot hear the mesh through Redis", error)
            self.connected = False
            self._tried.set()
            await asyncio.sleep(_RETRY)

    async def _unpack(self, data: bytes) -> None:
        try:
            sender, datagrams = self._decoder.decode(data)
        except (msgspec.DecodeError, UnicodeDecodeError):
            sender, datagrams = "", [b""]
        turn = _Turn()
        for datagram in datagrams:
            self._receive(datagram, (sender[:16], 0))
            if turn.over():
                await asyncio.sleep(0)
                turn = _Turn()

    def send(self, datagram: bytes, address: Address | None) -> None:
        if self.connected and self._queued_bytes < _BUFFER:
            self._queue.append((f"{CHANNEL}:{address[0]}" if address else CHANNEL, datagram))
            self._queued_bytes += len(datagram)
            self._waiting.set()

    async def _publish(self) -> None:
        while self._tasks:
            await self._waiting.wait()
            await self._flush()

    async def _flush(self) -> None:
        async with self._publishing:
            self._waiting.clear()
            queue, self._queue, self._queued_bytes = self._queue, [], 0
            pipeline = self._redis.pipeline(transaction=False)
            for channel, run in groupby(queue, itemgetter(0)):
                datagrams = [datagram for _, datagram in run]
                for start in range(0, len(datagrams), _READS_PER_TURN):
                    batch = datagrams[start : start + _READS_PER_TURN]
                    pipeline.publish(channel, msgspec.msgpack.encode((self._name, batch)))
            try:
                await pipeline.execute()
            except Exception as error:
                self._fail("cannot send to the mesh through Redis", error)

    async def close(self) -> None:
        if self._tasks:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._flush(), _TIMEOUT / 4)
            tasks, self._tasks, self.connected = self._tasks, [], False
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._redis.aclose()
