"""The fetches that a policy asks for. They carry nothing of any user's."""

import asyncio

from edged.engine.engine import Engine
from edged.origin.routes import Routes
from edged.proxy.ask import Ask
from edged.proxy.fetcher import Fetcher
from edged.proxy.flight import Flight
from edged.rules import urls, vary
from edged.rules.fields import Fields, Line
from edged.rules.outcomes import Outcome
from edged.tasks import Tasks
from policies import Source

USER_AGENT = (b"User-Agent", b"edged")
_NEGOTIATING = (b"accept", b"user-agent", b"origin", b"sec-ch-", b"sec-fetch-", b"save-data")
"""How the names of harmless fields start. Any other that selects a variant may be a key, like X-Api-Key."""
_AT_ONCE = 8
_MOST_WAITING = 1024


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
        self._turns = asyncio.Semaphore(_AT_ONCE)

    def fetch(self, key: int) -> None:
        if len(self.tasks) < _MOST_WAITING:
            self.tasks.spawn(self._fetch(key))

    async def _fetch(self, key: int) -> None:
        engine = self._engine
        async with self._turns:
            item = engine.cache.get(key)
            if item is not None and item.value.piece is not None:
                return
            url, variant = (
                (item.value.url, item.value.variant) if item else engine.recipes.get(key, (b"", None))
            )
            lines = vary.request_lines(variant)
            if lines is None or not all(name.startswith(_NEGOTIATING) for name, _ in lines):
                return
            if variant is None or b"user-agent" not in variant.names:
                lines.append(USER_AGENT)
            ask = own_ask(engine.routes, self._node, url, lines)
            if ask is None:
                return
            stale = await engine.load(item) if item is not None else None
            if ask.resource() in self._fetcher.flights:
                return
            flight = Flight(ask, ask.resource(), stale, None)
            flight.source = Source.PREFETCHED
            await self._fetcher.launch(flight)
            engine.stats.events["prefetches"] += flight.outcome is not Outcome.PEER
