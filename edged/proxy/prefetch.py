"""The fetches that a policy asks for. They carry nothing of any user's."""

import asyncio
from collections.abc import Callable

from edged import clock
from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry
from edged.cache.policy.recipes import Recipe, anonymous_lines
from edged.cache.stored import StoredResponse
from edged.http.outcomes import Outcome, Reason
from edged.http.vary import Variant
from edged.net.upstream import Upstreams
from edged.proxy.cache_request import CacheRequest, own_request
from edged.proxy.fetch import ENDED, Fetch
from edged.proxy.fetcher import Fetcher
from edged.tasks import Tasks
from policies import Source

USER_AGENT = (b"User-Agent", b"edged")
FAILURES = _ORIGIN_ERROR, _NOT_STORABLE = "origin-error", "not-storable"
_TRY_LATER = (408, 425, 429)
_OUR_OWN = (
    None,
    Reason.POLICY,
    Reason.SUPERSEDED,
    Reason.PURGED,
    Reason.LOST,
    Reason.NO_SPACE,
    Reason.EVICTED,
)
"""Reasons for not storing that say nothing against the response."""


class Prefetcher:
    """Refreshes and prefetches keys, in the owner."""

    def __init__(
        self, engine: Engine, fetcher: Fetcher, upstreams: Callable[[], Upstreams], node: str
    ) -> None:
        """`upstreams` gives those of the present settings."""
        self.tasks = Tasks()
        self._engine = engine
        self._fetcher = fetcher
        self._upstreams = upstreams
        self._node = node

    def fetch(self, key: int) -> asyncio.Task[None]:
        """Refresh the key if it is cached, and otherwise prefetch it. The caller limits how many run."""
        entry = self._engine.objects.entry(key)
        return self.tasks.spawn(self._prefetch(key) if entry is None else self._refresh(entry))

    async def _prefetch(self, key: int) -> None:
        engine, recipes = self._engine, self._engine.absent.recipes
        if engine.objects.get(key) is not None:
            return
        recipe = recipes.get(key)
        asked = (
            self._request(recipe.url, recipe.variant) if recipe and clock.now() >= recipe.retry_at else None
        )
        if recipe is None or asked is None:
            engine.stats.events["prefetches_skipped"] += 1
            return
        if (fetch := await self._run(asked, None)) is not None and recipes.get(key) is recipe:
            self._review(key, recipe, fetch)

    def _review(self, key: int, recipe: Recipe, fetch: Fetch) -> None:
        recipes, failure = self._engine.absent.recipes, _failure(fetch)
        if failure == _ORIGIN_ERROR:
            recipe.postpone(clock.now())
        elif failure or fetch.response is None or fetch.response.record.key != key:
            recipes.drop(key)
        elif fetch.reason is not Reason.PURGED:
            recipes.learn(key, Recipe(recipe.url, recipe.variant, fetch.response.record.tags))

    async def _refresh(self, entry: IndexEntry) -> None:
        asked = self._request(entry.url, entry.variant) if not entry.removed and entry.piece is None else None
        if asked is None:
            self._engine.stats.events["prefetches_skipped"] += 1
            return
        stale = await self._engine.store.load(entry)
        # Meanwhile it may have been purged, or renewed.
        if not entry.removed:
            await self._run(asked, stale)

    def _request(self, url: bytes, variant: Variant | None) -> CacheRequest | None:
        if (lines := anonymous_lines(variant)) is None:
            return None
        if variant is None or b"user-agent" not in variant.names:
            lines.append(USER_AGENT)
        return own_request(self._upstreams(), self._node, url, lines)

    async def _run(self, asked: CacheRequest, stale: StoredResponse | None) -> Fetch | None:
        if asked.resource() in self._fetcher.fetches:
            return None
        fetch, events = Fetch(asked, stale, None), self._engine.stats.events
        fetch.source = Source.PREFETCHED
        if not self._fetcher.launch(fetch):
            return None
        await fetch.reached(ENDED)
        events["prefetches"] += fetch.outcome is not Outcome.PEER
        if (failure := _failure(fetch)) is not None:
            events["prefetch_failures", failure] += 1
        return fetch


def _failure(fetch: Fetch) -> str | None:
    if fetch.error is not None or fetch.reason in (Reason.ORIGIN_ERROR, Reason.CUT_OFF):
        return _ORIGIN_ERROR
    if fetch.reason in _OUR_OWN:
        return None
    return _ORIGIN_ERROR if fetch.origin_status in _TRY_LATER else _NOT_STORABLE
