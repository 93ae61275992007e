"""Compare the classic policies with another simulator's hit ratios on the same traces.

    python benchmarks/baselines.py TRACES

TRACES is a directory of NAME.csv.gz traces, and a baselines.csv with the columns trace, cache_bytes,
algorithm, hit_ratio and byte_hit_ratio. Exits 1 if a policy is outside its bound.
"""

import argparse
import csv
import functools
import sys
from pathlib import Path

from edged.lab.logs import read_logs
from edged.lab.replay.belady import belady
from edged.lab.replay.simulator import Simulation
from edged.lab.replay.trace import Trace
from edged.lab.report.text import columns
from policies import registry

# The most that a hit ratio may differ by, on unit sizes and on real ones. The baselines have six decimals.
# Their S3-FIFO refuses large objects and their Belady has no bypass, so some differences are only shown.
BOUNDS = {
    "lru": (1e-6, 1e-6),
    "lfu": (0.01, 0.01),
    "gdsf": (0.01, 0.01),
    "s3fifo": (0.01, None),
    "belady": (None, None),
}


@functools.cache
def load(path: Path) -> Trace:
    return read_logs([str(path)]).trace


def main() -> int:
    parser = argparse.ArgumentParser(description="Compare the classic policies with baselines.csv.")
    parser.add_argument("traces", type=Path)
    directory = parser.parse_args().traces
    with (directory / "baselines.csv").open(newline="") as file:
        cases = [case for case in csv.DictReader(file) if case["algorithm"].lower() in BOUNDS]
    rows = [["policy", "trace", "capacity", "hit ratio", "baseline", "points", "byte points", "within bound"]]
    for case in sorted(cases, key=lambda case: list(BOUNDS).index(case["algorithm"].lower())):
        name, trace = case["algorithm"].lower(), load(directory / f"{case['trace']}.csv.gz")
        policy = belady(trace) if name == "belady" else registry.factory(name)
        result = Simulation(trace, policy, int(case["cache_bytes"])).run()
        gap = result.hit_ratio - float(case["hit_ratio"])
        byte_gap = result.byte_hit_ratio - float(case["byte_hit_ratio"])
        bound = BOUNDS[name][max(trace.sizes) > 1]
        verdict = "" if bound is None else "yes" if max(abs(gap), abs(byte_gap)) <= bound else "NO"
        figures = f"{result.hit_ratio:.6f}", case["hit_ratio"], f"{100 * gap:+.2f}", f"{100 * byte_gap:+.2f}"
        rows.append([name, case["trace"], case["cache_bytes"], *figures, verdict])
    print("\n".join(columns(rows, labels=2)))
    return any(row[-1] == "NO" for row in rows)


if __name__ == "__main__":
    sys.exit(main())
