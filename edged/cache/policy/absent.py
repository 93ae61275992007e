"""What the node remembers of objects that it does not hold: why not, and how to fetch them."""

from edged.cache.entry import IndexEntry, resource_of
from edged.cache.index import Index
from edged.cache.policy.recipes import Recipe, Recipes
from edged.cache.record import resource_key
from edged.cache.shared_tables import SharedTables
from edged.http.outcomes import Reason
from policies import Removal
from policies.recent import Recent

_VARIANTS_NOTED = 50_000
_PURGED, _REPLACED = Removal.PURGED, Removal.REPLACED
_REASONS: dict[Removal | None, Reason] = {
    Removal.CAPACITY: Reason.EVICTED,
    Removal.TIMER: Reason.EVICTED,
    Removal.PURGED: Reason.PURGED,
    Removal.EXPIRED: Reason.EXPIRED,
    Removal.LOST: Reason.LOST,
}


class AbsentObjects:
    """Notes why each object left, and keeps the recipes for prefetching."""

    def __init__(self, index: Index, tables: SharedTables) -> None:
        self.recipes = Recipes()
        self._variants: Recent[int] = Recent(_VARIANTS_NOTED)
        """By resource: the key of the variant that was last refused or removed."""
        self._any_variant = False
        self._index = index
        self._tables = tables

    def add(self, entry: IndexEntry, why: Removal | None, prefetchable: bool, now: float) -> None:
        """The object was removed; or, with None, the policy refused it."""
        key = entry.key
        reason = _REASONS.get(why)
        if reason is not None:
            self._tables.note(resource_of(entry), reason, now)
        if entry.traits.variant is not None:
            self._variants.set(entry.resource, key)
            self._any_variant = True
        elif self._any_variant:
            self._variants.discard(entry.resource)
        if why is _PURGED or why is _REPLACED:
            self.recipes.drop(key)
        elif prefetchable and entry.piece is None:
            self.recipes.learn(key, Recipe(entry.url, entry.variant, entry.tags, proven=entry.hits != 0))
            self._index.remember(entry.url)

    def key_of(self, origin: bytes, url: bytes) -> int:
        """The key under which the policy knows a URL: that of its latest variant, if it has any."""
        resource, known = resource_key(origin, url), self.recipes.keys_of(url)
        latest = self._variants.get(resource)
        return latest if latest is not None else known[-1] if known else resource
