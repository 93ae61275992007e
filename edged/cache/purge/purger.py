"""Carries out purges: on the cache, on the fetches under way, and in the journal."""

import logging
from collections.abc import Iterable

from edged import clock
from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry
from edged.cache.purge.watch import PurgeWatches
from edged.failures import Throttle
from edged.http import urls
from edged.http.cacheability import MAGENTO_TAG
from edged.http.purges import Purge
from edged.tasks import Pacer, paced
from policies import Removal

log = logging.getLogger("edged")

_FLUSH_SECONDS = 0.25
_LONGEST_ROLLBACK = 900.0
_MOST_UNSURE = 2000


class Purger:
    """Applies purges from the admin API, from applications, from peers, and from writes that pass through."""

    def __init__(self, engine: Engine) -> None:
        self.watches = PurgeWatches()
        self.sweeps = 0
        """Purges that have begun and not ended. Meanwhile the cache may hold what they cover."""
        self._engine = engine
        self._unsure_until = clock.now() + _LONGEST_ROLLBACK
        self._unsure = 0
        self._started = engine.journal.next_generation()
        self._errors = Throttle()

    async def purge(self, *purges: Purge) -> int:
        """Returns the number of objects covered. Raises OSError, after purging, if the journal failed."""
        try:
            return await self._carry_out(purges, from_peer=False, asked=True)
        finally:
            await self._engine.store.writer.flushed(_FLUSH_SECONDS)
            await self._engine.journal.sync()

    async def purge_for_application(self, purges: list[Purge], flushes_magento: bool) -> int:
        """As `purge`, for senders that are careless of the host.

        WP Rocket and Drupal leave out its port. Magento names the cache server, if it has been given one.
        """
        engine, first = self._engine, purges[0]
        if first.kind != "tag":
            host, _, path = first.value[2:].partition(b"/")
            sites = (*engine.index.sites_with_port(host), *engine.recent_sites)
            others = {urls.authority(site) for site in sites if urls.host(site) == host} - {host}
            purges = purges + [Purge(first.kind, b"//%b/%b" % (each, path)) for each in others]
        if flushes_magento and not await self._covers_a_shop(purges):
            purges = [*purges, Purge("tag", MAGENTO_TAG)]
        return await self.purge(*purges)

    async def _covers_a_shop(self, purges: list[Purge]) -> bool:
        pacer = Pacer()
        for entry in (entry for purge in purges for entry in self._candidates(purge)):
            if entry and MAGENTO_TAG in entry.tags:
                return True
            if pacer.due():
                await pacer.rest()
        return False

    async def follow(self, purge: Purge) -> None:
        """As `purge`, for a peer's. These are too many to wait for the disk: the caller syncs the journal."""
        await self._carry_out([purge], from_peer=True, asked=True)

    async def invalidate(self, url: bytes) -> None:
        """RFC 9111 §4.4."""
        try:
            await self._carry_out([Purge("url", url[url.find(b"//") :])], from_peer=False, asked=False)
        except OSError as error:
            if self._errors.due("journal"):
                log.error("cannot record a purge: %s", error)

    async def _carry_out(self, purges: Iterable[Purge], from_peer: bool, asked: bool) -> int:
        count, failure, pacer = 0, None, Pacer()
        for purge in purges:
            try:
                self._begin(purge, from_peer, asked)
            except OSError as error:
                failure = error
            count += await self._sweep(purge, pacer)
        for watcher in self._engine.watchers:
            await watcher.purge_ended()
        if failure is not None:
            raise failure
        return count

    def _begin(self, purge: Purge, from_peer: bool, asked: bool) -> None:
        self._engine.stats.purges[purge.kind] += asked
        self.watches.notice(purge, asked)
        for watcher in self._engine.watchers:
            watcher.purge_began(purge, from_peer, asked)
        routine = purge.kind == "url" and (from_peer or not asked)
        if not (routine and self._never_stored(purge.normal_value)):
            self._engine.journal.add(purge)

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

    async def _sweep(self, purge: Purge, pacer: Pacer) -> int:
        """A large cache takes many turns of the loop. What is stored meanwhile is newer than the purge."""
        engine, count = self._engine, 0
        generation, now = engine.journal.next_generation(), clock.now()
        recipes = engine.absent.recipes
        self.sweeps += 1
        if not purge.soft:
            recipes.purges.append(purge)
        try:
            for entry in self._candidates(purge):
                if entry and entry.generation < generation and purge.matches(entry.url, entry.tags):
                    count += 1
                    if purge.soft:
                        engine.expire(entry, now)
                    else:
                        engine.remove(entry.key, Removal.PURGED)
                if pacer.due():
                    await pacer.rest()
            await paced(engine.purge_absent(purge, now))
        finally:
            self.sweeps -= 1
            if not purge.soft:
                recipes.purges.remove(purge)
        if pacer.due():
            await pacer.rest()
        return count

    def _candidates(self, purge: Purge) -> Iterable[IndexEntry | None]:
        engine = self._engine
        return (
            engine.objects if purge.kind == "all" else map(engine.objects.entry, engine.index.covered(purge))
        )
