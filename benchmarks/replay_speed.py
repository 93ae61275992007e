"""Measure how `edged replay --policy lru` scales with the length of a log.

    python benchmarks/replay_speed.py [TRACES] [--lines 100000]
    python benchmarks/replay_speed.py TRACES --against CHECKOUT

Each run is the real command in a process of its own, timed in CPU-seconds, less what starting up costs. The
short and the long log have the same objects. TRACES is a directory of NAME.csv.gz traces to time as well.

`--against` instead times `hazard` on them at 1% and 10%, here and in a checkout of another release, by turns.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from edged.lab.report.text import columns

_EDGED = [sys.executable, "-m", "edged"]
_OBJECTS = 10_000
_TURNS = 5
_TIME_HAZARD = """
import sys, time
from {package}.logs import read_logs
from {replay}.simulator import Simulation
from policies import registry
trace, policy = read_logs(sys.argv[1:]).trace, registry.factory("hazard")
runs = [(trace, policy, trace.unique_bytes // parts) for parts in (100, 10)]
Simulation(*runs[0])
started = time.process_time()
for run in runs:
    Simulation(*run).run()
print(2 * len(trace) / (time.process_time() - started))
"""


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int


def write_csv(path: Path, lines: int) -> None:
    shape = ["--requests", str(lines), "--items", str(_OBJECTS), "--clients", "1000", "--rate", "50"]
    sizes = ["--size", "8KiB", "--size-spread", "1.5"]
    subprocess.run([*_EDGED, "workload", "zipf", *shape, *sizes, "-o", path], check=True)


def write_combined(path: Path, source: Path) -> None:
    with source.open() as rows, path.open("w") as log:
        next(rows)
        for row in rows:
            seconds, key, size, client = row.split(",")
            date = time.strftime("%d/%b/%Y:%H:%M:%S", time.gmtime(1_750_000_000 + float(seconds)))
            log.write(
                f'10.0.{int(client) // 256}.{int(client) % 256} - - [{date} +0000] "GET /articles/{key}.html '
                f'HTTP/1.1" 200 {size} "https://example.org/" "Mozilla/5.0 (X11; Linux x86_64)"\n'
            )


def replay(path: Path) -> Usage:
    command = [*_EDGED, "replay", str(path), "--policy", "lru", "--capacity", "10%", "--json"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return Usage(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def scaling(directory: Path, lines: int) -> list[list[str]]:
    counts = (100, lines, 10 * lines)
    for count in counts:
        write_csv(directory / f"{count}.csv", count)
        write_combined(directory / f"{count}.combined", directory / f"{count}.csv")
    rows = [["log", "lines", "CPU s", "requests/s", "times as long", "peak MiB", "bytes/request"]]
    for kind in ("csv", "combined"):
        idle, short, long = (replay(directory / f"{count}.{kind}") for count in counts)
        for count, usage in ((lines, short), (10 * lines, long)):
            seconds = usage.seconds - idle.seconds
            growth = (usage.peak_bytes - short.peak_bytes) / (9 * lines)
            rows.append(
                [
                    kind,
                    f"{count:,}",
                    f"{seconds:.2f}",
                    f"{count / seconds:,.0f}",
                    f"{seconds / (short.seconds - idle.seconds):.1f}",
                    f"{usage.peak_bytes / 2**20:.0f}",
                    f"{growth:.1f}" if usage is long else "",
                ]
            )
    return rows


def real_traces(directory: Path) -> list[list[str]]:
    # Imported last: a child's peak memory starts from this process's.
    from edged.lab.logs import read_logs
    from edged.lab.replay.simulator import Simulation
    from policies import registry

    rows = [["trace", "requests", "read/s", "replayed/s", "both/s"]]
    for path in sorted(directory.glob("*.csv.gz")):
        started = time.process_time()
        trace = read_logs([str(path)]).trace
        read = time.process_time()
        Simulation(trace, registry.factory("lru"), trace.unique_bytes // 10).run()
        ended = time.process_time()
        rates = [len(trace) / seconds for seconds in (read - started, ended - read, ended - started)]
        rows.append([path.name, f"{len(trace):,}", *(f"{rate:,.0f}" for rate in rates)])
    return rows


def hazard_rate(checkout: Path, trace: Path) -> float:
    """In requests per CPU-second."""
    in_lab = (checkout / "edged" / "lab").is_dir()
    package, simulator = ("edged.lab", "edged.lab.replay") if in_lab else ("edged.replay", "edged.replay")
    program = _TIME_HAZARD.format(package=package, replay=simulator)
    command = [sys.executable, "-c", program, str(trace.resolve())]
    return float(subprocess.check_output(command, cwd=checkout))


def against(directory: Path, other: Path) -> list[list[str]]:
    rows, ratios = [["trace", "there/s", "here/s", "times as fast"]], []
    checkouts = other, Path(__file__).resolve().parents[1]
    for path in sorted(directory.glob("*.csv.gz")):
        turns = [[hazard_rate(each, path) for each in checkouts] for _ in range(_TURNS)]
        there, here = map(max, zip(*turns, strict=True))
        ratios.append(here / there)
        rows.append([path.name, f"{there:,.0f}", f"{here:,.0f}", f"{here / there:.1f}"])
    return [*rows, ["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}"]]


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure how replay scales with the length of a log.")
    parser.add_argument("traces", type=Path, nargs="?")
    parser.add_argument("--lines", type=int, default=100_000, help="of the short log")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    if arguments.against:
        if not arguments.traces:
            parser.error("--against needs TRACES")
        print(*columns(against(arguments.traces, arguments.against)), sep="\n")
        return
    with tempfile.TemporaryDirectory() as directory:
        print("\n".join(columns(scaling(Path(directory), arguments.lines))))
    if arguments.traces:
        print("", *columns(real_traces(arguments.traces)), sep="\n")


if __name__ == "__main__":
    main()
