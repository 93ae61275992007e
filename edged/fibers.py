"""Coroutines that socket callbacks drive, with no task or future in between.

A short exchange is written as a coroutine and runs as a state machine: it is resumed as soon as the loop has
read the sockets that are ready, together with every other that they woke. A fiber may also await any asyncio
future. It is not a task, so whatever needs one, such as `asyncio.timeout`, goes through `in_task`.

One fiber runs at a time, and those that it wakes or starts run after it has paused. Work is done in batches,
with the socket's writes after all else: a system call between two requests would push their code out of the
processor's caches. A whole miss is too much code for those caches too, so it is cut up by `NEXT_STAGE`.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeVar

from edged import failures

T = TypeVar("T")

_ENDED = object()
_OTHERS_FIRST = object()
_PAUSE = (_OTHERS_FIRST,)


class Fiber:
    """One coroutine, and what it is waiting for."""

    def __init__(self, work: Coroutine[Any, Any, None]) -> None:
        self._steps: Generator[Any, None, None] = work.__await__()
        self._awaited: Any = None
        self._cancelled = False
        self._waited = False

    def start(self) -> None:
        _scheduler.ready.append(self)
        _scheduler.run_soon()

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
            if self._cancelled and self._waited:
                self._cancelled = False
                awaited = self._steps.throw(asyncio.CancelledError())
            else:
                awaited = next(self._steps, _ENDED)
        except (StopIteration, asyncio.CancelledError):
            return
        except Exception as error:
            failures.report("background", error, "that piece of work is given up")
            return
        if awaited is _ENDED:
            return
        self._waited = awaited is not _OTHERS_FIRST
        if not self._waited:
            _scheduler.ready.append(self)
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

    def __await__(self) -> Any:
        fiber: Fiber | None = _scheduler.current
        waiter: Any = fiber if fiber is not None else asyncio.get_running_loop().create_future()
        if self._waiters is None:
            self._waiters = [waiter]
        else:
            self._waiters.append(waiter)
        # A tuple's iterator yields once, as a generator would, at a fraction of its cost.
        return iter((self,)) if fiber is not None else waiter.__await__()

    def notify(self) -> None:
        """The waiters run after the caller's own work."""
        if self._wake_all():
            _scheduler.run_soon()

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


class _NextStage:
    """Lets the batch's other fibers get as far, while that code is in the caches. It is never cancelled."""

    def __await__(self) -> Any:
        return iter(_PAUSE if _scheduler.crowded else ())


NEXT_STAGE = _NextStage()


class _Scheduler:
    """Runs a batch: its first steps, then every fiber that is ready, then its last steps."""

    def __init__(self) -> None:
        self.first: list[Callable[[], None]] = []
        self.ready: list[Fiber] = []
        self.last: list[Callable[[], None]] = []
        self.current: Fiber | None = None
        self.running = False
        self.crowded = False
        """The current fiber is one of several that were ready."""
        self._due_on: Any = None

    def run_soon(self) -> None:
        # Asking for the running loop costs a system call.
        if not self.running and (self._due_on is None or not self._due_on.is_running()):
            self._due_on = asyncio.get_running_loop()
            self._due_on.call_soon(self.run)

    def run(self) -> None:
        self._due_on, self.running = None, True
        try:
            while self.first or self.ready or self.last:
                while self.first:
                    self.first.pop()()
                while self.ready:
                    ready: list[Fiber] = self.ready
                    self.ready, self.crowded = [], len(ready) > 1
                    fiber: Fiber
                    for fiber in ready:
                        self.current = fiber
                        fiber.step()
                    self.current, self.crowded = None, False
                while self.last:
                    self.last.pop()()
        finally:
            self.current, self.crowded, self.running = None, False, False


_scheduler: _Scheduler = _Scheduler()


def before_next_batch(step: Callable[[], None]) -> None:
    _scheduler.first.append(step)
    _scheduler.run_soon()


def in_batch() -> bool:
    return _scheduler.running


def after_this_batch(step: Callable[[], None]) -> None:
    _scheduler.last.append(step)
    _scheduler.run_soon()


async def in_task(work: Coroutine[Any, Any, T]) -> T:
    return await (work if _scheduler.current is None else asyncio.ensure_future(work))
