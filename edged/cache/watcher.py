"""How the mesh, the workers and the policy's timers follow what happens in the cache."""

from __future__ import annotations

from collections.abc import Callable

from edged.cache.entry import IndexEntry
from edged.http.purges import Purge
from policies import Removal


class CacheWatcher:
    """One of `Engine.watchers`. Each method does nothing unless it is overridden."""

    def added(self, entry: IndexEntry, new: bool) -> None:
        """It is in the index. Unless it is `new`, it replaces one with the same key."""

    def removed(self, entry: IndexEntry, why: Removal | None) -> None:
        """It has left the index. With no `why`, another takes its key, and `added` follows."""

    def changed(self, entry: IndexEntry) -> None:
        """Its lifetime was cut short, or a newer variant may now outrank it."""

    def policy_is_due(self) -> None:
        """The policy has set a timer, asked for a plan, or has a message, before `Engine.watched_until`."""

    def purge_began(self, purge: Purge, from_peer: bool, asked: bool) -> None:
        """One that was not `asked` for is the invalidation that follows a write."""

    async def purge_ended(self) -> None:
        """The purge is answered only when this returns."""

    def hold_chunks(self, entry: IndexEntry, delete: Callable[[], None]) -> bool:
        """True if other processes may be reading a removed entry's chunks. Then call `delete` later."""
        return False

    def chunks_held(self, chunks: int) -> bool:
        return False

    def write_again(self, entry: IndexEntry) -> bool:
        """Redis lacks it. True if another process has been asked to write it."""
        return False

    def writes_pending(self) -> bool:
        return False
