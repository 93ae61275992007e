"""Compare every policy on real traces and on the papers' workloads, as Markdown tables.

    python benchmarks/compare.py TRACES [--policy A,B] [--table requests,bytes,generated,mesh] [--jobs N]
                                 [--seed N]

TRACES is a directory of NAME.csv.gz traces. If it has a baselines.csv (see baselines.py), the tables also
show the best online algorithm in it, and the exit status is 1 unless hazard is at least 0.5 points ahead
of that on average and nowhere more than 0.5 behind.
"""

import argparse
import csv
import functools
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from edged.lab.logs import read_logs
from edged.lab.replay import workloads
from edged.lab.replay.simulator import Fleet, Simulation
from edged.lab.replay.trace import Trace
from policies import Objective, registry

MARGIN = 0.5
FRACTIONS = (0.01, 0.1)
BEST = "best baseline"
GENERATED = {
    "Zipf": lambda: workloads.zipf(50_000, 5000),
    "shot noise": lambda: workloads.shot_noise(50_000, 1000, lifespan=5000),
    "mixture": lambda: workloads.mixture(50_000, 1000, lifespan=5000),
    "ON-OFF": lambda: workloads.on_off(100_000),
    "ON-OFF fleet": lambda: workloads.on_off(50_000, clients=20),
}


class Case(NamedTuple):
    label: str
    source: Path | str
    capacity: int
    objective: Objective = Objective.REQUESTS
    fleet: Fleet = Fleet()


@functools.cache
def load(source: Path | str) -> Trace:
    return read_logs([str(source)]).trace if isinstance(source, Path) else GENERATED[source]()


def name_of(path: Path) -> str:
    return path.name.removesuffix(".csv.gz")


def cases(table: str, paths: list[Path]) -> list[Case]:
    if table == "generated":
        return [Case(name, name, 50) for name in GENERATED if name != "ON-OFF fleet"]
    if table == "mesh":
        found = [
            Case(f"{name_of(path)} {label}", path, load(path).unique_bytes // 10, fleet=Fleet(16, overhear))
            for path in paths
            if len(set(load(path).clients)) >= 16 and len(load(path)) <= 50_000
            for label, overhear in (("apart", False), ("overhearing", True))
        ]
        return [*found, Case("ON-OFF overhearing", "ON-OFF fleet", 50, fleet=Fleet(20, overhear=True))]
    return [
        Case(f"{name_of(path)} {share:.0%}", path, int(share * load(path).unique_bytes), Objective(table))
        for path in paths
        if table == "requests" or max(load(path).sizes) > 1
        for share in FRACTIONS
    ]


def run(policy: str, seed: int, case: Case) -> tuple[float, float]:
    """The percentage of the objective that the origin was spared, and the requests per CPU-second."""
    trace = load(case.source)
    simulation = Simulation(
        trace, registry.factory(policy), case.capacity, objective=case.objective, fleet=case.fleet, seed=seed
    )
    started = time.process_time()
    result = simulation.run()
    speed = len(trace) / (time.process_time() - started)
    if case.objective is Objective.BYTES:
        return 100 * (1 - result.origin_bytes / result.bytes), speed
    return 100 * (1 - result.origin_requests / result.requests), speed


def best_baselines(directory: Path, wanted: list[Case]) -> list[float] | None:
    path = directory / "baselines.csv"
    if not path.exists():
        return None
    with path.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if not row["algorithm"].startswith("Belady")]
    best = []
    for case in wanted:
        column = "byte_hit_ratio" if case.objective is Objective.BYTES else "hit_ratio"
        same = name_of(Path(case.source)), case.capacity
        ratios = [float(row[column]) for row in rows if (row["trace"], int(row["cache_bytes"])) == same]
        if not ratios:
            return None
        best.append(100 * max(ratios))
    return best


def show(wanted: list[Case], scores: dict[str, list[float]], speeds: dict[str, list[float]]) -> None:
    tops = [f"{max(column):.1f}" for column in zip(*scores.values(), strict=True)]
    print("| Policy |", " | ".join(case.label for case in wanted), "|")
    print("|---|" + "--:|" * len(wanted))
    for name, row in scores.items():
        cells = [f"{score:.1f}" for score in row]
        cells = [f"**{cell}**" if cell == top else cell for cell, top in zip(cells, tops, strict=True)]
        print(f"| {name if name == BEST else f'`{name}`'} |", " | ".join(cells), "|")
    print()
    for name, rates in speeds.items():
        print(f"{name}, thousands of requests per CPU-second:", *(round(rate / 1000) for rate in rates))


def main() -> int:
    tables = ["requests", "bytes", "generated", "mesh"]
    parser = argparse.ArgumentParser(description="Compare every policy, as Markdown tables.")
    parser.add_argument("traces", type=Path)
    parser.add_argument("--policy", default=",".join(registry.names()))
    parser.add_argument("--table", default=",".join(tables))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    paths = sorted(arguments.traces.glob("*.csv.gz"))
    policies, chosen = arguments.policy.split(","), arguments.table.split(",")
    if not paths:
        parser.error(f"no NAME.csv.gz trace in {arguments.traces}")
    if unknown := (set(chosen) - set(tables)) | (set(policies) - set(registry.names())):
        parser.error(f"unknown table or policy: {', '.join(sorted(unknown))}")
    failed = False
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for table in chosen:
            wanted = cases(table, paths)
            runs = {name: pool.map(functools.partial(run, name, arguments.seed), wanted) for name in policies}
            scores, speeds = {}, {}
            for name, results in runs.items():
                scores[name], speeds[name] = map(list, zip(*results, strict=True))
            best = best_baselines(arguments.traces, wanted) if table in ("requests", "bytes") else None
            print(f"\n{table}\n")
            show(wanted, scores | ({BEST: best} if best else {}), speeds)
            if best and "hazard" in scores:
                leads = [ours - theirs for ours, theirs in zip(scores["hazard"], best, strict=True)]
                print(
                    f"\nhazard's lead in points: mean {statistics.mean(leads):+.2f}, least {min(leads):+.2f}"
                )
                failed |= statistics.mean(leads) < MARGIN or min(leads) < -MARGIN
    return failed


if __name__ == "__main__":
    sys.exit(main())
