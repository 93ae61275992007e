"""Belady's rule with bypass: keep what is requested soonest. It reads the future, so only replay has it.

With objects of one size, no cache that is filled only by its own misses gets more hits. With unequal sizes
it is a reference, and a policy that prefers small objects can beat it.
"""

from __future__ import annotations

import functools
import itertools
from array import array
from collections.abc import Iterator

from edged.lab.replay.trace import Trace
from policies.cache import PolicyFactory
from policies.classic.ranked import Ranked
from policies.policy import Host, Item

NAME = "belady"


def belady(trace: Trace, nodes: int = 1) -> list[PolicyFactory]:
    """One factory per node, for a `Simulation` of this trace."""
    never = len(trace)
    first_requests = [array("I", [never]) * len(trace.sizes) for _ in range(nodes)]
    next_requests = [array("I") for _ in range(nodes)]
    backwards = zip(reversed(range(never)), reversed(trace.keys), reversed(trace.clients), strict=True)
    for position, key, client in backwards:
        upcoming = first_requests[client % nodes]
        if trace.lifetimes and not trace.lifetimes[key]:
            continue  # No policy hears of it.
        next_requests[client % nodes].append(upcoming[key])
        upcoming[key] = position
    return [
        functools.partial(_Belady, first_requests=first, next_requests=following, never=never)
        for first, following in zip(first_requests, next_requests, strict=True)
    ]


class _Belady(Ranked):
    """`next_requests` has, for this node's requests from last to first, when that key is next requested."""

    def __init__(
        self, host: Host, *, first_requests: array[int], next_requests: array[int], never: int
    ) -> None:
        super().__init__(host)
        self._upcoming = first_requests[:]
        self._future = reversed(next_requests)
        self._never = never

    def priority(self, item: Item, requests: int) -> float:
        return -self._upcoming[item.key]

    def on_hit(self, item: Item, now: float) -> None:
        self._upcoming[item.key] = next(self._future)
        super().on_hit(item, now)

    def on_miss(self, key: int, now: float) -> None:
        self._upcoming[key] = next(self._future)

    def admit(self, item: Item, now: float) -> bool:
        return self._upcoming[item.key] != self._never

    def victims(self, newcomer: Item, now: float) -> Iterator[Item]:
        upcoming = self._upcoming
        return itertools.takewhile(
            lambda item: upcoming[item.key] > upcoming[newcomer.key], super().victims(newcomer, now)
        )
