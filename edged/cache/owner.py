"""What the request path asks of the owner: the one process that has the index, the policy and the purges.

`LocalOwner` is for when that is the same process. A worker has `edged.daemon.remote_owner.RemoteOwner`.
"""

from __future__ import annotations

from edged.cache.engine import Engine, charge
from edged.cache.entry import IndexEntry
from edged.cache.policy.shadow import Visit
from edged.cache.purge.purger import Purger
from edged.cache.purge.watch import PurgeWatch, PurgeWatches
from edged.cache.record import Record, key_of
from edged.cache.shared_tables import SharedTables
from edged.cache.stored import StoredResponse
from edged.fibers import in_task
from edged.http.outcomes import Reason
from edged.http.purges import Purge
from edged_compiled import Int
from policies import Removal, Source


class Owner:
    """The questions and reports. Only the coroutines may wait for another process."""

    def __init__(self, tables: SharedTables, watches: PurgeWatches) -> None:
        self.tables = tables
        self.watches = watches

    def may_have(self, resource: int) -> bool:
        """If not, there is no need to `find` it."""
        raise NotImplementedError

    def find_now(self, resource: int) -> list[IndexEntry] | None:
        """As `find`, or None if that would have to wait."""
        return None

    async def find(self, resource: int) -> list[IndexEntry]:
        """The resource's stored variants, newest first."""
        raise NotImplementedError

    def may_have_slices(self, whole: int) -> bool:
        raise NotImplementedError

    async def slices(self, whole: int) -> list[IndexEntry]:
        raise NotImplementedError

    def hit(self, entry: IndexEntry, sent: Int, now: float, client: Int) -> None:
        """A request was answered with a fresh response, of which it gets `sent` bytes."""
        raise NotImplementedError

    async def visit(self, key: int, record: Record, size: Int, visit: Visit) -> tuple[int, bool]:
        """Any other request for a storable response. See `Engine.visit`."""
        raise NotImplementedError

    async def commit(
        self,
        response: StoredResponse,
        source: Source,
        requested: bool,
        client: int,
        watch: PurgeWatch,
        deferred: bool,
    ) -> tuple[Reason | None, int]:
        """Offer a whole response to the cache. Returns why it was not stored, and the shadow LRU's misses.

        If `requested`, the request that fetched it, from `client`, has not been reported yet.
        If `deferred`, no client waits for the answer, so the question can wait for others.
        """
        raise NotImplementedError

    def defers_commit(self, now: float) -> bool:
        """Whether a miss should be answered before it is committed. Ask once for each."""
        return False

    async def room_to_write(self) -> None:
        """Waits a little if this process's writes are far behind."""

    def discard(self, entry: IndexEntry) -> None:
        """The origin has something else now."""
        raise NotImplementedError

    async def invalidate(self, url: bytes) -> None:
        """Returns once no process serves the URL from before (RFC 9111 §4.4)."""
        raise NotImplementedError

    async def purge(self, purges: list[Purge], flushes_magento: bool) -> int:
        """See `Purger.purge_for_application`."""
        raise NotImplementedError

    def saw_site(self, site: bytes) -> None:
        """A response for this site is being fetched."""
        raise NotImplementedError


class LocalOwner(Owner):
    """The owner, as its own process sees it."""

    def __init__(self, engine: Engine, purger: Purger) -> None:
        Owner.__init__(self, engine.tables, purger.watches)
        self._engine = engine
        self._purger = purger

    def may_have(self, resource: int) -> bool:
        key: Int = resource
        return self._engine.objects.get(key) is not None or bool(self._engine.index.variants(key))

    def find_now(self, resource: int) -> list[IndexEntry] | None:
        return self._engine.find(resource)

    async def find(self, resource: int) -> list[IndexEntry]:
        return self._engine.find(resource)

    def may_have_slices(self, whole: int) -> bool:
        return self._engine.index.has_pieces(whole)

    async def slices(self, whole: int) -> list[IndexEntry]:
        return self._engine.slices(whole)

    def hit(self, entry: IndexEntry, sent: Int, now: float, client: Int) -> None:
        self._engine.hit(entry, sent, now, client)

    async def visit(self, key: int, record: Record, size: Int, visit: Visit) -> tuple[int, bool]:
        return self._engine.visit(key, record, charge(record, size), visit)

    async def commit(
        self,
        response: StoredResponse,
        source: Source,
        requested: bool,
        client: int,
        watch: PurgeWatch,
        deferred: bool,
    ) -> tuple[Reason | None, int]:
        record, misses = response.record, 0
        if requested:
            misses = self._engine.requested(key_of(record), record, charge(record, record.size), client)
        return self._engine.keep(response, source, False) if watch.valid(
            record.tags
        ) else Reason.PURGED, misses

    async def room_to_write(self) -> None:
        await self._engine.store.writer.room()

    def discard(self, entry: IndexEntry) -> None:
        if not entry.removed:
            self._engine.remove(entry.key, Removal.REPLACED)

    async def invalidate(self, url: bytes) -> None:
        await in_task(self._purger.invalidate(url))

    async def purge(self, purges: list[Purge], flushes_magento: bool) -> int:
        return await in_task(self._purger.purge_for_application(purges, flushes_magento))

    def saw_site(self, site: bytes) -> None:
        self._engine.saw_site(site)
