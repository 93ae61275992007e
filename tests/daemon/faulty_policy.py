"""LRU with every kind of hook. A file in `FAULTS` with a hook's name makes that hook raise."""

import os
from pathlib import Path

from policies.classic.lru import Lru


def trip(hook, once=True):
    faults = Path(os.environ["FAULTS"])
    if (faults / f"{hook}.always").exists():
        raise RuntimeError(f"a lasting fault in {hook}")
    if not once:
        return
    try:
        (faults / hook).unlink()
    except FileNotFoundError:
        return
    raise RuntimeError(f"a fault in {hook}")


class Faulty(Lru):
    """Each timer sets the next, and each plan asks for the next, so that a lost one would show."""

    def __init__(self, host):
        super().__init__(host)
        Faulty.newest = self
        self._ticks = 0
        host.set_timer(-1, 0)
        host.plan_at(0)

    def on_timer(self, key, now):
        self._ticks += 1
        self.host.set_timer(-1, now + 0.02)

    @staticmethod
    def solve(snapshot):
        trip("solve")
        return [1]

    def adopt(self, part, now):
        self.host.plan_at(now + 0.02)

    def summary(self):
        return {"ticks": self._ticks}


def _make_faulty(hook):
    sound = getattr(Faulty, hook)

    def faulty(self, *arguments):
        # A policy that is being replaced fails unheard, and must not use up a single fault.
        trip(hook, once=self is Faulty.newest)
        return sound(self, *arguments)

    setattr(Faulty, hook, faulty)


TOLD = ("on_hit", "on_miss", "on_version", "on_insert", "on_renew", "on_remove", "on_timer")
ASKED = ("admit", "victims", "explain", "summary")
for _hook in (*TOLD, *ASKED, "snapshot", "adopt", "save"):
    _make_faulty(_hook)
