"""Bounded load: wrk and h2load for throughput, and a paced client for latency."""

import math
import os
import random
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.proxy.servers import Server

_SPIN_SECONDS = 0.0002
_PACED_CONNECTIONS = 256
NEVER_REPEATED = 0
_H2LOADS, _H2LOAD_CONNECTIONS, _H2LOAD_STREAMS = 8, 8, 10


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


def browsers(
    server: Server, seconds: int, kinds: Sequence[Requests], rate: float | None = None, connections: int = 64
) -> Run:
    """Draws each request from `kinds`: as fast as the connections can, or at random times at about `rate`."""
    arguments = [f"start={time.monotonic_ns() // 1000}"]
    arguments += [f"kind={kind.prefix} {kind.objects} {kind.header}" for kind in kinds]
    if rate is None:
        return _wrk(server, seconds, connections, "browsers.lua", arguments)
    pause = str(1000 * _PACED_CONNECTIONS / rate)
    return _wrk(server, seconds, _PACED_CONNECTIONS, "browsers.lua", arguments, MEAN_PAUSE_MS=pause)


def http2_browsers(server: Server, seconds: int, kind: Requests) -> Run:
    """h2load cannot vary headers, so several run, each with its own Cookie, Referer and order."""
    lines = re.findall(r'^ +"(.*: .*)",$', Path(__file__).with_name("browsers.lua").read_text(), re.MULTILINE)
    urls = [f"{server.http2_url}{kind.prefix}{number}\n" for number in range(kind.objects)]
    with tempfile.TemporaryDirectory() as home:
        running = []
        for number in range(_H2LOADS):
            (listed := Path(home, str(number))).write_text("".join(random.sample(urls, len(urls))))
            command = [
                "h2load",
                f"-c{_H2LOAD_CONNECTIONS}",
                f"-m{_H2LOAD_STREAMS}",
                f"-D{seconds}",
                f"-i{listed}",
            ]
            own = str(random.getrandbits(40))
            command += [f"-H{line.replace('@', own)}" for line in random.sample(lines, len(lines))]
            running.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        reports = [each.communicate()[0] for each in running]
    requests = size = 0
    for report in reports:
        done = re.search(
            r"protocol: h2.* (\d+) succeeded, 0 failed, 0 errored.*?\((\d+)\) total", report, re.S
        )
        if done is None:
            raise RuntimeError(f"the run had errors:\n{report}")
        requests, size = requests + int(done[1]), size + int(done[2])
    if not requests:
        raise RuntimeError(f"{server.url} answered nothing in {seconds} s")
    return Run(requests, size, seconds, math.nan, math.nan)


def fill(server: Server, seconds: int, prefix: str, start: int) -> Run:
    """On 32 connections: new objects, numbered from `start`, with an earlier one as every fourth."""
    return _wrk(server, seconds, 32, "fill.lua", [prefix, str(start)])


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
