"""Carries out purges: on the cache, on the fetches under way, and in the journal."""

import logging
from collections.abc import Awaitable, Callable, Collection, Iterable

from edged import clock
from edged.engine.engine import Engine
from edged.purges import Purge
from edged.tasks import Pacer
from policies import Item, Removal

log = logging.getLogger("edged")

_FLUSH_SECONDS = 0.25
_LONGEST_ROLLBACK = 900.0


class Ticket:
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
        self.tickets: set[Ticket] = set()
        self.spread: Callable[[Purge], None] = lambda purge: None
        """Tells the other nodes."""
        self.barrier: Callable[[], Awaitable[None]] | None = None
        """Returns once no worker process holds a copy that was dropped here."""
        self._engine = engine
        self._unsure_until = clock.now() + _LONGEST_ROLLBACK

    async def purge(self, purge: Purge, *, spread: bool = True) -> int:
        """Returns the number of objects covered. Raises OSError, after purging, if the journal failed."""
        engine = self._engine
        engine.stats.purges[purge.kind] += 1
        self._announce(purge, spread)
        try:
            engine.journal.add(purge)
        finally:
            count = await self._sweep(purge)
        if spread:
            await engine.journal.sync()
            await engine.content.writer.flushed(_FLUSH_SECONDS)
        return count

    async def invalidate(self, url: bytes) -> None:
        """RFC 9111 §4.4. Every write to a site comes here, and most name a URL that is never stored.

        Those stay out of the journal, which they would fill. But Redis may yet go back to a state from before
        this process began, so at first nothing can be ruled out.
        """
        engine, purge = self._engine, Purge("url", url[url.find(b"//") :])
        self._announce(purge, spread=True)
        if not engine.loaded or clock.now() < self._unsure_until or engine.index.may_have_held(purge.value):
            try:
                engine.journal.add(purge)
            except OSError as error:
                log.error("cannot record a purge: %s", error)
        await self._sweep(purge)

    def _announce(self, purge: Purge, spread: bool) -> None:
        for ticket in self.tickets:
            ticket.notice(purge)
        if spread:
            self.spread(purge)

    async def _sweep(self, purge: Purge) -> int:
        """A large cache takes many turns of the loop. What is stored meanwhile is newer than the purge."""
        engine, pacer, count = self._engine, Pacer(), 0
        generation, now = engine.journal.next_generation(), clock.now()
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
        if self.barrier is not None:
            await self.barrier()
        return count

    def _candidates(self, purge: Purge) -> Iterable[Item | None]:
        engine = self._engine
        if purge.kind in ("prefix", "all"):
            return engine.cache
        keys = (
            engine.index.tagged(purge.value) if purge.kind == "tag" else engine.index.candidates(purge.value)
        )
        return (engine.cache.get(key) for key in keys)
