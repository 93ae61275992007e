"""Background work on the event loop."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Iterable
from typing import Any

log = logging.getLogger("edged")

_TURN = 0.001


class Tasks:
    """Keeps tasks alive, logs their failures, and ends them together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.get_running_loop().create_task(work)
        self._running.add(task)
        task.add_done_callback(self._done)
        return task

    async def wait(self, timeout: float) -> None:
        if self._running:
            await asyncio.wait(self._running, timeout=timeout)

    async def close(self) -> None:
        running = list(self._running)
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)

    def _done(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()) is not None:
            log.error("background work failed", exc_info=error)


class Pacer:
    """Lets a long loop share the thread: `if pacer.due(): await pacer.rest()`."""

    def __init__(self) -> None:
        self._until = time.monotonic() + _TURN

    def due(self) -> bool:
        return time.monotonic() >= self._until

    async def rest(self) -> None:
        await asyncio.sleep(0)
        self._until = time.monotonic() + _TURN


async def paced(steps: Iterable[object]) -> None:
    """Run an iterator to its end, sharing the thread."""
    pacer = Pacer()
    for _ in steps:
        if pacer.due():
            await pacer.rest()
