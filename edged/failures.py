"""Failures of background work, children and policy hooks: each is counted, and the log is not flooded.

There is one record for the whole process, so that code which can fail needs no `Stats` of its own.
"""

import asyncio
import logging
import time
from collections import defaultdict
from typing import Any

log = logging.getLogger("edged")

_events: defaultdict[Any, float] = defaultdict(int)
_unlogged: defaultdict[str, int] = defaultdict(int)


class Failure(Exception):
    """A failure whose message says it all, such as a child's exit. It is logged with no traceback."""


class Throttle:
    """Warns of each subject at most once in so many seconds."""

    def __init__(self, seconds: float = 60.0) -> None:
        self._seconds = seconds
        self._next: dict[object, float] = {}

    def due(self, subject: object) -> bool:
        if due := (now := time.monotonic()) >= self._next.get(subject, now):
            self._next[subject] = now + self._seconds
        return due

    def warn(self, subject: object, message: str, *arguments: object) -> None:
        if self.due(subject):
            log.warning(message, *arguments)


_throttle = Throttle(10.0)


def count_in(events: defaultdict[Any, float]) -> None:
    """From now on, this process counts in these `Stats.events`."""
    global _events
    _events = events
    declare("background")


def report_callbacks() -> None:
    """Also report what the running loop's timers and other callbacks raise."""

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if (error := context.get("exception")) is None:
            loop.default_exception_handler(context)
        else:
            report("background", error, context["message"])

    asyncio.get_running_loop().set_exception_handler(handle)


def declare(name: str) -> None:
    """Start the name's series at zero, so that its first increase shows in a rate."""
    _events["task_failures", name] += 0


def report(
    name: str, error: BaseException, consequence: str, counter: str | None = None, *, always_log: bool = False
) -> None:
    """`name` becomes a metric's label, so it must come from a fixed set. `counter` is a further event."""
    _events["task_failures", name] += 1
    if counter is not None:
        _events[counter] += 1
    if not (_throttle.due(name) or always_log):
        _unlogged[name] += 1
        return
    if unlogged := _unlogged.pop(name, 0):
        consequence += f" (failures not logged since the last such line: {unlogged})"
    if isinstance(error, Failure):
        log.warning("%s; %s", error, consequence)
    else:
        log.error("%s failed: %r; %s", name, error, consequence, exc_info=error)
