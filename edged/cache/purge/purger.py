"""Carries out purges: on the cache, on the fetches under way, and in the journal."""

import itertools
import logging
from collections.abc import Awaitable, Callable, Collection, Iterable

from edged import clock
from edged.cache.engine import Engine
from edged.http.purges import Purge
from edged.tasks import Pacer, paced
from policies import Item, Removal

log = logging.getLogger("edged")

_FLUSH_SECONDS = 0.25
_LONGEST_ROLLBACK = 900.0
_MOST_UNSURE = 2000
_COMPLAINT_SECONDS = 60.0


class PurgeWatch:
    """Held from before a fetch begins until it is stored, to learn of the purges in between."""

    __slots__ = ("_tags", "_url", "_void")

    def __init__(self, url: bytes) -> None:
        self._url = url
        self._void = False
        self._tags: set[bytes] = set()

    def notice(self, purge: Purge) -> None:
        if purge.kind == "tag":
            self._tags.add(purge.value)
        elif purge.matches(self._url, ()):
            self._void = True

    def valid(self, tags: Collection[bytes] | None) -> bool:
        """With None, the response's tags are not known yet, so any tag may cover it."""
        return not (self._void or (self._tags and (tags is None or not self._tags.isdisjoint(tags))))


class Purger:
    def __init__(self, engine: Engine) -> None:
        self.tickets: set[PurgeWatch] = set()
        self.asked = 0
        """Purges so far, leaving aside this node's invalidations."""
        self.sweeps = 0
        """Purges that have begun and not ended. Meanwhile the cache may hold what they cover."""
        self.spread: Callable[[Purge], None] = lambda purge: None
        """Tells the other nodes."""
        self.barrier: Callable[[], Awaitable[None]] | None = None
        """Returns once no worker process holds a copy that was dropped here."""
        self._engine = engine
        self._unsure_until = clock.now() + _LONGEST_ROLLBACK
        self._unsure = 0
        self._started = engine.journal.next_generation()
        self._complain_at = 0.0

    async def purge(self, purge: Purge) -> int:
        """Returns the number of objects covered. Raises OSError, after purging, if the journal failed."""
        self._count(purge)
        try:
            return await self._carry_out(purge, spread=True, routine=False)
        finally:
            await self._engine.content.writer.flushed(_FLUSH_SECONDS)
            await self._engine.journal.sync()

    async def follow(self, purge: Purge) -> None:
        """As `purge`, for a peer's. These are too many to wait for the disk: the caller syncs the journal."""
        self._count(purge)
        await self._carry_out(purge, spread=False, routine=purge.kind == "url")

    async def invalidate(self, url: bytes) -> None:
        """RFC 9111 §4.4."""
        try:
            await self._carry_out(Purge("url", url[url.find(b"//") :]), spread=True, routine=True)
        except OSError as error:
            if clock.now() >= self._complain_at:
                self._complain_at = clock.now() + _COMPLAINT_SECONDS
                log.error("cannot record a purge: %s", error)

    def _count(self, purge: Purge) -> None:
        self._engine.stats.purges[purge.kind] += 1
        self.asked += 1

    async def _carry_out(self, purge: Purge, spread: bool, routine: bool) -> int:
        for ticket in self.tickets:
            ticket.notice(purge)
        if spread:
            self.spread(purge)
        try:
            if not (routine and self._never_stored(purge.normal_value)):
                self._engine.journal.add(purge)
        finally:
            count = await self._sweep(purge)
        return count

    def _never_stored(self, url: bytes) -> bool:
        """Most writes to a site name such a URL, and would only fill the journal.

        At first, Redis may yet go back to a state from before this process began, with other URLs in it. So
        the first few are recorded, and then one entry that stands for every URL that was not found at start.
        """
        engine, held = self._engine, self._engine.index.ever_held
        if not engine.loaded or url[:2] != b"//" or url[2:3] == b"/" or url in held:
            return False
        if clock.now() < self._unsure_until:
            self._unsure += 1
            if self._unsure <= _MOST_UNSURE:
                return False
            engine.journal.keep_only(held, self._started)
            self._unsure_until = 0.0
        return True

    async def _sweep(self, purge: Purge) -> int:
        """A large cache takes many turns of the loop. What is stored meanwhile is newer than the purge."""
        engine, pacer, count = self._engine, Pacer(), 0
        generation, now = engine.journal.next_generation(), clock.now()
        recipes = engine.absent.recipes
        self.sweeps += 1
        if not purge.soft:
            recipes.purges.append(purge)
        try:
            for item in self._candidates(purge):
                entry = item.value if item is not None else None
                if item and entry and entry.generation < generation and purge.matches(entry.url, entry.tags):
                    count += 1
                    if purge.soft:
                        engine.expire(item, now)
                    else:
                        engine.remove(item.key, Removal.PURGED)
                if pacer.due():
                    await pacer.rest()
            await paced(
                itertools.chain(engine.shadow.purge(purge, now), () if purge.soft else recipes.purge(purge))
            )
        finally:
            self.sweeps -= 1
            if not purge.soft:
                recipes.purges.remove(purge)
        if self.barrier is not None:
            await self.barrier()
        return count

    def _candidates(self, purge: Purge) -> Iterable[Item | None]:
        engine = self._engine
        if purge.kind in ("prefix", "all"):
            return engine.objects
        keys = (
            engine.index.tagged(purge.value) if purge.kind == "tag" else engine.index.candidates(purge.value)
        )
        return (engine.objects.get(key) for key in keys)
