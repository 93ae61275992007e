"""Background work on the event loop."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from typing import Any, TypeVar

from edged import failures

T = TypeVar("T")

_SHORTEST_TURN, _LONGEST_TURN = 0.0002, 0.002
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 30.0
_HEALTHY_SECONDS = 60.0
"""Work that ran this long before it failed starts again from the first pause."""


class Tasks:
    """Keeps tasks alive, reports their failures, and ends them together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """For work that is done once. What must go on for ever needs `supervise`."""
        task = asyncio.get_running_loop().create_task(work)
        self._running.add(task)
        task.add_done_callback(self._done)
        return task

    def supervise(
        self, name: str, work: Callable[[], Awaitable[object]], *, counter: str | None = None
    ) -> asyncio.Task[None]:
        """Run `work()` until it returns or is cancelled. If it raises, run it again after a growing pause.

        `name` and `counter` are as in `failures.report`. To supervise a child process, let `work` start it
        and raise `failures.Failure` when it ends.
        """
        failures.declare(name)
        return self.spawn(_supervise(name, work, counter))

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
            failures.report("background", error, "that piece of work is given up")


async def _supervise(name: str, work: Callable[[], Awaitable[object]], counter: str | None) -> None:
    task, pause = asyncio.current_task(), _FIRST_PAUSE
    assert task is not None
    while True:
        started = time.monotonic()
        try:
            await work()
            return
        # Awaiting something that another task cancelled raises CancelledError too, and is a failure.
        except (Exception, asyncio.CancelledError) as error:
            if task.cancelling():
                raise
            if time.monotonic() - started >= _HEALTHY_SECONDS:
                pause = _FIRST_PAUSE
            failures.report(name, error, f"starting it again in {pause:g} s", counter)
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


class Pacer:
    """Lets a long loop share the thread: `if pacer.due(): await pacer.rest()`.

    A turn lasts as long as the others' work took during the rest before it. So a lone request waits for
    little, and a busy node still gets the loop's work done. The first is long, so that a short loop, such as
    the purge of one URL, ends within it.
    """

    def __init__(self) -> None:
        self._until = time.monotonic() + _LONGEST_TURN

    def due(self) -> bool:
        return time.monotonic() >= self._until

    async def rest(self) -> None:
        began = time.monotonic()
        # In one round of the event loop the sockets are read, and in the next their requests are answered.
        await asyncio.sleep(0)
        await asyncio.sleep(0)
        now = time.monotonic()
        self._until = now + min(_LONGEST_TURN, max(_SHORTEST_TURN, now - began))


async def paced(steps: Iterable[object]) -> None:
    """Run an iterator to its end, sharing the thread."""
    pacer = Pacer()
    for _ in steps:
        if pacer.due():
            await pacer.rest()


async def ahead(values: AsyncIterator[T]) -> AsyncGenerator[T, None]:
    """The same values, each asked for while the one before is in use. Close it."""
    following = asyncio.ensure_future(anext(values))
    try:
        while True:
            try:
                value = await following
            except StopAsyncIteration:
                return
            following = asyncio.ensure_future(anext(values))
            yield value
    finally:
        following.cancel()
        await asyncio.gather(following, return_exceptions=True)
