"""One running node: the order in which its parts start, reload and stop."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Awaitable, Callable

from edged import failures
from edged.cache.directory import DataDirectory
from edged.cache.engine import Engine, new_cache
from edged.cache.policy import estimates
from edged.cache.policy.guard import PolicyGuard
from edged.cache.policy.scheduler import Scheduler
from edged.cache.purge.journal import PurgeJournal
from edged.cache.purge.purger import Purger
from edged.cache.recovery import Recovery
from edged.cache.redis.content import RedisStore
from edged.cache.redis.embedded import EmbeddedServer
from edged.cache.redis.link import RedisLink
from edged.cache.redis.topology import Topology
from edged.cache.spool import SpoolSpace
from edged.daemon import runtime
from edged.daemon.serving import PreparedSettings, Serving
from edged.daemon.worker_pool import WorkerPool
from edged.errors import UserError
from edged.mesh import MeshSettings
from edged.mesh.bridge import MeshBridge
from edged.proxy.fetcher import Fetcher
from edged.proxy.handler import Proxy
from edged.proxy.prefetch import Prefetcher
from edged.settings import Settings
from edged.stats import Stats
from edged.tasks import Pacer, Tasks, paced
from policies.cache import Cache

log = logging.getLogger("edged")

_LOAD_SECONDS = 5.0
_FLUSH_SECONDS = 10.0
_LEAST_SPOOL_ROOM = 1 << 30
_NEED_RESTART = ("listen", "admin", "agent", "workers", "redis", "data_dir", "node", "mesh")


def mesh_settings(settings: Settings, node: str, directory: DataDirectory | None) -> MeshSettings | None:
    if settings.mesh is None:
        return None
    return MeshSettings(
        settings.mesh.get_secret_value(),
        settings.mesh_key.get_secret_value() if settings.mesh_key else "",
        node,
        state_dir=directory.path if directory else None,
        max_object_size=settings.mesh_max_object_size,
        send_rate=settings.mesh_rate,
        mtu=settings.mesh_mtu,
        object_loss=settings.mesh_object_loss,
        datagram_loss=settings.mesh_datagram_loss,
        peer_fetch=settings.mesh_peer_fetch,
    )


class Node:
    """`start` puts what must be undone on `stack`, which is unwound after `drain`."""

    engine: Engine
    purger: Purger
    fetcher: Fetcher
    recovery: Recovery
    scheduler: Scheduler
    serving: Serving

    def __init__(self, settings: Settings, listening: socket.socket) -> None:
        self.stats = Stats()
        failures.count_in(self.stats.events)
        self.started = time.monotonic()
        self.draining = False
        self.embedded: EmbeddedServer | None = None
        self.bridge: MeshBridge | None = None
        self.worker_pool: WorkerPool | None = None
        self._listening = listening
        self._directory = DataDirectory(settings.data_path(), settings.node, listening.getsockname()[1])
        self.name = self._directory.node
        self._mesh_settings = mesh_settings(settings, self.name, self._directory)
        self._parts = PreparedSettings(settings, self.name, self.stats)
        self._reloading = asyncio.Lock()
        self._policy_damaged = asyncio.Event()
        self._tasks = Tasks()

    @property
    def settings(self) -> Settings:
        return self._parts.settings

    @property
    def connections(self) -> int:
        return len(self.serving.listener.connections) + (
            self.worker_pool.connections if self.worker_pool else 0
        )

    async def start(self, stack: contextlib.AsyncExitStack) -> None:
        settings, path = self.settings, self._directory.path
        content = RedisStore(await self._connect(stack), self.name, self.stats)
        stack.push_async_callback(content.writer.close, _FLUSH_SECONDS)
        self.engine = engine = Engine(
            settings, self.name, self._parts.router, content, PurgeJournal(path / "purges"), self.stats
        )
        self._guard = self._guarded(engine.cache)
        self.purger = Purger(engine)
        self.recovery = Recovery(engine)
        self._room = SpoolSpace(path, max(_LEAST_SPOOL_ROOM, 4 * engine.largest))
        self.fetcher = Fetcher(engine, self.purger, self._room)
        self.serving = Serving(self._parts, self.stats)
        prefetcher = Prefetcher(engine, self.fetcher, self.serving.front)
        self.scheduler = Scheduler(engine, path)
        self.scheduler.fetch = prefetcher.fetch
        proxy = Proxy(self.serving.front, engine, self.fetcher, self.purger, self.serving.accounting)
        estimates.restore(path, settings.policy, engine.cache.policy)
        runtime.settle()

        for tasks in (self._tasks, self.fetcher.tasks, prefetcher.tasks):
            stack.push_async_callback(tasks.close)
        self.scheduler.start()
        stack.push_async_callback(self.scheduler.stop)
        self._tasks.supervise("recovery", self.recovery.run)
        # A large cache goes on loading while the node serves; /readyz tells when it is done.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.recovery.first_load.wait(), _LOAD_SECONDS)
        if self._mesh_settings is not None:
            self.bridge = MeshBridge(self._mesh_settings, engine, self.purger)
            await self.bridge.start()
            stack.push_async_callback(self.bridge.close)
            self.fetcher.peers, self.scheduler.send = self.bridge, self.bridge.send
        if settings.workers > 1:
            self.worker_pool = WorkerPool(
                engine, proxy, self.serving.accounting, self._directory.socket_path("workers.sock")
            )
            self.purger.barrier = self.worker_pool.barrier
            await self.worker_pool.start(settings.workers - 1, self._listening)
        await self.serving.start(proxy, self._listening)
        self._tasks.supervise("policy", self._keep_policy_sound)

    async def reload(self, load: Callable[[], Settings]) -> None:
        """A fault in the new settings leaves the old ones in force."""
        async with self._reloading:
            if self.draining:
                return
            try:
                settings = self._reloadable(load())
                cache = self.engine.cache_for(settings)
                parts = PreparedSettings(settings, self.name, self.stats)
            except Exception as error:
                self.stats.events["reload_failures"] += 1
                log.error("the settings were not reloaded: %s", error)
                return
            if cache is not None:
                await self._prepare_policy(parts.settings.policy, cache)
            self._parts = parts
            self.engine.content.link.timeout = settings.redis_timeout
            self.engine.reconfigure(parts.settings, parts.router, cache)
            self._room.limit = max(_LEAST_SPOOL_ROOM, 4 * self.engine.largest)
            if self.worker_pool is not None:
                self.worker_pool.configure()
            await self.serving.switch(parts)
            await self._recheck_items()
            if cache is not None:
                await self._hand_over()
                self.scheduler.start()
            if self.worker_pool is not None:
                await self.worker_pool.barrier()
            self.stats.events["reloads"] += 1
            log.info("reloaded the settings")

    async def drain(self) -> None:
        self.draining = True
        async with self._reloading:
            timeout = self.settings.drain_timeout
            closing: list[Awaitable[None]] = [self.serving.close(timeout)]
            if self.worker_pool is not None:
                closing.append(self.worker_pool.close(timeout))
            await asyncio.gather(*closing)

    async def _connect(self, stack: contextlib.AsyncExitStack) -> RedisLink:
        if self.settings.redis is not None:
            url = self.settings.redis.get_secret_value()
        else:
            self.embedded = EmbeddedServer(self._directory)
            stack.push_async_callback(self.embedded.close)
            await self.embedded.start()
            url = self.embedded.url
        link = RedisLink(Topology(url), self.settings.redis_timeout, self.stats)
        stack.push_async_callback(link.close)
        await link.start()
        return link

    def _reloadable(self, new: Settings) -> Settings:
        old = self.settings
        if (new.tls_cert is None) != (old.tls_cert is None):
            raise UserError("turning TLS on or off needs a restart")
        if old.admin_token and not new.admin_token:
            raise UserError("removing admin_token needs a restart")
        fixed = [name for name in Settings.model_fields if name in _NEED_RESTART or name.startswith("mesh_")]
        kept = {name: getattr(old, name) for name in fixed if getattr(old, name) != getattr(new, name)}
        if kept:
            log.warning("a change of %s needs a restart", ", ".join(kept))
        return new.model_copy(update=kept)

    def _guarded(self, cache: Cache) -> PolicyGuard:
        cache.policy = guard = PolicyGuard(cache.policy, self._policy_damaged.set)
        return guard

    async def _prepare_policy(self, name: str, cache: Cache) -> None:
        """Stop the present policy's work, and give the next one, in `cache`, what was saved for it."""
        await self.scheduler.stop()
        await estimates.restore_while_serving(self._directory.path, name, cache.policy)
        self._guard.replaced = True
        self._guard = self._guarded(cache)

    async def _keep_policy_sound(self) -> None:
        """Replace a policy whose bookkeeping failed. Raising leaves it to the supervisor to say when."""
        async with self._reloading:
            self._policy_damaged.clear()
            if self._guard.damaged and not self.draining:
                cache = new_cache(self.settings, self.name)
                await self._prepare_policy(self.settings.policy, cache)
                self.engine.reconfigure(self.settings, self._parts.router, cache)
                await paced(iter(self.engine.hand_over, False))
                self.scheduler.start()
        await self._policy_damaged.wait()
        raise failures.Failure("the policy may have lost track of what is cached")

    async def _hand_over(self) -> None:
        await paced(iter(lambda: not self._guard.damaged and self.engine.hand_over(), False))
        if self._guard.damaged:
            self.stats.events["reload_failures"] += 1
            log.error("the new policy failed; the objects that it did not take are still served")

    async def _recheck_items(self) -> None:
        pacer = Pacer()
        for item in self.engine.objects:
            if item.value is not None and item.limit > item.expires:
                self.engine.recheck(item)
            if pacer.due():
                await pacer.rest()
