"""Bounded load: wrk for throughput, and a paced client for latency."""

import os
import re
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.proxy.servers import Server

_SPIN_SECONDS = 0.0002
_PACED_CONNECTIONS = 256
NEVER_REPEATED = 0


class Requests(NamedTuple):
    """One kind of request: for any of so many objects under a prefix."""

    prefix: str
    objects: int
    header: str = ""


class Run(NamedTuple):
    """Times are in seconds."""

    requests: int
    bytes: int
    duration: float
    p99: float
    slowest: float


def browsers(server: Server, seconds: int, kinds: Sequence[Requests], rate: float | None = None) -> Run:
    """Draws each request from `kinds`: as fast as 64 connections can, or at random times at about `rate`."""
    arguments = [f"start={time.monotonic_ns() // 1000}"]
    arguments += [f"kind={kind.prefix} {kind.objects} {kind.header}" for kind in kinds]
    if rate is None:
        return _wrk(server, seconds, 64, "browsers.lua", arguments)
    pause = str(1000 * _PACED_CONNECTIONS / rate)
    return _wrk(server, seconds, _PACED_CONNECTIONS, "browsers.lua", arguments, MEAN_PAUSE_MS=pause)


def fill(server: Server, seconds: int, prefix: str, start: int) -> Run:
    """On four connections: new objects, numbered from `start`, with an earlier one as every fourth."""
    return _wrk(server, seconds, 4, "fill.lua", [prefix, str(start)])


def _wrk(
    server: Server, seconds: int, connections: int, script: str, arguments: list[str], **variables: str
) -> Run:
    """wrk runs on this process's CPUs."""
    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s"]
    command += ["-s", str(Path(__file__).with_name(script)), server.url, "--", *arguments]
    report = subprocess.check_output(command, text=True, env=os.environ | variables)
    done = re.search(r"totals (.*)", report)
    if done is None or "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"the run had errors:\n{report}")
    requests, size, *microseconds = map(int, done[1].split())
    if not requests:
        raise RuntimeError(f"{server.url} answered nothing in {seconds} s")
    return Run(requests, size, *(each / 1e6 for each in microseconds))


def paced(server: Server, rate: int, seconds: float, target: Callable[[int], str]) -> list[float]:
    """Sorted latencies. Each counts from when its request was due, so a pause delays all that it covers."""
    latencies = []
    with (
        socket.create_connection(("127.0.0.1", server.port)) as connection,
        connection.makefile("rb") as reader,
    ):
        start = time.perf_counter()
        for n in range(int(rate * seconds)):
            request = f"GET {target(n)} HTTP/1.1\r\nHost: 127.0.0.1:{server.port}\r\n\r\n".encode()
            due = start + n / rate
            if (wait := due - time.perf_counter()) > _SPIN_SECONDS:
                time.sleep(wait - _SPIN_SECONDS)
            while time.perf_counter() < due:
                pass
            connection.sendall(request)
            length = 0
            while (line := reader.readline()) != b"\r\n":
                if not line:
                    raise RuntimeError("the server closed the connection")
                if line.lower().startswith(b"content-length:"):
                    length = int(line[15:])
            reader.read(length)
            latencies.append(time.perf_counter() - due)
    return sorted(latencies)


def percentile(ordered: list[float], share: float) -> float:
    return ordered[int(share * (len(ordered) - 1))]
