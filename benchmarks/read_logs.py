"""How fast logs are read, and in how much memory, at two lengths.

    python benchmarks/read_logs.py TRACE.csv.gz [--lines 1000000]

The trace's requests are repeated to the length and written in each format, slightly out of order. The peer
is a loop that only splits the same file into fields with the standard library.
"""

import argparse
import csv
import json
import multiprocessing
import resource
import tempfile
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

from edged.lab.logs import read_logs
from edged.lab.replay.trace import Trace

AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:142.0) Gecko/20100101 Firefox/142.0"


def combined(second: int, key: int, size: int, client: str) -> str:
    when = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(second))
    return f'{client} - - [{when}] "GET /objects/{key} HTTP/1.1" 200 {size} "-" "{AGENT}"'


def json_line(second: int, key: int, size: int, client: str) -> str:
    when = time.strftime("%Y-%m-%dT%H:%M:%S.000+00:00", time.gmtime(second))
    request = {"time": when, "client": client, "method": "GET", "url": f"http://a.test/objects/{key}"}
    return json.dumps(request | {"status": 200, "bytes": size, "user_agent": AGENT})


FORMATS: dict[str, Callable[[int, int, int, str], str]] = {
    "csv": lambda second, key, size, client: f"{second},{key},{size},{client}",
    "combined": combined,
    "json": json_line,
}


def write(path: Path, trace: Trace, lines: int) -> None:
    with path.open("w") as file:
        file.write("time,key,size,client\n" if path.name == "csv" else "")
        for line in range(lines):
            key, client = trace.keys[line % len(trace)], trace.clients[line % len(trace)]
            second = 1_770_000_000 + line // 20 - line % 3
            print(
                FORMATS[path.name](second, key, trace.sizes[key], f"10.0.{client >> 8}.{client & 255}"),
                file=file,
            )


def measure(path: Path) -> tuple[float, float, int]:
    """CPU seconds for edged and for the peer, and the process's peak memory in bytes."""
    start = time.process_time()
    read_logs([str(path)])
    middle = time.process_time()
    with path.open() as file:
        if path.name == "json":
            deque(map(json.loads, file), maxlen=0)
        else:
            deque(csv.DictReader(file, delimiter="," if path.name == "csv" else " "), maxlen=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return middle - start, time.process_time() - middle, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace")
    parser.add_argument("--lines", type=int, default=1_000_000)
    arguments = parser.parse_args()
    trace, lines = read_logs([arguments.trace]).trace, arguments.lines
    print("format     lines/s  of peer  time for 10x  bytes/request")
    # A new process for each run, so that its peak memory is its own.
    processes = multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, processes:
        for name in FORMATS:
            path, runs = Path(folder, name), []
            for length in (lines // 10, lines):
                write(path, trace, length)
                runs.append(processes.apply(measure, [path]))
            (short, _, low), (seconds, peer, high) = runs
            growth = (high - low) / (lines - lines // 10)
            print(
                f"{name:8}{lines / seconds:10,.0f}{peer / seconds:9.2f}{seconds / short:14.1f}{growth:15.1f}"
            )


if __name__ == "__main__":
    main()
