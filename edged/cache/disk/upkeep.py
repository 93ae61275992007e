"""The owner's care of the disk: its free space, its health, and files that nothing refers to."""

import asyncio
import logging
import os
from collections.abc import Callable

from edged import clock
from edged.cache.directory import try_lock
from edged.cache.disk.files import FOLDERS
from edged.cache.engine import Engine
from edged.cache.policy.handover import offer_again
from edged.errors import UserError
from edged.tasks import Pacer
from edged.units import format_size
from policies import Removal

log = logging.getLogger("edged")

_CHECK_SECONDS = 1.0
_MOST_RESERVED = 1 << 30
"""A twentieth of the file system is left free, up to this much."""


class DiskUpkeep:
    """Keeps the disk tier within the space that there is, and free of orphans."""

    def __init__(self, engine: Engine, processes: Callable[[], list[int]]) -> None:
        """`processes` gives the ids of the node's workers."""
        assert engine.disk is not None and engine.store.disk is not None
        self.error: str | None = None
        self.full = False
        """The file system has too little room for `disk_capacity`."""
        self.swept = False
        self._engine = engine
        self.cache = engine.disk
        self._tier = engine.store.disk
        self._processes = processes

    def claim(self) -> None:
        """At start. Raises UserError."""
        layout = self._tier.layout
        try:
            layout.prepare()
            if try_lock(layout.root / "edged.lock") is None:
                raise UserError(f"disk_dir: another edged with this node's name is using {layout.root}")
        except OSError as error:
            self._say(str(error))

    async def run(self) -> None:
        """Sweeps every folder once the index has loaded, and then one each second. Runs until cancelled."""
        folder = 0
        while True:
            try:
                await self._measure()
                await self._tier.threads.run(
                    self._tier.layout.delete_drafts, {os.getpid(), *self._processes()}
                )
                if self._engine.loaded:
                    folder = (folder + 1) % FOLDERS
                    for each in [folder] if self.swept else range(FOLDERS):
                        await self._sweep(each)
                    self.swept = True
                self._say(None)
            except OSError as error:
                self._say(str(error))
            await asyncio.sleep(_CHECK_SECONDS)

    async def _measure(self) -> None:
        cache, wanted = self.cache, self._engine.settings.disk_capacity
        free, size = await self._tier.threads.run(self._tier.layout.free_space)
        limit = max(1, min(wanted, cache.used + free - min(_MOST_RESERVED, size // 20)))
        # Bodies that are arriving take space too, so the limit moves a little all the time.
        if not self.full and limit < wanted and limit - cache.used < size // 20:
            self.full = True
            log.warning("the disk is nearly full, so it holds %s of disk_capacity", format_size(limit))
        self.full &= limit < wanted
        pacer = Pacer()
        # A policy evicts only for a newcomer, so stored objects are offered again, to a smaller cache.
        for item in cache if cache.used > limit else ():
            if cache.used <= limit:
                break
            cache.capacity = max(limit, cache.used - item.size)
            cache.remove(item.key, Removal.REPLACED, clock.now())
            item.state = None
            offer_again(self._engine, item, cache)
            if pacer.due():
                await pacer.rest()
        cache.capacity = max(limit, cache.used)

    async def _sweep(self, folder: int) -> None:
        """An entry is in the index before its file is on the disk, so a file with none is an orphan."""
        pacer = Pacer()
        for key, chunks in await self._tier.threads.run(self._tier.layout.listed, folder):
            entry = self._engine.objects.entry(key)
            if entry is None or entry.chunks != chunks or not entry.on_disk:
                self._tier.delete(key, chunks, 0)
            if pacer.due():
                await pacer.rest()

    def _say(self, error: str | None) -> None:
        if error is not None and self.error is None:
            log.warning("the disk tier is failing, so large responses come from the origin: %s", error)
        elif error is None and self.error is not None:
            log.warning("the disk tier works again")
        self.error = error
