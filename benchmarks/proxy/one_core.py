"""What sharing a CPU costs, apart from anything that workers do.

    python -m benchmarks.proxy.one_core

Four nodes of one worker each, which know nothing of each other, serve the mix on one CPU: one at a time, and
then all at once. Beside them is one node with four workers. There are always 64 connections in all.
"""

import contextlib
import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.proxy import servers
from benchmarks.proxy.cases import CASES
from benchmarks.proxy.rounds import Subject

_NODES, _ROUNDS = 4, 12
_MIX = CASES["mix"]


def _cost(subjects: list[Subject]) -> float:
    """CPU-seconds for a request, with all of them under load."""

    def spent() -> float:
        return sum(sum(each.server.cpu_seconds().values()) for each in subjects)

    before, connections = spent(), _MIX.connections // len(subjects)
    with ThreadPoolExecutor(len(subjects)) as pool:
        requests = sum(pool.map(lambda each: each.load(1, connections=connections).requests, subjects))
    return (spent() - before) / requests


def main() -> None:
    cpu, *_, load_cpu = map(str, sorted(os.sched_getaffinity(0)))
    os.sched_setaffinity(0, {int(load_cpu)})
    with contextlib.ExitStack() as stack:

        def home() -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def node(workers: int) -> Subject:
            flags = "--capacity", f"{servers.SMALL_CACHE_MIB}MiB", "--workers", str(workers)
            server = stack.enter_context(servers.edged(home() / "data", site, cpu, *flags))
            subject = Subject("edged", server, site, _MIX)
            subject.warm()
            return subject

        site = stack.enter_context(servers.origin(home(), load_cpu))
        apart, together = [node(1) for _ in range(_NODES)], node(_NODES)
        rounds = [(_cost([apart[n % _NODES]]), _cost(apart), _cost([together])) for n in range(_ROUNDS)]
    for place, title in enumerate(("One node", "Four separate nodes at once", "One node with four workers")):
        cost = statistics.median(each[place] for each in rounds)
        ratio = statistics.median(each[place] / each[0] for each in rounds)
        print(f"{title}: {cost * 1e6:.1f} µs of CPU a request, {ratio:.2f} times one node's")


if __name__ == "__main__":
    main()
