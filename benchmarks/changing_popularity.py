"""Hold `hybrid` and `markov` to their targets against LRU, at 1% of each trace's unique bytes.

    python -m benchmarks.changing_popularity TRACES [--jobs N]

TRACES is a directory of NAME.csv.gz traces. The exit status is 1 unless, on average, hybrid hits 2 points
more than LRU, and markov hits as much as LRU with at most a quarter of its evictions.
"""

import argparse
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.compare import load, name_of
from edged.lab.replay.simulator import Simulation
from policies import registry


class Row(NamedTuple):
    lru_percent: float
    hybrid_points: float
    hybrid_origin_requests: float
    hybrid_origin_bytes: float
    markov_points: float
    markov_evictions: float


def measure(path: Path) -> Row:
    trace = load(path)
    lru, hybrid, markov = (
        Simulation(trace, registry.factory(name), trace.unique_bytes // 100).run()
        for name in ("lru", "hybrid", "markov")
    )
    return Row(
        100 * lru.hit_ratio,
        100 * (hybrid.hit_ratio - lru.hit_ratio),
        hybrid.origin_requests / lru.origin_requests,
        hybrid.origin_bytes / lru.origin_bytes,
        100 * (markov.hit_ratio - lru.hit_ratio),
        markov.evictions / max(lru.evictions, 1),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description="Hold hybrid and markov to their targets against LRU.")
    parser.add_argument("traces", type=Path)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    paths = sorted(arguments.traces.glob("*.csv.gz"))
    if not paths:
        parser.error(f"no NAME.csv.gz trace in {arguments.traces}")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        rows = list(pool.map(measure, paths))
    mean = Row(*map(statistics.mean, zip(*rows, strict=True)))
    print("| Trace |", " | ".join(field.replace("_", " ") for field in Row._fields), "|")
    print("|---|" + "--:|" * len(Row._fields))
    for name, row in [*zip(map(name_of, paths), rows, strict=True), ("mean", mean)]:
        print("| {} | {:.1f} | {:+.1f} | {:.2f} | {:.2f} | {:+.1f} | {:.2f} |".format(name, *row))
    return mean.hybrid_points < 2 or mean.markov_points < 0 or mean.markov_evictions > 0.25


if __name__ == "__main__":
    sys.exit(main())
