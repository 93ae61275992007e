"""What the node remembers of objects that it does not hold: why not, and how to fetch them."""

import msgspec

from edged import clock
from edged.cache.index import Index, IndexEntry
from edged.cache.policy.recipes import Recipe, Recipes
from edged.cache.recent import Recent
from edged.cache.record import resource_key
from edged.http.outcomes import Reason
from policies import Removal

_NOTES = 50_000
_REASONS = {
    Removal.CAPACITY: Reason.EVICTED,
    Removal.TIMER: Reason.EVICTED,
    Removal.PURGED: Reason.PURGED,
    Removal.EXPIRED: Reason.EXPIRED,
    Removal.LOST: Reason.LOST,
}


class HitForMiss(msgspec.Struct, frozen=True, gc=False):
    """Why a resource was last not stored, or removed, and when."""

    reason: Reason
    at: float


class AbsentObjects:
    def __init__(self, index: Index) -> None:
        self.notes: Recent[HitForMiss] = Recent(_NOTES)
        """By resource."""
        self.recipes = Recipes()
        self._variants: Recent[int] = Recent(_NOTES)
        """By resource: the key of the variant that was last refused or removed."""
        self._index = index

    def note(self, resource: int, reason: Reason) -> None:
        self.notes.set(resource, HitForMiss(reason, clock.now()))

    def add(self, key: int, entry: IndexEntry, why: Removal | None, *, prefetchable: bool) -> None:
        """The object was removed; or, with None, the policy refused it."""
        if why in _REASONS:
            self.note(entry.resource, _REASONS[why])
        if entry.variant is None:
            self._variants.discard(entry.resource)
        else:
            self._variants.set(entry.resource, key)
        if why in (Removal.PURGED, Removal.REPLACED):
            self.recipes.drop(key)
        elif prefetchable and entry.piece is None:
            self.recipes.learn(key, Recipe(entry.url, entry.variant, entry.tags, proven=entry.hits > 0))
            self._index.remember(entry.url)

    def key_of(self, origin: bytes, url: bytes) -> int:
        """The key under which the policy knows a URL: that of its latest variant, if it has any."""
        resource, known = resource_key(origin, url), self.recipes.keys_of(url)
        latest = self._variants.get(resource)
        return latest if latest is not None else known[-1] if known else resource
