"""Play a trace through a real node, and compare its what-if estimates with full replays.

    python -m benchmarks.what_if TRACE [--capacity 0.05] [--limit 30000] [--workers 1]

The node's own policy is among them, at its own capacity. Exits 1 if any estimate is over 2 points out.
"""

import argparse
import asyncio
import dataclasses
import sys
import tempfile
from array import array
from pathlib import Path

from edged.lab.logs import read_logs
from edged.lab.replay.simulator import Simulation
from edged.lab.replay.trace import Trace
from edged.lab.report.text import columns
from edged.lab.traffic import TraceOrigin
from policies import registry
from tests.daemon.live.fleet import play_timed
from tests.support.daemon import Edged

LEAST_SIZE = 500
"""A node charges no less than a response's head."""


async def live(trace: Trace, capacity: int, workers: int) -> tuple[list[dict], Trace]:
    with tempfile.TemporaryDirectory() as directory:
        async with TraceOrigin() as origin:
            flags = "--capacity", capacity, "--workers", workers
            node = Edged(Path(directory), origin.url, *flags, settings='shadow_policies = ["lru", "gdsf"]')
            try:
                _, as_sent = await play_timed(trace, [node], origin)
                return node.status()["what_if"], as_sent
            finally:
                node.stop()


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare a node's what-if estimates with full replays.")
    parser.add_argument("trace")
    parser.add_argument("--capacity", type=float, default=0.05, help="as a share of the unique bytes")
    parser.add_argument("--limit", type=int, default=30_000, help="requests")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    whole = read_logs([arguments.trace]).trace
    keys = whole.keys[: arguments.limit]
    # The player is one client, and the sample origin has one content type.
    sizes = array("q", [max(LEAST_SIZE, size) for size in whole.sizes])
    trace = Trace(whole.times[: len(keys)], keys, array("I", [0]) * len(keys), sizes=sizes)
    estimates, as_sent = asyncio.run(
        live(trace, int(arguments.capacity * trace.unique_bytes), arguments.workers)
    )
    as_sent = dataclasses.replace(as_sent, clients=array("I", [1]) * len(keys))
    rows, worst = [["policy", "scale", "hit ratio", "replay", "byte hit ratio", "replay"]], 0.0
    for each in estimates:
        full = Simulation(as_sent, registry.factory(each["policy"]), each["capacity_bytes"]).run()
        figures = each["hit_ratio"], full.hit_ratio, each["byte_hit_ratio"], full.byte_hit_ratio
        worst = max(worst, abs(figures[0] - figures[1]), abs(figures[2] - figures[3]))
        rows.append([each["policy"], f"{each['scale']:g}", *(f"{figure:.2%}" for figure in figures)])
    print(*columns(rows), f"furthest apart: {100 * worst:.2f} points", sep="\n")
    return worst > 0.02


if __name__ == "__main__":
    sys.exit(main())
