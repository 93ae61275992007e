"""Runs file operations off the event loop, and gives up on a disk that does not answer."""

import asyncio
import contextlib
import functools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

_THREADS = 8
_PATIENCE = 5.0


class DiskThreads:
    """A pool whose threads, unlike the standard one's, do not hold up the exit when they hang."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[..., Any], tuple[Any, ...]]] = (
            queue.SimpleQueue()
        )
        self._started = False
        self._overdue: set[Future[Any]] = set()

    @property
    def stalled(self) -> bool:
        return bool(self._overdue)

    async def run(self, work: Callable[..., T], *arguments: Any, extra: float = 0) -> T:
        """Raises TimeoutError after `_PATIENCE` and `extra` seconds, and at once until that job has ended."""
        if self._overdue:
            raise TimeoutError("the disk does not answer")
        job = self.later(work, *arguments)
        loop = asyncio.get_running_loop()
        answer = loop.create_future()
        job.add_done_callback(functools.partial(_tell, loop, answer))
        timer = loop.call_later(_PATIENCE + extra, self._give_up, job, answer)
        try:
            await answer
            if not job.done():
                raise TimeoutError("the disk does not answer")
            result: T = job.result()
        finally:
            timer.cancel()
            if answer.cancelled():
                job.cancel()
            del job  # Its exception refers to this frame, and the cycle would keep a file open.
        return result

    def later(self, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Nobody need wait for it. It may be called from a finalizer."""
        job: Future[Any] = Future()
        self._jobs.put((job, work, arguments))
        if not self._started:
            self._started = True
            for _ in range(_THREADS):
                threading.Thread(target=self._serve, name="disk", daemon=True).start()
        return job

    def _give_up(self, job: Future[Any], answer: asyncio.Future[Any]) -> None:
        if not answer.done():
            self._overdue.add(job)
            job.add_done_callback(self._overdue.discard)
            answer.set_result(None)

    def _serve(self) -> None:
        while True:
            _do(*self._jobs.get())


def _tell(loop: asyncio.AbstractEventLoop, answer: asyncio.Future[None], _: object) -> None:
    with contextlib.suppress(RuntimeError):  # The loop has closed.
        loop.call_soon_threadsafe(_end, answer)


def _end(answer: asyncio.Future[None]) -> None:
    if not answer.done():
        answer.set_result(None)


def _do(job: Future[Any], work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    with contextlib.suppress(Exception):
        if job.set_running_or_notify_cancel():
            try:
                job.set_result(work(*arguments))
            except Exception as error:
                job.set_exception(error.with_traceback(None))
