"""`GET /api/advice`: has a child process make the report, so that no request waits for it."""

import asyncio
import contextlib
from typing import Any

from edged import children, clock, failures
from edged.channel import Channel
from edged.daemon.node import Node

_LONGEST_SECONDS = 60.0


class Adviser:
    """Makes one report at a time, and gives it again while nothing new has been observed."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._making = asyncio.Lock()
        self._report: dict[str, Any] | None = None
        self._made_from: tuple[int, float] = (0, 0.0)
        self._made_at = 0.0
        failures.declare("advice")

    async def report(self, oldest: float) -> dict[str, Any] | None:
        """Reuses a report that was begun at most `oldest` seconds ago. None if none could be made."""
        asked_at, observations = clock.now(), self._node.stats.observations
        async with self._making:
            began = clock.now()
            await self._node.catch_up()
            state = observations.added, observations.since
            recent = self._made_at >= max(asked_at - oldest, observations.since)
            if self._report is None or not (recent or state == self._made_from):
                try:
                    self._report, self._made_from, self._made_at = await self._make(), state, began
                except (EOFError, OSError) as error:
                    failures.report("advice", error, "no advice is given this time")
                    return None
            return self._report

    async def _make(self) -> dict[str, Any]:
        node = self._node
        what_if = node.engine.what_if.estimates()
        with children.running("edged.daemon.advice") as (_, end):
            async with asyncio.timeout(_LONGEST_SECONDS):
                with contextlib.closing(await Channel.open(end.dup())) as channel:
                    observations = node.stats.observations
                    channel.send((list(observations.packed), observations.since, node.settings, what_if))
                    report: dict[str, Any] = await channel.receive()
                    return report
