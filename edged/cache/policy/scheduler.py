"""The policy's own work: its timers, plans and messages, and the saving of what it learns.

Fetches have no queue. While too many are under way the policy's timers wait, so that it decides each fetch
when that can start, at its own pace and in its own hours.
"""

import asyncio
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from edged import clock
from edged.cache.engine import Engine
from edged.cache.policy import estimates
from edged.cache.policy.guard import unguarded
from edged.cache.policy.planner import Planner
from edged.cache.policy.recipe_file import RecipeFile
from edged.cache.watcher import CacheWatcher
from edged.tasks import Tasks
from policies import Policy, Removal

_TIMERS_IN_A_TURN = 100
FETCHES_AT_ONCE = 8
_LONGEST_SLEEP = 3600.0
_SAVE_SECONDS = 30.0
_SAVE_RECIPES_SECONDS = 300.0
_SAVE_DUTY = 0.01


class Scheduler(CacheWatcher):
    """Wakes the policy when it asked to be woken, and carries out what it then wants."""

    def __init__(
        self,
        engine: Engine,
        directory: Path,
        fetch: Callable[[int], asyncio.Task[None]],
        send: Callable[[Any], None] | None,
    ) -> None:
        """`fetch` starts to fetch a key, and `send` gives the peers a message."""
        self._fetch = fetch
        self._send = send
        self._running = False
        self.planner: Planner | None = None
        self._engine = engine
        self._directory = directory
        index: Any = engine.index  # Compiled, a typed object's bound method is no value.
        self._recipes = RecipeFile(directory, engine.absent.recipes, engine.journal, index.remember)
        self._fetching = 0
        self._timer: asyncio.TimerHandle | None = None
        self._saving = asyncio.Lock()
        self._tasks = Tasks()

    def start(self) -> None:
        """For the engine's present policy."""
        engine = self._engine
        self._name, self._policy = engine.settings.policy, unguarded(engine.cache.policy)
        self.planner = None
        if type(self._policy).solve is not Policy.solve:
            self.planner = Planner(self._name, engine.stats, self.policy_is_due)
            self._tasks.supervise("planner", self.planner.run, counter="planner_restarts")
        for planner in engine.what_if.planners.values():
            self._tasks.supervise("what_if", planner.run)
        self._tasks.supervise("save_estimates", self._keep_saving)
        if self._policy.prefetches:
            self._tasks.supervise("save_recipes", self._keep_recipes)
        self._running = True
        self.policy_is_due()

    async def stop(self) -> None:
        self._running = False
        self._disarm()
        async with self._saving:
            await self._tasks.close()
            await estimates.save(self._directory, self._name, self._policy)
            if self._policy.prefetches:
                await self._recipes.save()

    def policy_is_due(self) -> None:
        if not self._running:
            return
        cache = self._engine.cache
        wake_at = cache.wake_at
        if wake_at < self._engine.watched_until and not self._room() and not cache.outbox:
            wake_at = cache.plan_due
        if wake_at < self._engine.watched_until:
            self._disarm()
            self._engine.watched_until = wake_at
            delay = min(max(0.0, wake_at - clock.now()), _LONGEST_SLEEP)
            # The loop's timers count whole milliseconds, and one that fires early would spin.
            self._timer = asyncio.get_running_loop().call_later(delay and delay + 0.001, self._wake)

    def _disarm(self) -> None:
        self._engine.watched_until = math.inf
        if self._timer is not None:
            self._timer.cancel()

    def _wake(self) -> None:
        self._engine.watched_until = math.inf
        engine, now = self._engine, clock.now()
        cache = engine.cache
        try:
            if cache.take_plan(now) and self.planner is not None:
                self.planner.plan_for(self._policy)
            self._fire_timers(now)
            messages, cache.outbox = cache.outbox, []
            for message in messages:
                if self._send is not None:
                    self._send(message)
        finally:
            self.policy_is_due()

    def _room(self) -> int:
        """How many fetches may start now. At first it is not known what is missing, or how to fetch it."""
        ready = (self._engine.loaded and self._recipes.restored) or not self._policy.prefetches
        return FETCHES_AT_ONCE - self._fetching if ready else 0

    def _fire_timers(self, now: float) -> None:
        engine, left = self._engine, _TIMERS_IN_A_TURN
        while True:
            most = min(left, self._room())
            left -= most
            due = engine.cache.advance(now, most)
            for item in due.evicted:
                engine.forget(item, Removal.TIMER)
            for task in map(self._fetch, due.fetch):
                self._fetching += 1
                task.add_done_callback(self._fetched)
            if not most or engine.cache.wake_at > now:
                return

    def _fetched(self, _: asyncio.Task[None]) -> None:
        self._fetching -= 1
        self._engine.policy_ran()

    async def _keep_recipes(self) -> None:
        if not self._recipes.restored:
            await self._recipes.restore()
            self._engine.policy_ran()
        while True:
            await asyncio.sleep(_SAVE_RECIPES_SECONDS)
            async with self._saving:
                await self._recipes.save()

    async def _keep_saving(self) -> None:
        took = 0.0
        while True:
            await asyncio.sleep(max(_SAVE_SECONDS, took / _SAVE_DUTY))
            started = time.monotonic()
            async with self._saving:
                await estimates.save(self._directory, self._name, self._policy)
            took = time.monotonic() - started
