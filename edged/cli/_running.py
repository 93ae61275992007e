"""What the commands that run until they are stopped share."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any

from edged.errors import UserError
from edged.units import parse_duration


def duration(text: str) -> float:
    """The value of `--duration`, in seconds."""
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise UserError(f"--duration: {error}") from None
    if not seconds:
        raise UserError("--duration must be more than 0")
    return seconds


async def until_stopped(work: Coroutine[Any, Any, None], *, reloads: bool = False) -> None:
    """Runs the work, and cancels it on Ctrl-C or SIGTERM, and on SIGHUP unless it `reloads` on that."""
    task = asyncio.create_task(work)

    def stop() -> None:
        # A second signal must not cut short the cleaning up after the first.
        if not task.cancelling():
            task.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, *(() if reloads else (signal.SIGHUP,))):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    with contextlib.suppress(asyncio.CancelledError):
        await task
