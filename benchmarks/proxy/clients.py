"""Bounded load: wrk for throughput, and a paced client for latency."""

import re
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.proxy.servers import Server

_SCRIPT = """
local prepared, count, n = {{}}, {count}, {start}
local function make(i) return wrk.format("GET", "{prefix}" .. (i % {objects}), {headers}) end
function init() for i = 0, count - 1 do prepared[i] = make(i) end end
function request() n = n + 1; return count > 0 and prepared[n % count] or make(n) end
function done(summary, latency) print(string.format("totals %d %d", summary.requests, latency.max)) end
"""
_FILL_SCRIPT = """
local n = {start}
function request()
    n = n + 1
    return wrk.format("GET", "{prefix}" .. (n % 4 == 0 and math.floor(n * math.random() ^ 3) or n))
end
function done(summary, latency) print(string.format("totals %d %d", summary.requests, latency.max)) end
"""
_UNIQUE_HEADERS = """{
    ["User-Agent"] = "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
    ["Accept"] = "image/avif,image/webp,image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5",
    ["Accept-Language"] = "en-US,en;q=0.5", ["Accept-Encoding"] = "gzip, deflate, br, zstd",
    ["Referer"] = "https://site.test/articles/" .. i, ["Sec-Fetch-Dest"] = "image",
    ["Sec-Fetch-Mode"] = "no-cors", ["Sec-Fetch-Site"] = "same-origin", ["X-Request-Id"] = tostring(i),
}"""
_UNIQUE_HEADS = 50_000
_SPIN_SECONDS = 0.0002
ENDLESS = 10**12


class Run(NamedTuple):
    per_cpu_second: float
    slowest: float
    """Seconds."""
    requests: int


def wrk(
    server: Server,
    home: Path,
    seconds: int,
    prefix: str,
    objects: int,
    *,
    unique_heads: bool = False,
    connections: int = 64,
) -> Run:
    """`ENDLESS` objects means that none repeats. wrk runs on this process's CPUs."""
    endless = objects == ENDLESS
    lua = _SCRIPT.format(
        count=0 if endless else _UNIQUE_HEADS if unique_heads else objects,
        start=time.monotonic_ns() // 1000 % 10**11 if endless else 0,
        prefix=prefix,
        objects=objects,
        headers=_UNIQUE_HEADERS if unique_heads else "{}",
    )
    return _run(server, home, seconds, lua, connections)


def fill(server: Server, home: Path, seconds: int, prefix: str, start: int) -> Run:
    """On four connections: new objects, numbered from `start`, with an earlier one as every fourth."""
    return _run(server, home, seconds, _FILL_SCRIPT.format(start=start, prefix=prefix), 4)


def _run(server: Server, home: Path, seconds: int, lua: str, connections: int) -> Run:
    script = home / "load.lua"
    script.write_text(lua)
    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s", "-s", str(script)]
    before = server.cpu_seconds()
    report = subprocess.check_output([*command, f"http://127.0.0.1:{server.port}"])
    spent = server.cpu_seconds() - before
    done = re.search(rb"totals (\d+) (\d+)", report)
    if done is None or b"Non-2xx" in report or b"Socket errors" in report:
        raise RuntimeError(f"the run had errors:\n{report.decode()}")
    return Run(int(done[1]) / spent, int(done[2]) / 1e6, int(done[1]))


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
