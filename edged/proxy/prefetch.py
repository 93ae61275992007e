"""The fetches that a policy asks for. They carry nothing of any user's."""

import asyncio

from edged.engine.engine import Engine
from edged.proxy.ask import Ask
from edged.proxy.fetcher import Fetcher
from edged.proxy.flight import Flight
from edged.rules import urls, vary
from edged.rules.fields import Fields
from edged.tasks import Tasks
from policies import Source

_AT_ONCE = 8
_MOST_WAITING = 1024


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
            parts, lines = urls.split(url), vary.request_lines(variant)
            way = engine.routes.find(*parts) if parts else None
            if parts is None or lines is None or way is None or way.route.bypass:
                return
            named = any(name == b"user-agent" for name in (variant.names if variant else ()))
            ask = Ask(
                way, self._node, *parts, Fields(lines if named else [*lines, (b"User-Agent", b"edged")])
            )
            stale = await engine.load(item) if item is not None else None
            if ask.resource() in self._fetcher.flights:
                return
            flight = Flight(ask, ask.resource(), stale, None)
            flight.source = Source.PREFETCHED
            engine.stats.events["prefetches"] += 1
            await self._fetcher.launch(flight)
