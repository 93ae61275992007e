"""The fetches that a policy asks for. They carry nothing of any user's."""

import asyncio

from edged import clock
from edged.cache.engine import Engine
from edged.cache.policy.recipes import Recipe, anonymous_lines
from edged.cache.stored import StoredResponse
from edged.http import urls
from edged.http.headers import Headers, Line
from edged.http.outcomes import Outcome, Reason
from edged.http.vary import Variant
from edged.net.upstream import Upstreams
from edged.proxy.cache_request import CacheRequest
from edged.proxy.fetch import Fetch
from edged.proxy.fetcher import Fetcher
from edged.proxy.front import Front
from edged.tasks import Tasks
from policies import Item, Source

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


def own_ask(upstreams: Upstreams, node: bytes, url: bytes, lines: list[Line]) -> CacheRequest | None:
    """A request of edged's own, with only these fields. None if no route caches the URL."""
    parts = urls.split(url)
    route = upstreams.router.find(*parts) if parts else None
    if parts is None or route is None or route.settings.bypass:
        return None
    return CacheRequest(route, upstreams.of(route), node, parts[0], route.rewrite(parts[1]), Headers(lines))


class Prefetcher:
    def __init__(self, engine: Engine, fetcher: Fetcher, front: Front) -> None:
        self.tasks = Tasks()
        self._engine = engine
        self._fetcher = fetcher
        self._front = front

    def fetch(self, key: int) -> asyncio.Task[None]:
        """Refresh the key if it is cached, and otherwise prefetch it. The caller limits how many run."""
        item = self._engine.objects.get(key)
        return self.tasks.spawn(self._prefetch(key) if item is None else self._refresh(item))

    async def _prefetch(self, key: int) -> None:
        engine, recipes = self._engine, self._engine.absent.recipes
        if engine.objects.get(key) is not None:
            return
        recipe = recipes.get(key)
        ask = self._ask(recipe.url, recipe.variant) if recipe and clock.now() >= recipe.retry_at else None
        if recipe is None or ask is None:
            engine.stats.events["prefetches_skipped"] += 1
            return
        if (fetch := await self._fly(ask, None)) is not None and recipes.get(key) is recipe:
            self._review(key, recipe, fetch)

    def _review(self, key: int, recipe: Recipe, fetch: Fetch) -> None:
        recipes, failure = self._engine.absent.recipes, _failure(fetch)
        if failure == _ORIGIN_ERROR:
            recipe.postpone(clock.now())
        elif failure or fetch.copy is None or fetch.copy.record.key != key:
            recipes.drop(key)
        elif fetch.reason is not Reason.PURGED:
            recipes.learn(key, Recipe(recipe.url, recipe.variant, fetch.copy.record.tags))

    async def _refresh(self, item: Item) -> None:
        entry = item.value
        ask = self._ask(entry.url, entry.variant) if entry is not None and entry.piece is None else None
        if ask is None:
            self._engine.stats.events["prefetches_skipped"] += 1
            return
        stale = await self._engine.load(item)
        # Meanwhile it may have been purged, or renewed.
        if item.value is entry:
            await self._fly(ask, stale)

    def _ask(self, url: bytes, variant: Variant | None) -> CacheRequest | None:
        if (lines := anonymous_lines(variant)) is None:
            return None
        if variant is None or b"user-agent" not in variant.names:
            lines.append(USER_AGENT)
        return own_ask(self._front.upstreams, self._front.node, url, lines)

    async def _fly(self, ask: CacheRequest, stale: StoredResponse | None) -> Fetch | None:
        if ask.resource() in self._fetcher.fetches:
            return None
        fetch, events = Fetch(ask, ask.resource(), stale, None), self._engine.stats.events
        fetch.source = Source.PREFETCHED
        await self._fetcher.launch(fetch)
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
