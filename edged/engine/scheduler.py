"""The policy's own work: its timers, plans and messages, and the saving of what it learns."""

import asyncio
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from edged import clock
from edged.engine import estimates
from edged.engine.engine import Engine
from edged.engine.planner import Planner
from edged.tasks import Tasks
from policies import Policy, Removal

_TIMERS_IN_A_TURN = 100
_LONGEST_SLEEP = 3600.0
_SAVE_SECONDS = 30.0
_SAVE_DUTY = 0.01


class Scheduler:
    def __init__(self, engine: Engine, directory: Path) -> None:
        self.fetch: Callable[[int], None] = lambda key: None
        self.send: Callable[[Any], None] = lambda message: None
        self.planner: Planner | None = None
        self._engine = engine
        self._directory = directory
        self._armed_for = math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._saving = asyncio.Lock()
        self._tasks = Tasks()

    def start(self) -> None:
        """For the engine's present policy."""
        engine = self._engine
        self._name, self._policy = engine.settings.policy, engine.cache.policy
        self.planner = None
        if type(self._policy).solve is not Policy.solve:
            self.planner = Planner(self._policy, self._name, engine.stats, self.arm)
            self._tasks.spawn(self.planner.run())
        self._tasks.spawn(self._keep_saving())
        engine.on_activity = self.arm
        self.arm()

    async def stop(self) -> None:
        self._engine.on_activity = lambda: None
        self._disarm()
        async with self._saving:
            await self._tasks.close()
            await estimates.save(self._directory, self._name, self._policy)

    def arm(self) -> None:
        wake_at = self._engine.cache.wake_at
        if wake_at < self._armed_for:
            self._disarm()
            self._armed_for = wake_at
            delay = min(max(0.0, wake_at - clock.now()), _LONGEST_SLEEP)
            # The loop's timers count whole milliseconds, and one that fires early would spin.
            self._timer = asyncio.get_running_loop().call_later(delay and delay + 0.001, self._wake)

    def _disarm(self) -> None:
        self._armed_for = math.inf
        if self._timer is not None:
            self._timer.cancel()

    def _wake(self) -> None:
        self._armed_for = math.inf
        engine, now = self._engine, clock.now()
        cache = engine.cache
        try:
            if cache.take_plan(now) and self.planner is not None:
                self.planner.wanted.set()
            due = cache.advance(now, _TIMERS_IN_A_TURN)
            for item in due.evicted:
                engine.forget(item, Removal.TIMER)
            for key in due.fetch:
                self.fetch(key)
            messages, cache.outbox = cache.outbox, []
            for message in messages:
                self.send(message)
        finally:
            self.arm()

    async def _keep_saving(self) -> None:
        took = 0.0
        while True:
            await asyncio.sleep(max(_SAVE_SECONDS, took / _SAVE_DUTY))
            started = time.monotonic()
            async with self._saving:
                await estimates.save(self._directory, self._name, self._policy)
            took = time.monotonic() - started
