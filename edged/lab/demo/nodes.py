"""The demo's daemons. They end with this process, however it ends."""

import asyncio
import contextlib
import os
import re
import secrets
import signal
import socket
import subprocess
import tempfile
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edged import children

_GROUP = "239.255.77.1"
_START_SECONDS = 120.0
_STOP_SECONDS = 3.0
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
async def running(names: Sequence[str], flags: Sequence[str]) -> AsyncIterator[list[DemoNode]]:
    """Nodes on free ports, with a mesh and key of their own. They ignore the user's EDGED_* variables."""
    environment = {name: value for name, value in os.environ.items() if not name.upper().startswith("EDGED_")}
    environment |= {"EDGED_MESH_KEY": secrets.token_hex(32), "EDGED_REDIS_TIMEOUT": "5"}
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
