"""A home for bodies that are too large to be kept with their records: Redis's chunks, or the disk."""

from collections.abc import Callable

from edged.cache.entry import IndexEntry
from edged.cache.stored import LargeBody, StoredResponse


class Tier:
    """A body is named by its key and its record's `chunks`, and never changes."""

    async def open(self, entry: IndexEntry) -> LargeBody | None:
        """None if it cannot be had now. One that is gone for good is also reported as lost."""
        raise NotImplementedError

    async def write(self, key: int, response: StoredResponse, wanted: Callable[[], bool]) -> bool:
        """Whether all of it was written. It may stop early once it is no longer `wanted`."""
        raise NotImplementedError

    def delete(self, key: int, chunks: int, size: int) -> None:
        raise NotImplementedError
