"""The recipes, saved in the data directory so that a policy can prefetch after a restart.

The first frame is a generation: the file shows every purge up to it, and the journal has the later ones.
Lists of recipes follow, and an empty list ends the file.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from pathlib import Path

import msgspec

from edged.cache import frames
from edged.cache.directory import replacing
from edged.cache.policy.recipes import Recipe, Recipes
from edged.cache.purge.journal import PurgeJournal
from edged.cache.record import Record, shared
from edged.http.freshness import Freshness
from edged.http.vary import Variant
from edged.tasks import Pacer

log = logging.getLogger("edged")

_MAGIC = b"edged recipes 1\n"
_FRAME_BYTES = 128 << 10
_Row = tuple[int, bytes, Variant | None, tuple[bytes, ...], bool]
_decode_rows = msgspec.msgpack.Decoder(list[_Row]).decode


class RecipeFile:
    """Saves the recipes, and restores those that no purge has covered since."""

    def __init__(
        self, directory: Path, recipes: Recipes, journal: PurgeJournal, on_url: Callable[[bytes], None]
    ) -> None:
        """`on_url` is told of each URL that is restored."""
        self.restored = False
        self._path = directory / "recipes"
        self._recipes = recipes
        self._journal = journal
        self._on_url = on_url

    async def restore(self) -> None:
        """A damaged file is set aside, and the recipes before the damage are kept."""
        path = self._path
        try:
            await self._take(await asyncio.to_thread(path.read_bytes))
        except FileNotFoundError:
            pass
        except (OSError, ValueError, msgspec.DecodeError, RecursionError) as error:
            with contextlib.suppress(OSError):
                path = await asyncio.to_thread(path.replace, path.with_name(path.name + ".unreadable"))
            log.warning(
                "cannot read all of the saved recipes (%s), so some URLs may not be prefetched until a "
                "client asks for them; the file is now %s",
                error,
                path,
            )
        self.restored = True

    async def save(self) -> None:
        """Does nothing until the file has been read, as that would lose the rest of it."""
        if not self.restored:
            return
        parts, pacer = [_MAGIC, frames.frame(self._journal.next_generation())], Pacer()
        rows: list[_Row] = []
        size = 0
        for key, recipe in self._recipes:
            rows.append((key, recipe.url, recipe.variant, recipe.tags, recipe.proven))
            size += recipe.size
            if size >= _FRAME_BYTES:
                parts.append(frames.frame(rows))
                rows, size = [], 0
            if pacer.due():
                await pacer.rest()
        if rows:
            parts.append(frames.frame(rows))
        parts.append(frames.frame([]))
        try:
            await asyncio.to_thread(self._write, parts)
        except OSError as error:
            log.warning("cannot save the recipes for prefetching: %s", error)

    def _write(self, parts: list[bytes]) -> None:
        with replacing(self._path) as file:
            file.writelines(parts)

    async def _take(self, data: bytes) -> None:
        packed, pacer = frames.read(_MAGIC, data), Pacer()
        generation = msgspec.msgpack.decode(next(packed, b""), type=int)
        if generation < self._journal.settled:
            log.info("%s is older than the purges on record, so it is not used", self._path)
            return
        for rows in map(_decode_rows, packed):
            if not rows:
                return
            for key, url, variant, tags, proven in rows:
                if self._recipes.get(key) is None and not self._purged(url, tags, generation):
                    self._recipes.learn(key, Recipe(url, shared(variant), tags, proven))
                    self._on_url(url)
                if pacer.due():
                    await pacer.rest()
        raise ValueError("it is cut short")

    def _purged(self, url: bytes, tags: tuple[bytes, ...], generation: int) -> bool:
        record = Record(url, b"", 0, b"", Freshness(0.0), 0.0, 0.0, 0.0, tags=tags, generation=generation)
        purge = self._journal.verdict(record, generation)
        return purge is not None and not purge.soft
