"""`python watched.py FILE ARGUMENTS...` runs edged, and writes the long turns of its event loop to FILE.

A timer is due every millisecond. Each line is one wait for it: its start on the monotonic clock, the seconds
that passed, and the CPU seconds that the loop's thread used. Time spent waiting for a free CPU is left out of
the second figure, but blocking calls, other threads' hold on the interpreter and the host's stalls are in it.
"""

import asyncio
import os
import runpy
import sys
import time
from typing import TextIO

from edged.daemon import runtime

_TICK = 0.001
_WORTH_NOTING = 0.005


def _watch(out: TextIO) -> None:
    loop, statistics = asyncio.get_running_loop(), os.open("/proc/thread-self/schedstat", os.O_RDONLY)

    def read() -> tuple[float, float, float]:
        return time.monotonic(), time.thread_time(), int(os.pread(statistics, 64, 0).split()[1]) / 1e9

    def tick(before: tuple[float, float, float]) -> None:
        now = read()
        passed, used, queued = (late - early for late, early in zip(now, before, strict=True))
        if passed - queued > _WORTH_NOTING:
            print(before[0], passed - queued, used, file=out, flush=True)
        loop.call_later(_TICK, tick, now)

    loop.call_soon(lambda: tick(read()))


if __name__ == "__main__":
    with open(sys.argv.pop(1), "a") as file:
        settle = runtime.settle

        def settle_and_watch() -> None:
            settle()
            _watch(file)

        runtime.settle = settle_and_watch
        runpy.run_module("edged", run_name="__main__")
