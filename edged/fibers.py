"""Coroutines that socket callbacks drive directly, with no task, future or turn of the loop in between.

A short exchange is written as a coroutine and runs as a state machine: the callback that brings the origin's
bytes resumes it at once. A fiber may also await any asyncio future. It is not a task, so whatever needs one,
such as `asyncio.timeout`, goes through `in_task`.

One fiber runs at a time. Those that it wakes or starts run after it has paused.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Coroutine, Generator
from typing import Any, TypeVar

from edged import failures

T = TypeVar("T")

_ENDED = object()


class Fiber:
    """One coroutine, and what it is waiting for."""

    def __init__(self, work: Coroutine[Any, Any, None]) -> None:
        self._steps: Generator[Any, None, None] = work.__await__()
        self._awaited: Any = None
        self._cancelled = False
        self._started = False
        self._done = False

    def start(self) -> None:
        _scheduler.ready.append(self)
        _scheduler.run()

    def cancel(self) -> None:
        """Raise `CancelledError` where it waits, or at its next wait."""
        if isinstance(self._awaited, asyncio.Future) and self._awaited.cancel():
            return
        self._cancelled = True
        if isinstance(self._awaited, Signal):
            self.wake(self._awaited)
            _scheduler.run_soon()

    def wake(self, by: Signal) -> None:
        if self._awaited is by:
            self._awaited = None
            _scheduler.ready.append(self)

    def step(self) -> None:
        try:
            if self._cancelled and self._started:
                self._cancelled = False
                awaited = self._steps.throw(asyncio.CancelledError())
            else:
                self._started = True
                awaited = next(self._steps, _ENDED)
        except (StopIteration, asyncio.CancelledError):
            return
        except Exception as error:
            failures.report("background", error, "that piece of work is given up")
            return
        if awaited is _ENDED:
            return
        self._awaited = awaited
        if awaited is None:  # asyncio.sleep(0)
            asyncio.get_running_loop().call_soon(self._resume, None)
        elif not isinstance(awaited, Signal):
            awaited._asyncio_future_blocking = False
            awaited.add_done_callback(self._resume)
        if self._cancelled:
            self._cancelled = False
            self.cancel()

    def _resume(self, _: object) -> None:
        self._awaited = None
        self.start()


class Signal:
    """`await signal` returns after the next `notify`, in a fiber or in a task. Callers check what changed."""

    def __init__(self) -> None:
        self._waiters: list[Any] | None = None

    def __await__(self) -> Generator[Any, None, None]:
        fiber: Fiber | None = _scheduler.current
        waiter: Any = fiber if fiber is not None else asyncio.get_running_loop().create_future()
        if self._waiters is None:
            self._waiters = [waiter]
        else:
            self._waiters.append(waiter)
        if fiber is not None:
            yield self
        else:
            yield from waiter

    def notify(self) -> None:
        """The waiters run after the caller's own work."""
        if self._wake_all():
            _scheduler.run_soon()

    def notify_now(self) -> None:
        """For the end of a socket's callback: the waiting fibers run before this returns."""
        if self._wake_all():
            _scheduler.run()

    def _wake_all(self) -> bool:
        waiters = self._waiters
        if waiters is None:
            return False
        self._waiters = None
        for waiter in waiters:
            if isinstance(waiter, Fiber):
                fiber: Fiber = waiter
                fiber.wake(self)
            elif not waiter.done():
                waiter.set_result(None)
        return True


class _Scheduler:
    def __init__(self) -> None:
        self.ready: deque[Fiber] = deque()
        self.current: Fiber | None = None

    def run(self) -> None:
        if self.current is not None:
            return
        try:
            while self.ready:
                self.current = self.ready.popleft()
                self.current.step()
        finally:
            self.current = None

    def run_soon(self) -> None:
        if self.current is None and self.ready:
            asyncio.get_running_loop().call_soon(self.run)


_scheduler: _Scheduler = _Scheduler()


async def in_task(work: Coroutine[Any, Any, T]) -> T:
    return await (work if _scheduler.current is None else asyncio.ensure_future(work))
