"""edged, nginx and Varnish under the same load, in the same run.

    python -m benchmarks.proxy.side_by_side [CASE...] [--seconds 1] [--rounds 9] [--without varnish] [--cpu]

The mix is 70% hits, and 10% each of conditional hits, misses and responses that are not storable.
Needs Linux, two CPUs, nginx, varnishd, wrk and h2load. Each server, with all its processes, has one CPU;
the load and the origin have another. Several workers also get whatever CPUs remain. The servers take turns in
each round. Rates are each server's median, and a ratio is the median of the rounds' own ratios.
"""

import argparse
import contextlib
import os
import resource
import socket
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.proxy import servers
from benchmarks.proxy.cases import CASES, Case
from benchmarks.proxy.rounds import Round, Subject
from benchmarks.proxy.servers import Server

_IDLE_CONNECTIONS = 10_000
_RIVALS = ("nginx", "varnish")


class Bench:
    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        *self._server_cpus, self._load_cpu = map(str, sorted(os.sched_getaffinity(0)))
        os.sched_setaffinity(0, {int(self._load_cpu)})
        self.notes: list[str] = []

    def row(self, name: str) -> dict[str, list[float]]:
        """For each server, a figure from each round."""
        with self._subjects(CASES[name]) as subjects:
            for subject in subjects:
                subject.warm()
            if name == "idle":
                return {subject.label: [_idle_memory(subject.server)] for subject in subjects}
            measure = self._at_half_load if name == "latency" else self._at_full_load
            turns = [[measure(subject) for subject in subjects] for _ in range(self._options.rounds)]
        figures = {}
        for subject, rounds in zip(subjects, zip(*turns, strict=True), strict=True):
            own = [each.run.p99 * 1e6 if name == "latency" else 1 / each.cost for each in rounds]
            figures[subject.label], median = own, rounds[own.index(statistics.median_low(own))]
            if self._options.cpu or name in ("workers", "busy-workers", "latency"):
                self.notes.append(f"{name}, {subject.label}: {_describe(median)}")
        return figures

    def _at_full_load(self, subject: Subject) -> Round:
        return subject.measure(self._options.seconds)

    def _at_half_load(self, subject: Subject) -> Round:
        full = subject.measure(1).run
        return subject.measure(self._options.seconds, rate=full.requests / full.duration / 2)

    @contextlib.contextmanager
    def _subjects(self, case: Case) -> Iterator[list[Subject]]:
        with contextlib.ExitStack() as stack:

            def home() -> Path:
                return Path(stack.enter_context(tempfile.TemporaryDirectory()))

            site, cpu = stack.enter_context(servers.origin(home(), self._load_cpu)), self._server_cpus[0]
            flags = [*case.flags, *(("--capacity", f"{servers.SMALL_CACHE_MIB}MiB") if case.evicts else ())]
            starts = {}
            for workers in sorted({1, case.workers}):
                starts["edged" if workers == 1 else f"{workers} workers"] = servers.edged(
                    home() / "data",
                    site,
                    ",".join(self._server_cpus[:workers]),
                    *(*flags, "--workers", str(workers)),
                    tls=case.tls,
                    compiled=case.compiled,
                )
            without = _RIVALS if case.beside else self._options.without
            if case.beside:
                starts[case.beside.title] = servers.edged(home() / "data", site, cpu, *case.beside.flags)
            if "nginx" not in without:
                starts["nginx"] = servers.nginx(home(), site, cpu, small=case.evicts, tls=case.tls)
            if "varnish" not in without and not case.tls:
                starts["varnish"] = servers.varnish(home(), site, cpu, small=case.evicts)
            running = {label: stack.enter_context(start) for label, start in starts.items()}
            if case.compiled and not (status := running["edged"].status()).get("compiled"):
                print(f"edged is {status.get('build', 'uncompiled')}; see `make compile`", file=sys.stderr)
            cases = {case.beside.title: case.beside} if case.beside else {}
            yield [Subject(label, server, site, cases.get(label, case)) for label, server in running.items()]


def _ratio(ours: list[float], theirs: list[float]) -> str:
    """A shared machine's speed drifts within seconds, so only neighbouring turns are compared."""
    return f"{statistics.median(one / other for one, other in zip(ours, theirs, strict=True)):.2f}"


def _idle_memory(server: Server) -> float:
    before = server.memory()
    with contextlib.ExitStack() as stack:
        for _ in range(_IDLE_CONNECTIONS):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
            connection.sendall(b"GET /small/0 HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n\r\n" % server.port)
            connection.recv(servers.SMALL, socket.MSG_WAITALL)
        return (server.memory() - before) / (1 << 20)


def _describe(measured: Round) -> str:
    cost, rate = measured.cost, measured.run.requests / measured.run.duration
    parts = ", ".join(f"{name} {each * 1e6:.2f} ({each / cost:.0%})" for name, each in measured.cpu.items())
    return f"{cost * 1e6:.2f} µs of CPU a request: {parts}; {rate:,.0f} a second, {rate * cost:.2f} CPUs busy"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seconds", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--without", action="append", default=[], choices=_RIVALS)
    parser.add_argument("--cpu", action="store_true", help="also print each process's CPU time for a request")
    options = parser.parse_args()
    if unknown := set(options.cases) - CASES.keys():
        parser.error(f"unknown case {unknown.pop()}")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("two CPUs are needed")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    print("| Requests per CPU-second, unless stated | edged | nginx | Varnish | ÷ nginx | ÷ Varnish |")
    print("|---|--:|--:|--:|--:|--:|")
    bench = Bench(options)
    try:
        for name in options.cases or CASES:
            row = bench.row(name)
            rivals = [row.pop(rival, None) for rival in _RIVALS]
            for label, ours in row.items():
                cells = [CASES[name].title + ("" if label == "edged" else f", {label}")]
                cells += [
                    "" if figure is None else f"{statistics.median_low(figure):,.0f}"
                    for figure in (ours, *rivals)
                ]
                cells += [_ratio(ours, figure) if figure else "" for figure in rivals]
                print(f"| {' | '.join(cells)} |", flush=True)
            if len(row) == 2:
                bench.notes.append(f"{name}, {' ÷ '.join(row)}: {_ratio(*row.values())}")
    finally:
        print("", *bench.notes, sep="\n")


if __name__ == "__main__":
    main()
