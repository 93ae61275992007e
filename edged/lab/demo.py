"""`edged demo`: a mesh of three real daemons on loopback, with an origin and traffic for it."""

import asyncio
import contextlib
import math
import os
import re
import secrets
import signal
import socket
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import aiohttp
from rich.console import Console
from rich.text import Text

from edged import children
from edged.lab.replay import workloads
from edged.lab.traffic import HOST, TraceOrigin, object_path, play

_NAMES = ("a", "b", "c")
_POLICY = "overhear-event"
_OBJECTS = 1000
_SLOTS = 50
_SIZE = 1000
_REQUESTS_A_SECOND = 250
_FIRST_ROWS = (1, 3, 6)
_ROW_SECONDS = 5
_FULL_BAR = 0.5
"""The hit ratio that fills the bar."""
_GROUP = "239.255.77.1"
_START_SECONDS = 120.0
_STOP_SECONDS = 30.0
"""Long, since a node that is killed leaves its Redis saving into the directory that is being removed."""
_STARTED = re.compile(r" on (http://\S+); status on (http://\S+)\n")


class NodeFailed(Exception):
    pass


@dataclass
class DemoNode:
    name: str
    process: subprocess.Popen[bytes]
    log: Path
    proxy: str = ""
    admin: str = ""

    def check(self) -> None:
        if self.process.poll() is not None:
            lines = self.log.read_text(errors="replace").splitlines() or ["it said nothing"]
            raise NodeFailed(f"node {self.name} ended with status {self.process.returncode}: {lines[-1]}")

    async def wait_until_serving(self) -> None:
        while (started := _STARTED.search(self.log.read_text(errors="replace"))) is None:
            self.check()
            await asyncio.sleep(0.05)
        self.proxy, self.admin = started.groups()


@contextlib.asynccontextmanager
async def _running_nodes(names: Sequence[str], flags: Sequence[str]) -> AsyncIterator[list[DemoNode]]:
    """Nodes on free ports, with a mesh of their own, that end with this process. They ignore EDGED_*."""
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith("EDGED_")}
    environment |= {"EDGED_MESH_KEY": secrets.token_hex(32), "EDGED_REDIS_TIMEOUT": "5"}
    environment["EDGED_DRAIN_TIMEOUT"] = "1s"
    flags = [*flags, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]
    flags += ["--mesh", f"udp://{_GROUP}:{_free_udp_port()}?interface=127.0.0.1"]
    nodes: list[DemoNode] = []
    with tempfile.TemporaryDirectory(prefix="edged-demo-", ignore_cleanup_errors=True) as directory:
        try:
            for name in names:
                data, log = Path(directory, name), Path(directory, f"{name}.log")
                command = children.python("edged", "serve", *flags, "--node", name, "--data-dir", str(data))
                with log.open("wb") as file:
                    child = children.spawn(command, signal.SIGKILL, env=environment, stdout=file, stderr=file)
                nodes.append(DemoNode(name, child, log))
            try:
                async with asyncio.timeout(_START_SECONDS):
                    for node in nodes:
                        await node.wait_until_serving()
            except TimeoutError:
                raise NodeFailed(f"the nodes did not start within {_START_SECONDS:.0f} s") from None
            yield nodes
        finally:
            await asyncio.gather(*(children.stop(node.process, _STOP_SECONDS) for node in nodes))


def _free_udp_port() -> int:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
        return port


class Demo:
    """Plays the overhearing paper's traffic against the nodes, and prints their hit ratio as it goes."""

    def __init__(self, seconds: float, console: Console) -> None:
        self._seconds = seconds
        self._console = console
        self._totals: Counter[str] = Counter()
        self._bar_width = min(max(console.width - 48, 10), 50)
        self._marks = ("▒", "█") if console.encoding.startswith("utf") else ("-", "#")

    async def run(self) -> None:
        """Raises NodeFailed."""
        self._console.print(f"Starting three nodes on loopback, under the policy {_POLICY}.")
        async with TraceOrigin() as origin:
            flags = ["--origin", origin.url, "--policy", _POLICY, "--capacity", str(_SLOTS * _SIZE)]
            async with _running_nodes(_NAMES, flags) as nodes, aiohttp.ClientSession() as session:
                self._introduce(nodes)
                # A user of this model sends half a request in each unit of its time.
                speed = 2 * _REQUESTS_A_SECOND / len(nodes)
                trace = workloads.on_off(speed * self._seconds + 100, _OBJECTS, clients=len(nodes))
                proxies = [node.proxy for node in nodes]
                traffic = asyncio.create_task(play(trace, proxies, speed=speed, connections=1, scale=_SIZE))
                try:
                    await self._watch(session, nodes)
                finally:
                    traffic.cancel()
                    await asyncio.wait([traffic])
                    self._conclude()

    def _introduce(self, nodes: Sequence[DemoNode]) -> None:
        say = self._console.print
        say(f"Each has room for {_SLOTS} of {_OBJECTS:,} objects, and overhears the others' fetches.\n")
        for node in nodes:
            say(f"  node {node.name}: status page {node.admin}/  proxy {node.proxy}")
        say(f"  try: curl -I -H 'Host: {HOST}' {nodes[0].proxy}{object_path(7, _SIZE)}")
        say(f"\nHits, and those on overheard copies, for {self._seconds:g} s or until Ctrl-C:")
        both, gain = self._marks
        heading = Text("   time  requests   edged  overheard     LRU  ", "bold")
        say(heading + Text.assemble((both, "blue"), " LRU  ", (gain, "green"), " edged's gain"))

    async def _watch(self, session: aiohttp.ClientSession, nodes: Sequence[DemoNode]) -> None:
        """The first rows come sooner, as that is when most is learned."""
        start, later = time.monotonic(), range(2 * _ROW_SECONDS, math.ceil(self._seconds), _ROW_SECONDS)
        for elapsed in (*(each for each in _FIRST_ROWS if each < self._seconds), *later, self._seconds):
            await asyncio.sleep(start + elapsed - time.monotonic())
            totals: Counter[str] = Counter()
            for node in nodes:
                totals.update(await _counts(session, node))
            recent, self._totals = totals - self._totals, totals
            if recent["requests"]:
                self._console.print(self._row(elapsed, recent))

    def _row(self, elapsed: float, recent: Counter[str]) -> Text:
        hits, overheard, lru = (recent[name] / recent["requests"] for name in ("hits", "overheard", "lru"))
        ours, theirs = (round(min(ratio / _FULL_BAR, 1) * self._bar_width) for ratio in (hits, lru))
        return Text.assemble(
            f"{elapsed:5g} s {self._totals['requests']:9,} ",
            (f"{hits:7.1%}", "bold"),
            f" {overheard:10.1%} {lru:7.1%}  ",
            (self._marks[0] * theirs, "blue"),
            (self._marks[1] * (ours - theirs), "green"),
        )

    def _conclude(self) -> None:
        totals = self._totals
        if requests := totals["requests"]:
            self._console.print(
                f"\nOf {requests:,} requests, edged hit {totals['hits'] / requests:.1%} "
                f"and plain LRU would have hit {totals['lru'] / requests:.1%}.\n"
                f"Peers answered another {totals['peer'] / requests:.1%}."
            )


async def _counts(session: aiohttp.ClientSession, node: DemoNode) -> dict[str, int]:
    try:
        async with session.get(f"{node.admin}/api/status", raise_for_status=True) as response:
            status = await response.json()
    except (aiohttp.ClientError, TimeoutError) as error:
        node.check()
        raise NodeFailed(f"node {node.name} does not answer: {error}") from None
    requests = sum(status["requests"].values())
    return {
        "requests": requests,
        "hits": status["requests"]["hit"],
        "peer": status["requests"]["peer"],
        "overheard": status["hits"]["overheard"],
        "lru": round(status["shadow_lru_hit_ratio"] * requests),
    }
