"""One running node: the order in which its parts start, reload and stop."""

import asyncio
import contextlib
import functools
import logging
import os
import time
from collections.abc import Awaitable, Callable

from edged import clock, failures
from edged.cache import shared_tables
from edged.cache.directory import DataDirectory
from edged.cache.disk.upkeep import DiskUpkeep
from edged.cache.engine import Engine
from edged.cache.owner import LocalOwner
from edged.cache.policy import estimates, handover, signals
from edged.cache.policy.guard import PolicyGuard
from edged.cache.policy.scheduler import Scheduler
from edged.cache.purge.journal import PurgeJournal
from edged.cache.purge.purger import Purger
from edged.cache.recovery import Recovery
from edged.cache.redis.embedded import EmbeddedServer
from edged.cache.redis.link import RedisLink
from edged.cache.redis.topology import Topology
from edged.cache.spool import SpoolSpace
from edged.daemon import runtime
from edged.daemon.renewal import Renewal, read_certificates
from edged.daemon.serving import PreparedSettings, Serving
from edged.daemon.worker_pool import Load, WorkerPool, WorkerSetup
from edged.errors import UserError
from edged.mesh import MeshSettings
from edged.mesh.bridge import MeshBridge
from edged.net.server_tls import ServerTls
from edged.net.sockets import BoundListener
from edged.proxy.fetcher import Fetcher
from edged.proxy.lookup import Sources
from edged.proxy.prefetch import Prefetcher
from edged.setting_types import Address
from edged.settings import Settings
from edged.stats import Stats
from edged.tasks import Pacer, Tasks, paced
from policies.cache import Cache

log = logging.getLogger("edged")

_LOAD_SECONDS = 5.0
_FLUSH_SECONDS = 10.0
_NEED_RESTART = (
    "listen",
    "listeners",
    "admin",
    "admin_tls",
    "agent",
    "workers",
    "redis",
    "data_dir",
    "disk_capacity",
    "disk_dir",
    "node",
    "mesh",
)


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
        fetch_wait=settings.mesh_fetch_wait,
        stream_address=settings.mesh_stream_address,
        forget_after=settings.mesh_forget_after,
    )


class Node:
    """The owner process: the cache, and with one worker the proxy too. `open` makes one."""

    def __init__(
        self,
        prepared: PreparedSettings,
        renewal: Renewal,
        directory: DataDirectory,
        link: RedisLink,
        embedded: EmbeddedServer | None,
        stats: Stats,
    ) -> None:
        settings = prepared.settings
        self.name = directory.node
        self.stats = stats
        self.embedded = embedded
        self.renewal = renewal
        self.admin_tls = ServerTls()
        self.started = time.monotonic()
        self.draining = False
        self._directory = directory
        self._reloading = asyncio.Lock()
        self._policy_damaged = asyncio.Event()
        self._tasks = Tasks()

        tables = shared_tables.SharedTables(shared_tables.create(settings.capacity), settings.workers == 1)
        cache = handover.new_cache(settings, self.name)
        self.engine = engine = Engine(
            settings,
            cache,
            handover.new_disk_cache(settings, self.name),
            link,
            PurgeJournal(directory.path / "purges"),
            tables,
            stats,
        )
        self._guard = self._guarded(engine.cache)
        self.purger = Purger(engine)
        self.recovery = Recovery(engine)
        on_mesh = mesh_settings(settings, self.name, directory)
        self.bridge = MeshBridge(on_mesh, engine, self.purger) if on_mesh else None
        self._space = SpoolSpace(directory.path, settings.disk_path(self.name))
        self._space.configure(settings.largest_object(), settings.hot_tier, settings.disk_capacity)
        owner = LocalOwner(engine, self.purger)
        fetcher = Fetcher(owner, self.bridge, self._space, stats)
        self.serving = Serving(prepared, Sources(engine.store, owner, fetcher, None), stats)
        self._prefetcher = Prefetcher(engine, fetcher, lambda: self.serving.prepared.upstreams, self.name)
        self.scheduler = Scheduler(
            engine, directory.path, self._prefetcher.fetch, self.bridge.send if self.bridge else None
        )
        self.worker_pool = WorkerPool(engine, self.purger, self.bridge) if settings.workers > 1 else None
        self.disk = DiskUpkeep(engine, self._worker_ids) if engine.disk is not None else None
        engine.watchers += filter(None, [self.scheduler, self.worker_pool])

    @classmethod
    async def open(
        cls, settings: Settings, bound: list[BoundListener], stack: contextlib.AsyncExitStack
    ) -> "Node":
        """Starts a node. What must be undone goes on `stack`, which is unwound after `drain`."""
        stats = Stats()
        failures.count_in(stats.events)
        renewal = Renewal(read_certificates(settings), stats)
        first = bound[0].settings.address
        port = settings.listen.port or (first.port if isinstance(first, Address) else 0)
        directory = DataDirectory(settings.data_path(), settings.node, port)
        mesh_settings(settings, directory.node, directory)
        prepared = PreparedSettings(settings, directory.node, stats)
        embedded = EmbeddedServer(directory) if settings.redis is None else None
        if embedded is not None:
            stack.push_async_callback(embedded.close)
            await embedded.start()
        url = embedded.url if embedded else settings.redis.get_secret_value() if settings.redis else ""
        link = RedisLink(Topology(url), settings.redis_timeout, stats)
        stack.push_async_callback(link.close)
        await link.start()
        node = cls(prepared, renewal, directory, link, embedded, stats)
        await node._start(bound, url, stack)
        return node

    @property
    def settings(self) -> Settings:
        return self.serving.prepared.settings

    def load(self) -> Load:
        """Summed over the processes."""
        hot = self.engine.store.hot
        loads = [
            Load(self.serving.connections(), hot.used, len(hot)),
            *(self.worker_pool.loads() if self.worker_pool else ()),
        ]
        return Load(*map(sum, zip(*loads, strict=True)))

    def origin_health(self) -> dict[str, bool]:
        """A server is down if any process finds it so. Without health checks, only those that serve can."""
        reports = [each.counters for each in self.worker_pool.sessions] if self.worker_pool else []
        down = {server for each in reports if each is not None for server in each.origins_down}
        return {
            name: up and name not in down for name, up in self.serving.prepared.upstreams.health().items()
        }

    def _worker_ids(self) -> list[int]:
        return [session.pid for session in self.worker_pool.sessions] if self.worker_pool else []

    async def catch_up(self) -> None:
        """Bring `stats` and the index up to date with every process."""
        if self.worker_pool is not None:
            await self.worker_pool.catch_up()
        self.stats.settle()

    async def _start(
        self, bound: list[BoundListener], redis_url: str, stack: contextlib.AsyncExitStack
    ) -> None:
        stack.push_async_callback(self.engine.store.writer.close, _FLUSH_SECONDS)
        estimates.restore(self._directory.path, self.settings.policy, self.engine.cache.policy)
        runtime.settle()
        for tasks in (self._tasks, self._prefetcher.tasks):
            stack.push_async_callback(tasks.close)
        self.scheduler.start()
        stack.push_async_callback(self.scheduler.stop)
        if self.disk is not None:
            self.disk.claim()
            self._tasks.supervise("disk", self.disk.run)
        self._tasks.supervise("recovery", self.recovery.run)
        # A large cache goes on loading while the node serves; /readyz tells when it is done.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self.recovery.first_load.wait(), _LOAD_SECONDS)
        if self.bridge is not None:
            await self.bridge.start()
            stack.push_async_callback(self.bridge.close)
        self._install_keyring()
        if self.renewal.watched and not self.admin_tls.shares_tickets and self.worker_pool is not None:
            log.warning(
                "this Python hides OpenSSL, so a TLS session resumes only in the worker that began it"
            )
        await self.serving.start([] if self.worker_pool else bound)
        if self.worker_pool is not None:
            sockets = os.path.dirname(self._directory.socket_path("worker-0000000.sock"))
            tables = self.engine.tables.descriptor
            setup = WorkerSetup(
                self.settings,
                self.name,
                clock.offset(),
                redis_url,
                sockets,
                bound,
                tables,
                signals.client_key(),
            )
            stack.push_async_callback(self.worker_pool.stop)
            await self.worker_pool.start(setup)
        self._tasks.supervise("policy", self._keep_policy_sound)
        self._tasks.supervise("certificates", functools.partial(self.renewal.run, self._install_keyring))

    def _install_keyring(self) -> None:
        keyring = self.renewal.keyring()
        self.admin_tls.install(keyring, ["http/1.1"])
        self.serving.install(keyring)
        if self.worker_pool is not None:
            self.worker_pool.install(keyring)

    async def reload(self, load: Callable[[], Settings]) -> None:
        """A fault in the new settings leaves the old ones in force."""
        async with self._reloading:
            if self.draining:
                return
            try:
                settings = self._reloadable(load())
                cache = handover.cache_for(self.engine, settings)
                certificates = read_certificates(settings)
                prepared = PreparedSettings(settings, self.name, self.stats)
            except Exception as error:
                self.stats.events["reload_failures"] += 1
                log.error("the settings were not reloaded: %s", error)
                return
            if cache is not None:
                await self._prepare_policy(prepared.settings.policy, cache)
            self.engine.store.link.timeout = settings.redis_timeout
            handover.reconfigure(self.engine, settings, cache)
            self._space.configure(settings.largest_object(), settings.hot_tier, settings.disk_capacity)
            if self.worker_pool is not None:
                self.worker_pool.configure()
            closing = self.serving.switch(prepared)
            self.renewal.watched = certificates
            self._install_keyring()
            await closing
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
        """Replace a policy whose bookkeeping failed. It raises, so the supervisor paces the replacements."""
        async with self._reloading:
            self._policy_damaged.clear()
            if self._guard.damaged and not self.draining:
                cache = handover.new_cache(self.settings, self.name)
                await self._prepare_policy(self.settings.policy, cache)
                handover.reconfigure(self.engine, self.settings, cache)
                await paced(iter(lambda: handover.hand_over(self.engine), False))
                self.scheduler.start()
        await self._policy_damaged.wait()
        raise failures.Failure("the policy may have lost track of what is cached")

    async def _hand_over(self) -> None:
        await paced(iter(lambda: not self._guard.damaged and handover.hand_over(self.engine), False))
        if self._guard.damaged:
            self.stats.events["reload_failures"] += 1
            log.error("the new policy failed; the objects that it did not take are still served")

    async def _recheck_items(self) -> None:
        pacer = Pacer()
        for entry in self.engine.objects:
            if entry.item.limit > entry.item.expires:
                handover.recheck(self.engine, entry)
            if pacer.due():
                await pacer.rest()
