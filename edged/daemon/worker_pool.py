"""The owner's workers: starts and replaces them, and keeps what they hold in step with the index."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import itertools
import os
import pickle
import signal
import socket
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from edged import children
from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry, resource_of
from edged.cache.purge.purger import Purger
from edged.cache.record import resource_key
from edged.cache.shared_tables import SLICED
from edged.cache.watcher import CacheWatcher
from edged.daemon import worker_messages as messages
from edged.daemon.worker_session import WorkerSession
from edged.errors import UserError
from edged.failures import Failure
from edged.http.purges import Purge
from edged.net.server_tls import Keyring
from edged.net.sockets import BoundListener
from edged.proxy import siblings
from edged.proxy.peers import Peers
from edged.settings import Settings
from edged.tasks import Tasks
from edged_compiled import Int
from policies import Removal

_BARRIER_SECONDS = 3.0
_CATCH_UP_SECONDS = 0.5
_START_SECONDS = 30.0
_SILENT_CHECKS = 15
"""A worker that reports nothing through so many checks, a second apart, is replaced."""
_FLUSH_SECONDS = 10.0
_CAPACITY = Removal.CAPACITY
_Drop = messages.Drop


class WorkerSetup(NamedTuple):
    """What a worker needs to start."""

    settings: Settings
    node: str
    clock_offset: float
    redis_url: str
    socket_directory: str
    listeners: list[BoundListener]
    tables: int
    client_key: int
    keyring: Keyring = Keyring()
    observation_key: bytes = b""


class Load(NamedTuple):
    connections: int
    hot_bytes: int
    hot_objects: int


class WorkerPool(CacheWatcher):
    """The worker processes of a node that has more than one."""

    def __init__(self, engine: Engine, purger: Purger, peers: Peers | None) -> None:
        self.sessions: list[WorkerSession] = []
        self._engine = engine
        self._purger = purger
        self._peers = peers
        self._listening: list[int] = []
        self._keyring = Keyring()
        self._numbers = itertools.count()
        self._held_chunks: dict[int, int] = {}
        """How many workers may still be reading each."""
        self._stopping = False
        self._tasks = Tasks()
        self._running = Tasks()

    def serving(self) -> list[WorkerSession]:
        return [session for session in self.sessions if session.counters is not None]

    def loads(self) -> list[Load]:
        counters = filter(None, [session.counters for session in self.sessions])
        return [Load(each.connections, each.hot_bytes, each.hot_objects) for each in counters]

    async def start(self, setup: WorkerSetup) -> None:
        self._listening = [each.descriptor for each in setup.listeners]
        for left in Path(setup.socket_directory).glob("worker*.sock"):
            left.unlink()
        count = self._engine.settings.workers
        for number in range(count):
            self._running.supervise(
                "worker", functools.partial(self._run, number, setup), counter="worker_restarts"
            )
        self._tasks.supervise("worker", self._replace_silent_ones)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_START_SECONDS):
                while len(self.serving()) < count:
                    await asyncio.sleep(0.02)
        if not self.serving():
            raise UserError(f"no worker started within {_START_SECONDS:g} s; the lines above say why")

    def configure(self) -> None:
        for session in self.sessions:
            session.channel.send(messages.Configure(pickle.dumps(self._engine.settings)))

    def install(self, keyring: Keyring) -> None:
        self._keyring = keyring
        for session in self.sessions:
            session.channel.send(messages.Configure(pickle.dumps(keyring)))

    async def close(self, timeout: float) -> None:
        self._stopping = True
        for descriptor in self._listening:
            os.close(descriptor)
        for session in self.sessions:
            session.channel.send(messages.Drain(timeout))
        if ends := [session.channel.closed for session in self.sessions]:
            await asyncio.wait(ends, timeout=timeout + _FLUSH_SECONDS + _BARRIER_SECONDS)

    async def stop(self) -> None:
        self._stopping = True
        await self._running.close()
        await self._tasks.close()

    async def barrier(self) -> None:
        """A worker that does not answer is killed, since it may be serving what was purged."""
        for session in await self._round_trip(_BARRIER_SECONDS, False):
            os.kill(session.pid, signal.SIGKILL)

    async def catch_up(self) -> None:
        """Take the workers' latest counts, if they come quickly."""
        await self._round_trip(_CATCH_UP_SECONDS, True)

    # What the engine tells its watchers.

    def added(self, entry: IndexEntry, new: bool) -> None:
        self._count(entry, 1)

    def removed(self, entry: IndexEntry, why: Removal | None) -> None:
        self._count(entry, -1)
        session: WorkerSession
        for session in self.sessions:
            if entry.known_to & session.bit:
                session.writing.discard(entry.key)
                # What is evicted is still right to serve, so that need not wake the worker.
                if why is _CAPACITY:
                    session.channel.send_later(_Drop(entry.key, False))
                else:
                    session.channel.send(_Drop(entry.key, why is None))

    def changed(self, entry: IndexEntry) -> None:
        for session in self._knowing(entry):
            session.channel.send(session.tell(entry))

    def purge_began(self, purge: Purge, from_peer: bool, asked: bool) -> None:
        for session in self.sessions:
            session.tell_purge(purge, asked)

    async def purge_ended(self) -> None:
        await self.barrier()

    def hold_chunks(self, entry: IndexEntry, delete: Callable[[], None]) -> bool:
        """A revalidation passes chunks on to a new entry, so any worker may be reading them."""
        for session in self.sessions:
            if entry.chunks not in session.releases:
                self._held_chunks[entry.chunks] = self._held_chunks.get(entry.chunks, 0) + 1
                session.releases[entry.chunks] = functools.partial(self._released, entry.chunks, delete)
                session.channel.send(messages.Release(entry.chunks))
        return entry.chunks in self._held_chunks

    def chunks_held(self, chunks: int) -> bool:
        return chunks in self._held_chunks

    def write_again(self, entry: IndexEntry) -> bool:
        knowing = self._knowing(entry)
        if knowing and not entry.writer:
            entry.writer = knowing[0].pid
            knowing[0].writing.add(entry.key)
            knowing[0].channel.send(messages.WriteAgain(entry.key))
        return bool(knowing)

    def writes_pending(self) -> bool:
        return bool(self._held_chunks or [session for session in self.sessions if session.writing])

    def _count(self, entry: IndexEntry, change: Int) -> None:
        self._engine.tables.count_stored(resource_of(entry), change)
        if entry.traits.piece is not None:
            self._engine.tables.count_stored(resource_key(entry.origin, entry.url) ^ SLICED, change)

    def _knowing(self, entry: IndexEntry) -> list[WorkerSession]:
        return [session for session in self.sessions if entry.known_to & session.bit]

    def _released(self, chunks: int, delete: Callable[[], None]) -> None:
        self._held_chunks[chunks] -= 1
        if not self._held_chunks[chunks]:
            del self._held_chunks[chunks]
            delete()

    async def _round_trip(self, timeout: float, with_counters: bool) -> list[WorkerSession]:
        """Returns the workers that were late. One that is still starting holds nothing yet."""
        loop, number = asyncio.get_running_loop(), next(self._numbers)
        asked = {}
        for session in self.serving():
            session.barriers[number] = answered = loop.create_future()
            asked[answered] = session
            session.channel.send(messages.Barrier(number, with_counters))
        late = (await asyncio.wait(asked, timeout=timeout))[1] if asked else ()
        return [asked[future] for future in late if asked[future] in self.sessions]

    async def _replace_silent_ones(self) -> None:
        while True:
            await asyncio.sleep(1)
            for session in self.serving():
                session.silent_checks += 1
                if session.silent_checks > _SILENT_CHECKS:
                    os.kill(session.pid, signal.SIGKILL)

    async def _run(self, number: int, setup: WorkerSetup) -> None:
        if self._stopping:
            return
        setup = setup._replace(
            settings=self._engine.settings,
            keyring=self._keyring,
            observation_key=self._engine.stats.observations.key,
        )
        session = WorkerSession(number, self._engine, self._purger, self._peers, self._tasks)
        session.channel.send(messages.Configure(pickle.dumps(setup)))
        with children.running("edged.daemon.worker", pass_fds=[*self._listening, setup.tables]) as (
            child,
            end,
        ):
            session.pid = child.pid
            self.sessions.append(session)
            try:
                await _connect(session, end)
                await asyncio.shield(session.channel.closed)
            finally:
                self.sessions.remove(session)
                session.channel.close()
                session.end()
                Path(siblings.socket_path(setup.socket_directory, child.pid)).unlink(missing_ok=True)
        if not self._stopping:
            raise Failure(f"a worker ended with status {child.returncode}")


async def _connect(session: WorkerSession, end: socket.socket) -> None:
    await asyncio.get_running_loop().create_unix_connection(lambda: session.channel, sock=end.dup())
