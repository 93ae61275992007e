"""Holds the cache within what Redis can take, when its `maxmemory` comes before `capacity`.

Once Redis refuses a write, the policy's capacity follows Redis's use of memory, down and up, until there is
plenty of room again.
"""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from edged import clock
from edged.cache.engine import Engine
from edged.cache.policy.handover import offer_again
from edged.cache.redis.link import Unavailable
from edged.tasks import paced
from policies import Removal

log = logging.getLogger("edged")

# Shares of `maxmemory`.
_REACHED = 0.95
_TARGET = 0.9
_ROOMY = 0.7
_MOST_OVERHEAD = 4
"""Bytes in Redis for each byte charged, with the smallest objects."""
_CHECK_SECONDS = 1.0
_LEAST_PAUSE = 0.05
_MOST_VICTIMS = 64


class MemoryLimit:
    """Watches Redis's memory, and sets the policy's capacity by it."""

    def __init__(self, engine: Engine) -> None:
        self.full = False
        """Redis is at its `maxmemory`, or the capacity has been lowered to keep it below."""
        self._limit: int | None = None
        self._engine = engine
        self._refused = engine.redis_refused

    async def run(self) -> None:
        """Runs until cancelled."""
        store = self._engine.store
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_SECONDS):
                    await self._refused.wait()
            refused = self._refused.is_set()
            self._refused.clear()
            await store.writer.flushed(_LEAST_PAUSE)
            with contextlib.suppress(Unavailable):
                self._measure(max(await store.link.memory(), key=_share), refused)
                await paced(self._resize())
                await store.writer.flushed(_CHECK_SECONDS if refused else _LEAST_PAUSE)
            await asyncio.sleep(_LEAST_PAUSE)

    def _measure(self, memory: dict[str, Any], refused: bool) -> None:
        """`memory` is from the fullest primary."""
        share, used = _share(memory), self._engine.objects.used
        if share < _ROOMY:
            self._limit = None
        elif refused or self._limit is not None:
            spare = (_TARGET - share) * memory["maxmemory"] / _MOST_OVERHEAD
            limit = int(max(used * _TARGET / share, used + spare if spare > 0 else 0))
            self._limit = limit if limit < self._engine.settings.capacity else None
        # A server that evicts never refuses, and is full for as long as it runs.
        evicts = memory.get("maxmemory_policy", "noeviction") != "noeviction"
        full = self._limit is not None or (evicts and share >= (_ROOMY if self.full else _REACHED))
        if full and not self.full:
            log.warning(
                "Redis has reached its maxmemory of %d bytes, so the cache holds less than its capacity; "
                "raise maxmemory or lower the capacity",
                memory["maxmemory"],
            )
        elif self.full and not full:
            log.warning("Redis has room again")
        self.full = full

    def _resize(self) -> Iterator[None]:
        """A policy evicts only for a newcomer, so stored objects are offered again, to a smaller cache.

        Either the policy evicts others to keep the object, or it finds the object worth less, and that goes.
        """
        engine, victims = self._engine, 1
        cache, limit = engine.cache, engine.settings.capacity if self._limit is None else self._limit
        for entry in engine.objects if cache.used > limit else ():
            if cache.used <= limit or engine.cache is not cache or engine.objects.former:
                break
            if entry.on_disk:
                continue
            cache.capacity = max(limit, 1, cache.used - victims * cache.used // len(cache))
            item = entry.item
            cache.remove(item.key, Removal.REPLACED, clock.now())
            item.state = None
            kept = offer_again(engine, item, cache)
            victims = min(_MOST_VICTIMS, 2 * victims) if kept else max(1, victims // 2)
            cache.capacity = max(limit, cache.used, 1)
            yield
        cache.capacity = max(limit, cache.used, 1)


def _share(memory: dict[str, Any]) -> float:
    used = memory["used_memory"] - memory.get("mem_not_counted_for_evict", 0)
    return float(used / memory["maxmemory"]) if memory.get("maxmemory") else 0.0
