"""Runs a policy's `solve` in a child process. If that dies, the last plan stays until it restarts."""

import asyncio
import logging
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable

from edged import children, clock
from edged.channel import Channel
from edged.stats import Stats
from edged.tasks import Pacer
from policies import Policy

log = logging.getLogger("edged")

_LONGEST_PLAN_SECONDS = 600.0
_RESTART_SECONDS = 1.0
_LONGEST_RESTART_SECONDS = 60.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Planner:
    def __init__(self, policy: Policy, name: str, stats: Stats, on_activity: Callable[[], None]) -> None:
        self.wanted = asyncio.Event()
        self.pid: int | None = None
        self._policy = policy
        self._name = name
        self._stats = stats
        self._on_activity = on_activity

    async def run(self) -> None:
        """Runs until cancelled. A planner that keeps dying, as for lack of memory, restarts ever later."""
        pause = _RESTART_SECONDS
        while True:
            plans = self._stats.events["plans"]
            ours, theirs = socket.socketpair()
            with theirs:
                command = children.python("edged.engine.planner_child", str(theirs.fileno()), self._name)
                child = children.spawn(
                    command, signal.SIGKILL, pass_fds=[theirs.fileno()], env=os.environ | _ONE_THREAD
                )
            self.pid = child.pid
            channel = await Channel.open(ours)
            try:
                await self._serve(channel, child)
            finally:
                self.pid = None
                channel.close()
                child.kill()
                child.wait()
            self._stats.events["planner_restarts"] += 1
            log.warning("the planner ended; the last plan stays in use while it restarts")
            if self._stats.events["plans"] > plans:
                pause = _RESTART_SECONDS
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RESTART_SECONDS)

    async def _serve(self, channel: Channel, child: subprocess.Popen[bytes]) -> None:
        while child.poll() is None:
            try:
                await asyncio.wait_for(self.wanted.wait(), _RESTART_SECONDS / 4)
            except TimeoutError:
                continue
            self.wanted.clear()
            started = time.monotonic()
            try:
                async with asyncio.timeout(_LONGEST_PLAN_SECONDS):
                    await self._plan(channel)
            except (EOFError, OSError):
                self.wanted.set()
                return
            except Exception:
                # The child may hold half a snapshot, so it starts afresh.
                log.exception("the policy failed while planning")
                self._stats.events["plan_failures"] += 1
                return
            self._stats.events["plan_seconds"] += time.monotonic() - started

    async def _plan(self, channel: Channel) -> None:
        pacer = Pacer()
        for part in self._policy.snapshot(clock.now()):
            channel.send(("part", part))
            await channel.drain()
            if pacer.due():
                await pacer.rest()
        channel.send(("end", None))
        self._on_activity()
        plan = []
        while (message := await channel.receive())[0] == "part":
            plan.append(message[1])
            if pacer.due():
                await pacer.rest()
        if message[0] == "failed":
            log.error("the policy failed while planning\n%s", message[1])
            self._stats.events["plan_failures"] += 1
            return
        plan.reverse()
        while plan:
            self._policy.adopt(plan.pop(), clock.now())
            if pacer.due():
                await pacer.rest()
        self._stats.events["plans"] += 1
        self._on_activity()
