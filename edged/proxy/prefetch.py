"""The fetches that a policy asks for. They carry nothing of any user's."""

import asyncio

from edged import clock
from edged.cache.engine import Engine
from edged.cache.policy.recipes import Recipe, anonymous_lines
from edged.cache.stored import Copy
from edged.http import urls
from edged.http.headers import Fields, Line
from edged.http.outcomes import Outcome, Reason
from edged.http.routes import Routes
from edged.http.vary import Variant
from edged.proxy.cache_request import Ask
from edged.proxy.fetch import Flight
from edged.proxy.fetcher import Fetcher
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


def own_ask(routes: Routes, node: bytes, url: bytes, lines: list[Line]) -> Ask | None:
    """A request of edged's own, with only these fields. None if no route caches the URL."""
    parts = urls.split(url)
    way = routes.find(*parts) if parts else None
    if parts is None or way is None or way.route.bypass:
        return None
    return Ask(way, node, parts[0], way.rewrite(parts[1]), Fields(lines))


class Prefetcher:
    def __init__(self, engine: Engine, fetcher: Fetcher, node: str) -> None:
        self.tasks = Tasks()
        self._engine = engine
        self._fetcher = fetcher
        self._node = node.encode()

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
        if (flight := await self._fly(ask, None)) is not None and recipes.get(key) is recipe:
            self._review(key, recipe, flight)

    def _review(self, key: int, recipe: Recipe, flight: Flight) -> None:
        recipes, failure = self._engine.absent.recipes, _failure(flight)
        if failure == _ORIGIN_ERROR:
            recipe.postpone(clock.now())
        elif failure or flight.copy is None or flight.copy.record.key != key:
            recipes.drop(key)
        elif flight.reason is not Reason.PURGED:
            recipes.learn(key, Recipe(recipe.url, recipe.variant, flight.copy.record.tags))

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

    def _ask(self, url: bytes, variant: Variant | None) -> Ask | None:
        if (lines := anonymous_lines(variant)) is None:
            return None
        if variant is None or b"user-agent" not in variant.names:
            lines.append(USER_AGENT)
        return own_ask(self._engine.routes, self._node, url, lines)

    async def _fly(self, ask: Ask, stale: Copy | None) -> Flight | None:
        if ask.resource() in self._fetcher.flights:
            return None
        flight, events = Flight(ask, ask.resource(), stale, None), self._engine.stats.events
        flight.source = Source.PREFETCHED
        await self._fetcher.launch(flight)
        events["prefetches"] += flight.outcome is not Outcome.PEER
        if (failure := _failure(flight)) is not None:
            events["prefetch_failures", failure] += 1
        return flight


def _failure(flight: Flight) -> str | None:
    if flight.error is not None or flight.reason in (Reason.ORIGIN_ERROR, Reason.CUT_OFF):
        return _ORIGIN_ERROR
    if flight.reason in _OUR_OWN:
        return None
    return _ORIGIN_ERROR if flight.origin_status in _TRY_LATER else _NOT_STORABLE
