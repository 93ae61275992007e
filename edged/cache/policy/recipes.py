"""How to fetch keys that are not cached, for a policy that prefetches.

A recipe comes only from a response that could be stored, and holds nothing that may be a user's credential.
Recipes are bounded in bytes, as a segmented LRU: those of keys that were wanted only once go first.
"""

from collections import OrderedDict
from collections.abc import Iterator

import msgspec

from edged.cache.purge.candidates import PurgeIndex
from edged.http import vary
from edged.http.headers import Line
from edged.http.purges import Purge
from edged.http.vary import Variant

MOST_BYTES = 64 << 20
_NEGOTIATING = (b"accept", b"user-agent", b"origin", b"sec-ch-", b"sec-fetch-", b"save-data")
"""How the names of harmless headers start. Any other that selects a variant may be a key, like X-Api-Key."""
_LONGEST_URL, _LARGEST = 2048, 32 << 10
_RECIPE_BYTES, _NAME_BYTES = 400, 150
_SHARDS = 64
"""Resizing one large table would stall the loop."""
_PROVEN_SHARE = 0.75
_FIRST_WAIT, _LONGEST_WAIT = 60.0, 6 * 3600.0


def anonymous_lines(variant: Variant | None) -> list[Line] | None:
    """Headers that select the variant, or None if one of them may be a user's credential."""
    lines = vary.request_lines(variant)
    return lines if lines is not None and all(name.startswith(_NEGOTIATING) for name, _ in lines) else None


class Recipe(msgspec.Struct, gc=False):
    """What is needed to request one key from the origin."""

    url: bytes
    variant: Variant | None = None
    tags: tuple[bytes, ...] = ()
    proven: bool = False
    """Its key was wanted more than once."""
    wait: float = 0.0
    retry_at: float = 0.0

    @property
    def size(self) -> int:
        """About the memory that it takes, with its rows in the tables."""
        names = self.tags
        if (variant := self.variant) is not None:
            names += (*variant.names, *filter(None, variant.values), variant.language or b"")
        return _RECIPE_BYTES + len(self.url) + sum(map(len, names)) + _NAME_BYTES * len(names)

    def postpone(self, now: float) -> None:
        """After a failure that may pass. Each one in a row doubles the wait."""
        self.wait = min(max(2 * self.wait, _FIRST_WAIT), _LONGEST_WAIT)
        self.retry_at = now + self.wait


class _Segment:
    def __init__(self) -> None:
        self.recipes: OrderedDict[int, Recipe] = OrderedDict()
        """Oldest first."""
        self.used = 0


class Recipes:
    """A bounded table of recipes by key, which purges apply to."""

    def __init__(self, most_bytes: int = MOST_BYTES) -> None:
        self.purges: list[Purge] = []
        """Purges in progress. `get` already hides the recipes that they cover."""
        self._shard_bytes = most_bytes // _SHARDS
        self._shards = [(_Segment(), _Segment()) for _ in range(_SHARDS)]
        """The recipes that are not proven, and those that are."""
        self._index = PurgeIndex()

    def __iter__(self) -> Iterator[tuple[int, Recipe]]:
        """Each segment's oldest first. The recipes may change between steps."""
        for table in self._tables():
            for key in list(table):
                if (recipe := self.get(key)) is not None:
                    yield key, recipe

    def get(self, key: int) -> Recipe | None:
        recipe = self._find(key)
        return None if recipe is None or (self.purges and self._being_purged(recipe)) else recipe

    def keys_of(self, url: bytes) -> list[int]:
        return [key for key in self._index.with_url(url) if (found := self.get(key)) and found.url == url]

    def learn(self, key: int, recipe: Recipe) -> None:
        known, size = self.drop(key), recipe.size
        usable = len(recipe.url) <= _LONGEST_URL and anonymous_lines(recipe.variant) is not None
        if not usable or size > _LARGEST or self._being_purged(recipe):
            return
        recipe.proven |= known
        new, proven = shard = self._shards[key % _SHARDS]
        shard[recipe.proven].recipes[key] = recipe
        shard[recipe.proven].used += size
        self._index.add(key, recipe.url, recipe.tags)
        while new.used + proven.used > self._shard_bytes:
            crowded = proven if proven.used > _PROVEN_SHARE * self._shard_bytes else new
            self.drop(next(iter(crowded.recipes)))

    def drop(self, key: int) -> bool:
        if (recipe := self._find(key)) is None:
            return False
        segment = self._shards[key % _SHARDS][recipe.proven]
        del segment.recipes[key]
        segment.used -= recipe.size
        self._index.remove(key, recipe.url, recipe.tags)
        return True

    def purge(self, purge: Purge) -> Iterator[None]:
        """Yields after each recipe."""
        for key in self._index.candidates(purge, self._tables()):
            if (recipe := self._find(key)) is not None and purge.matches(recipe.url, recipe.tags):
                self.drop(key)
            yield

    def _find(self, key: int) -> Recipe | None:
        new, proven = self._shards[key % _SHARDS]
        return proven.recipes.get(key) or new.recipes.get(key)

    def _being_purged(self, recipe: Recipe) -> bool:
        return any(purge.matches(recipe.url, recipe.tags) for purge in self.purges)

    def _tables(self) -> Iterator[OrderedDict[int, Recipe]]:
        return (segment.recipes for shard in self._shards for segment in shard)
