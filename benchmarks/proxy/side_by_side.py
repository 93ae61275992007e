"""edged, nginx and Varnish under the same load, in the same run.

    python -m benchmarks.proxy.side_by_side [CASE...] [--seconds 3] [--rounds 3]

Needs Linux, two CPUs, nginx, varnishd and wrk. Each server, with all its processes, has one CPU; the load and
the origin have the other. The servers take turns in each round, and the median round is reported.
"""

import argparse
import contextlib
import functools
import os
import resource
import socket
import statistics
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.proxy import clients, servers
from benchmarks.proxy.servers import Server

_RATE = 2000
_IDLE_CONNECTIONS = 10_000


@dataclass(frozen=True)
class Case:
    title: str
    prefix: str = "/small/"
    objects: int = 1000
    flags: tuple[str, ...] = ()
    unique_heads: bool = False
    hits: bool = True


CASES = {
    "hot": Case("4 KiB hits"),
    "varied": Case("4 KiB hits, a browser's fields and no two requests alike", unique_heads=True),
    "redis": Case("4 KiB hits, edged with --hot-tier 0", flags=("--hot-tier", "0")),
    "large": Case("1 MiB hits", "/large/", 32),
    "pass": Case("4 KiB, not storable", "/pass/", hits=False),
    "miss": Case("4 KiB misses that store", objects=clients.ENDLESS, flags=("--policy", "lru"), hits=False),
    "latency": Case(f"p99 of hits at {_RATE:,} a second, µs"),
    "idle": Case(f"Memory for {_IDLE_CONNECTIONS:,} idle connections, MiB"),
}


class Bench:
    def __init__(self, home: Path, seconds: int, rounds: int) -> None:
        self._home, self._seconds, self._rounds = home, seconds, rounds
        self._server_cpu, self._load_cpu = map(str, sorted(os.sched_getaffinity(0))[:2])
        os.sched_setaffinity(0, {int(self._load_cpu)})

    def row(self, name: str) -> dict[str, float]:
        case = CASES[name]
        with self._servers(case, with_lru=name == "hot") as running:
            if case.hits:
                for server in running.values():
                    server.fetch([f"{case.prefix}{n}" for n in range(case.objects)] * 2)
            fetched = running["edged"].metric("edged_origin_requests_total")
            measure = {"latency": self._p99, "idle": self._idle}.get(name) or functools.partial(
                self._rate, case
            )
            rounds = range(1 if name == "idle" else self._rounds)
            results = [{label: measure(server) for label, server in running.items()} for _ in rounds]
            if case.hits and running["edged"].metric("edged_origin_requests_total") != fetched:
                raise RuntimeError("not every request was a hit")
        return {label: statistics.median(result[label] for result in results) for label in running}

    @contextlib.contextmanager
    def _servers(self, case: Case, with_lru: bool) -> Iterator[dict[str, Server]]:
        with contextlib.ExitStack() as stack:

            def run(
                start: Callable[..., contextlib.AbstractContextManager[Server]], *arguments: object
            ) -> Server:
                home = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=self._home)))
                return stack.enter_context(start(home, *arguments))

            site, cpu = run(servers.origin, self._load_cpu), self._server_cpu
            running = {"edged": run(servers.edged, site, cpu, *case.flags)}
            running |= {"nginx": run(servers.nginx, site, cpu), "Varnish": run(servers.varnish, site, cpu)}
            if with_lru:
                running["edged with lru"] = run(servers.edged, site, cpu, "--policy", "lru")
            yield running

    def _rate(self, case: Case, server: Server) -> float:
        load = (self._home, self._seconds, case.prefix, case.objects)
        return clients.wrk(server, *load, unique_heads=case.unique_heads).per_cpu_second

    def _p99(self, server: Server) -> float:
        latencies = clients.paced(server, _RATE, self._seconds, lambda n: f"/small/{n % 1000}")
        return clients.percentile(latencies, 0.99) * 1e6

    def _idle(self, server: Server) -> float:
        before = server.memory()
        with contextlib.ExitStack() as stack:
            for _ in range(_IDLE_CONNECTIONS):
                connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
                connection.sendall(b"GET /small/0 HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n\r\n" % server.port)
                connection.recv(servers.SMALL, socket.MSG_WAITALL)
            return (server.memory() - before) / (1 << 20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seconds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"unknown case {unknown.pop()}")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    print("| Requests per CPU-second, unless stated | edged | nginx | Varnish | ÷ nginx | ÷ Varnish |")
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as home:
        bench = Bench(Path(home), arguments.seconds, arguments.rounds)
        for name in arguments.cases or CASES:
            row = bench.row(name)
            nginx, varnish = row.pop("nginx"), row.pop("Varnish")
            for label, ours in row.items():
                title = CASES[name].title + ("" if label == "edged" else f", {label}")
                figures = " | ".join(f"{value:,.0f}" for value in (ours, nginx, varnish))
                print(f"| {title} | {figures} | {ours / nginx:.2f} | {ours / varnish:.2f} |", flush=True)


if __name__ == "__main__":
    main()
