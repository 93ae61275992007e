"""Runs a policy's `solve` in a child process. If that dies, the last plan stays until it restarts."""

import asyncio
import contextlib
import os
import subprocess
import time
from collections.abc import Callable

from edged import children, clock
from edged.channel import Channel
from edged.failures import Failure
from edged.stats import Stats
from edged.tasks import Pacer
from policies import Policy

_LONGEST_PLAN_SECONDS = 600.0
_POLL_SECONDS = 0.25
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Planner:
    """Sends the policy's snapshots to a child process, and gives the policy the plans that come back."""

    def __init__(
        self, name: str, stats: Stats, on_activity: Callable[[], None], now: Callable[[], float] = clock.now
    ) -> None:
        self.pid: int | None = None
        self._wanted = asyncio.Event()
        self._waiting: list[Policy] = []
        self._name = name
        self._stats = stats
        self._on_activity = on_activity
        self._now = now

    def plan_for(self, policy: Policy) -> None:
        """Any number of policy objects of this name can share the child. They take turns."""
        if policy not in self._waiting:
            self._waiting.append(policy)
        self._wanted.set()

    async def run(self) -> None:
        """Runs one child, and raises when it ends or a plan fails. The next run makes that plan again."""
        running = children.running(
            "edged.cache.policy.planner_child", self._name, env=os.environ | _ONE_THREAD
        )
        with running as (child, end), contextlib.closing(await Channel.open(end.dup())) as channel:
            self.pid = child.pid
            try:
                await self._serve(channel, child)
            finally:
                self.pid = None
        raise Failure(f"the planner ended with status {child.returncode}, and the last plan stays in use")

    async def _serve(self, channel: Channel, child: subprocess.Popen[bytes]) -> None:
        while child.poll() is None:
            try:
                # Not `wait_for`, which on Python 3.11 loses a cancellation that comes with the result.
                async with asyncio.timeout(_POLL_SECONDS):
                    await self._wanted.wait()
            except TimeoutError:
                continue
            policy = self._waiting.pop(0)
            if not self._waiting:
                self._wanted.clear()
            started = time.monotonic()
            try:
                async with asyncio.timeout(_LONGEST_PLAN_SECONDS):
                    await self._plan(policy, channel)
            except Exception as error:
                # A policy may ask for its next plan only once it has adopted this one.
                self.plan_for(policy)
                if isinstance(error, EOFError | ConnectionError):
                    return
                self._stats.events["plan_failures"] += 1
                raise
            self._stats.events["plan_seconds"] += time.monotonic() - started

    async def _plan(self, policy: Policy, channel: Channel) -> None:
        pacer = Pacer()
        for part in policy.snapshot(self._now()):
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
            raise Failure(f"the policy failed while planning\n{message[1].rstrip()}")
        plan.reverse()
        while plan:
            policy.adopt(plan.pop(), self._now())
            if pacer.due():
                await pacer.rest()
        self._stats.events["plans"] += 1
        self._on_activity()
