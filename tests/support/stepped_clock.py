"""A clock that a test shares with its daemons, and moves itself.

`python stepped_clock.py FILE ARGUMENTS...` runs edged on it. The event loop's own timers keep real time.
"""

import contextlib
import mmap
import runpy
import sys
import threading
import time
from pathlib import Path


def _shared_double(file):
    with file.open("r+b") as opened:
        return memoryview(mmap.mmap(opened.fileno(), 8)).cast("d")


class SteppedClock:
    def __init__(self, file):
        file.write_bytes(bytes(8))
        self.command = [sys.executable, "-P", __file__, file]
        self._time = _shared_double(file)
        self._time[0] = time.monotonic()

    def now(self):
        return self._time[0]

    def step(self, seconds):
        self._time[0] += seconds

    @contextlib.contextmanager
    def running(self):
        """Lets time pass by itself, as it must for nodes to start and meet."""

        def run():
            while not ended.wait(0.01):
                self.step(0.01)

        ended, thread = threading.Event(), threading.Thread(target=run)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


if __name__ == "__main__":
    shared, to_wall = _shared_double(Path(sys.argv.pop(1))), time.time() - time.monotonic()
    time.monotonic = lambda: shared[0]
    time.time = lambda: shared[0] + to_wall
    runpy.run_module("edged", run_name="__main__")
