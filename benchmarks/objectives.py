"""Measure hazard under each objective, against LRU, the best baseline and Belady, as a Markdown table.

    python -m benchmarks.objectives TRACES

TRACES is as for baselines.py. Exits 1 unless `balanced` is nowhere 0.2 points behind LRU and on average
within 0.5 of the best baseline, in both ratios, and `bytes` goes a quarter of the way on to Belady.
"""

import argparse
import csv
import sys
import time
from pathlib import Path
from statistics import mean

from edged.lab.logs import read_logs
from edged.lab.replay.simulator import Simulation
from edged.lab.replay.trace import Trace
from policies import registry

HEAD = (
    "Trace | Capacity | `balanced` over LRU: requests | bytes | Over the best: requests | bytes "
    "| `requests` over the best | `bytes` over the best | Belady over the best"
)


def ratios(trace: Trace, policy: str, capacity: int, objective: str) -> tuple[float, float]:
    result = Simulation(trace, registry.factory(policy), capacity, objective=objective).run()
    return 100 * result.hit_ratio, 100 * result.byte_hit_ratio


def line(name: str, capacity: str, points: list[float]) -> str:
    cells = [f"{each:+z.1f}".replace("-", "−") for each in points]
    return f"| {' | '.join([name, capacity, *cells, *[''] * (7 - len(cells))])} |"


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure hazard under each objective.")
    parser.add_argument("traces", type=Path)
    directory = parser.parse_args().traces
    with (directory / "baselines.csv").open(newline="") as file:
        baselines = list(csv.DictReader(file))
    print(f"| {HEAD} |\n|---|{'--:|' * 8}")
    rows, requests, seconds = [], 0, 0.0
    for path in sorted(directory.glob("*.csv.gz")):
        name, trace = path.name.removesuffix(".csv.gz"), read_logs([str(path)]).trace
        for share in (0.01, 0.1, 0.5) if max(trace.sizes) > 1 else ():
            capacity, started = int(share * trace.unique_bytes), time.process_time()
            hits, volume = ratios(trace, "hazard", capacity, "balanced")
            requests, seconds = requests + len(trace), seconds + time.process_time() - started
            lru = ratios(trace, "lru", capacity, "requests")
            row = [hits - lru[0], volume - lru[1]]
            others = {
                each["algorithm"]: (100 * float(each["hit_ratio"]), 100 * float(each["byte_hit_ratio"]))
                for each in baselines
                if (each["trace"], int(each["cache_bytes"])) == (name, capacity)
            }
            if others:
                online = [both for algorithm, both in others.items() if not algorithm.startswith("Belady")]
                best_hits, best_volume = map(max, zip(*online, strict=True))
                row += [hits - best_hits, volume - best_volume]
                row.append(ratios(trace, "hazard", capacity, "requests")[0] - best_hits)
                row.append(ratios(trace, "hazard", capacity, "bytes")[1] - best_volume)
                row.append(others["Belady"][1] - best_volume)
            rows.append(row)
            print(line(name, f"{share:.0%}", row), flush=True)
    means = [mean(column) for column in zip(*(row for row in rows if row[2:]), strict=True)]
    worst = [min(row[0] for row in rows), min(row[1] for row in rows)]
    print(line("**Mean**", "1%, 10%", means), line("**Worst**", "all", worst), sep="\n")
    print(f"\nMeans: {', '.join(f'{each:+.2f}' for each in means)}; worst: {worst[0]:+.2f}, {worst[1]:+.2f}")
    print(f"bytes goes {means[5] / means[6]:.0%} of the way to Belady")
    print(f"balanced replays {requests / seconds:,.0f} requests per CPU-second")
    return min(worst) < -0.2 or min(means[2:4]) < -0.5 or means[5] < means[6] / 4


if __name__ == "__main__":
    sys.exit(main())
