"""Real nodes, each in a network namespace: purges, shared fetches, a partition, and CPU as nodes are added.

    python -m benchmarks.fleet.scaling [--nodes 2,4,8,16] [--transports multicast,unicast,unicast6,redis]

It needs Linux, iproute2, util-linux, and permission to make a user namespace. Nothing leaves its namespaces.
"""

import argparse
import asyncio
import contextlib
import json
import os
import secrets
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import aiohttp
from aiohttp import web

from benchmarks.fleet.network import GATEWAY, MESH_GATEWAY, NAME, Host, Network, isolate
from edged import children
from edged.cache.redis.embedded import server_binary

MESHES = {
    "multicast": "udp://239.255.77.1:7777?interface={ipv4}",
    "unicast": f"udp://0.0.0.0:7777?peers={NAME}",
    "unicast6": f"udp://[::]:7777?peers={NAME}",
    "redis": f"redis://{MESH_GATEWAY}:6379",
}
SECRET = secrets.token_hex(32)
PATIENCE = 120


def cpu_seconds(pid: int) -> float:
    return (
        sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )


async def until(condition: Callable[[], Awaitable[object]], gap: float = 0.1) -> float:
    """Returns the seconds that it took."""
    began = time.monotonic()
    async with asyncio.timeout(PATIENCE):
        while not await condition():
            await asyncio.sleep(gap)
    return time.monotonic() - began


class Node:
    def __init__(self, host: Host, transport: str, directory: Path, session: aiohttp.ClientSession) -> None:
        self.host, self._session = host, session
        name = f"{transport}-{host.address}"
        flags = ["--origin", f"http://{GATEWAY}:8000", "--node", name, "--data-dir", directory / name]
        flags += ["--listen", f"{host.address}:8080", "--admin", f"{host.address}:9180"]
        flags += ["--mesh", MESHES[transport].format(ipv4=host.ipv4)]
        self._log = directory / f"{name}.log"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*host.inside, sys.executable, "-m", "edged", "serve", *map(str, flags)],
                env=os.environ
                | {"EDGED_MESH_KEY": SECRET, "EDGED_ADMIN_TOKEN": SECRET, "EDGED_REDIS_TIMEOUT": "10"},
                stderr=log,
            )

    async def serves(self) -> bool:
        assert self.process.poll() is None, self._log.read_text()
        return "status on http" in self._log.read_text()

    async def admin(self, path: str, posted: object = None) -> Any:
        url, headers = f"http://{self.host.address}:9180{path}", {"Authorization": f"Bearer {SECRET}"}
        async with self._session.request(
            "POST" if posted else "GET", url, json=posted, headers=headers
        ) as answer:
            answer.raise_for_status()
            return await (answer.text() if path == "/metrics" else answer.json())

    async def get(self, path: str, only_cached: bool = False) -> bool:
        headers = {"Host": "site.test"} | ({"Cache-Control": "only-if-cached"} if only_cached else {})
        async with self._session.get(f"http://{self.host.address}:8080{path}", headers=headers) as answer:
            await answer.read()
            assert answer.status == 200 or (only_cached and answer.status == 504), answer.status
            return answer.status == 200

    async def counters(self) -> tuple[float, float]:
        """Broadcasts taken whole, and bytes sent."""
        values = dict(
            line.rsplit(" ", 1) for line in (await self.admin("/metrics")).splitlines() if line[0] != "#"
        )
        return float(values["edged_mesh_objects_completed_total"]), float(
            values["edged_mesh_bytes_sent_total"]
        )

    async def names(self, cause: str) -> bool:
        return any(each["cause"] == cause for each in (await self.admin("/api/status"))["mesh"]["problems"])


async def stop(nodes: list[Node]) -> None:
    """A node that is killed leaves its Redis saving into the directory, which then cannot be removed."""
    await asyncio.gather(*(children.stop(node.process, PATIENCE) for node in nodes))


async def all_meet(nodes: list[Node]) -> bool:
    states = await asyncio.gather(*(node.admin("/api/status") for node in nodes))
    return all(len(each["peers"]) == len(nodes) - 1 and not each["mesh"]["problems"] for each in states)


async def under_load(nodes: list[Node], rate: float, seconds: float) -> dict[str, float]:
    """Each node misses `rate` new objects a second. A node's CPU includes its Redis."""
    states = await asyncio.gather(*(node.admin("/api/status") for node in nodes))
    processes = [each["processes"][role] for each in states for role in ("owner", "redis")]
    before = await asyncio.gather(*(node.counters() for node in nodes))
    cpu, began, count = sum(map(cpu_seconds, processes)), time.monotonic(), round(rate * seconds * len(nodes))
    async with asyncio.TaskGroup() as requests:
        for number in range(count):
            await asyncio.sleep(began + seconds * number / count - time.monotonic())
            requests.create_task(nodes[number % len(nodes)].get(f"/load/{secrets.token_hex(8)}"))
    await asyncio.sleep(max(0.3, began + seconds - time.monotonic()))
    cpu = sum(map(cpu_seconds, processes)) - cpu
    after = await asyncio.gather(*(node.counters() for node in nodes))
    heard, sent = (sum(new[at] - old[at] for old, new in zip(before, after, strict=True)) for at in (0, 1))
    return {
        "cpu_percent": 100 * cpu / seconds / len(nodes),
        "overheard_share": heard / max(1, count * (len(nodes) - 1)),
        "sent_bytes_a_second": sent / seconds / len(nodes),
    }


async def holders(nodes: list[Node], paths: list[str]) -> int:
    return sum(await asyncio.gather(*(node.get(path, only_cached=True) for node in nodes for path in paths)))


async def spread(nodes: list[Node], paths: list[str]) -> None:
    async def everywhere() -> bool:
        await asyncio.gather(*(node.get(path) for node in nodes for path in paths))
        return await holders(nodes, paths) == len(nodes) * len(paths)

    await until(everywhere)


async def purges(nodes: list[Node], count: int) -> dict[str, float]:
    """From the request to its answer, each of an object that every node holds."""
    times, confirmed, served = [], 0, 0
    for number in range(count):
        await spread(nodes, [path := f"/purged/{secrets.token_hex(8)}"])
        await asyncio.sleep(0.1)
        began = time.monotonic()
        answer = await nodes[number % len(nodes)].admin("/api/purge", {"url": path})
        times.append(1000 * (time.monotonic() - began))
        confirmed += len(answer["confirmed"]) == len(nodes) - 1 and not answer["unconfirmed"]
        served += await holders(nodes, [path])
    return {
        "median_ms": statistics.median(times),
        "worst_ms": max(times),
        "confirmed_by_all": confirmed / count,
        "served_after": served,
    }


async def one_fetch(nodes: list[Node]) -> dict[str, int]:
    """Origin fetches, for 20 new URLs each asked of all at once, and for 20 MB asked of each in turn."""

    async def fetches() -> int:
        return sum([(await node.admin("/api/status"))["origin_requests"] for node in nodes])

    before, name = await fetches(), secrets.token_hex(8)
    for number in range(20):
        await asyncio.gather(*(node.get(f"/slow/{name}/{number}") for node in nodes))
    between = await fetches()
    for node in nodes:
        await node.get(f"/large/{name}")
    return {"20_urls_at_once": between - before, "20_mb_in_turn": await fetches() - between}


async def partition(nodes: list[Node], until_named: bool) -> dict[str, float]:
    """Each half purges an object that the other half holds. A third object must outlast it all."""
    near, far = nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]
    *purged, kept = paths = [f"/partition/{secrets.token_hex(8)}" for _ in range(3)]
    await spread(nodes, paths)
    for node in far:
        node.host.cut(True)
    began = time.monotonic()
    answers = await asyncio.gather(
        *(side[0].admin("/api/purge", {"url": path}) for side, path in zip((near, far), purged, strict=True))
    )
    found = {
        "unconfirmed": sum(len(each["unconfirmed"]) for each in answers),
        "served_while_cut": await holders(nodes, purged),
    }
    if until_named:
        await until(lambda: near[0].names("lost-peers"))
    result: dict[str, float] = {**found, "cut_seconds": time.monotonic() - began}
    for node in far:
        node.host.cut(False)

    async def clean() -> bool:
        return not await holders(nodes, purged)

    result["clean_after_seconds"] = await until(clean, 0.02)
    await until(lambda: all_meet(nodes))
    return result | {
        "served_after": await holders(nodes, purged),
        "others_kept": await holders(nodes, [kept]),
    }


async def blocked_group(nodes: list[Node]) -> float:
    """The seconds until a node that multicast no longer reaches says so."""
    nodes[0].host.block_multicast(True)
    seconds = await until(lambda: nodes[0].names("lost-peers"))
    nodes[0].host.block_multicast(False)
    return seconds


async def measure(
    transport: str, network: Network, directory: Path, options: argparse.Namespace
) -> dict[str, Any]:
    nodes: list[Node] = []
    result: dict[str, Any] = {"sizes": {}}
    async with contextlib.AsyncExitStack() as stack:
        session = await stack.enter_async_context(
            aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0))
        )
        if transport == "redis":
            server = [server_binary(), "--bind", MESH_GATEWAY, "--protected-mode", "no", "--save", ""]
            redis = subprocess.Popen(server, stdout=subprocess.DEVNULL)
            stack.push_async_callback(children.stop, redis, PATIENCE)
        stack.push_async_callback(stop, nodes)
        for size in options.nodes:
            network.publish(size)
            nodes.extend(
                Node(host, transport, directory, session) for host in network.hosts[len(nodes) : size]
            )
            for node in nodes:
                await until(node.serves)
            await until(lambda: all_meet(nodes))
            row = result["sizes"][size] = await purges(nodes, options.purges)
            if options.seconds:
                row["idle_cpu_percent"] = (await under_load(nodes, 0, options.seconds / 2))["cpu_percent"]
                row |= await under_load(nodes, options.rate, options.seconds)
            print(f"{time.strftime('%X')} {transport}, {size} nodes: {row}", file=sys.stderr)
        result["origin_fetches"] = await one_fetch(nodes)
        result["partition"] = await partition(nodes, not options.brief)
        if transport == "multicast" and not options.brief:
            result["blocked_group_named_seconds"] = await blocked_group(nodes)
    return result | {"machine_load": os.getloadavg()[0]}


def show(transport: str, result: dict[str, Any]) -> None:
    sizes = result.pop("sizes")
    columns = list(next(iter(sizes.values())))
    print(f"\n{transport}\nnodes  " + "  ".join(columns))
    for size, row in sizes.items():
        print(f"{size:5}  " + "  ".join(f"{row[name]:{len(name)}.6g}" for name in columns))
    if len(sizes) > 1 and "cpu_percent" in columns:
        slope, start = statistics.linear_regression(
            list(sizes), [row["cpu_percent"] for row in sizes.values()]
        )
        print(f"Each added node costs every node {slope:.3f}% of a core, over {start:.2f}%.")
    for name, value in result.items():
        print(f"{name}: {json.dumps(value)}", flush=True)


async def main(options: argparse.Namespace, directory: Path) -> None:
    small, large = os.urandom(options.size), os.urandom(20_000_000)

    async def origin(request: web.BaseRequest) -> web.Response:
        await asyncio.sleep(0.05 * request.path.startswith("/slow/"))
        body = large if request.path.startswith("/large/") else small
        return web.Response(body=body, headers={"Cache-Control": "max-age=3600"})

    network, runner = Network(directory, max(options.nodes)), web.ServerRunner(web.Server(origin))
    await runner.setup()
    await web.TCPSite(runner, GATEWAY, 8000).start()
    for transport in options.transports:
        result = json.loads(
            json.dumps(await measure(transport, network, directory, options)),
            parse_float=lambda text: round(float(text), 3),
        )
        if options.json:
            print(json.dumps(result))
        else:
            show(transport, result | {"sizes": {int(size): row for size, row in result["sizes"].items()}})
    await runner.cleanup()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nodes", type=lambda text: sorted(map(int, text.split(","))), default=[2, 4, 8, 16])
    parser.add_argument("--transports", type=lambda text: text.split(","), default=["multicast", "unicast"])
    parser.add_argument("--purges", type=int, default=11, help="at each size")
    parser.add_argument("--rate", type=float, default=4, help="misses a second at each node")
    parser.add_argument("--size", type=int, default=10_000, help="bytes in an object")
    parser.add_argument("--seconds", type=float, default=3, help="of load at each size")
    parser.add_argument(
        "--brief", action="store_true", help="heal the partition before the nodes have named it"
    )
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    if not 2 <= arguments.nodes[0] <= arguments.nodes[-1] <= 129 or not MESHES.keys() >= {
        *arguments.transports
    }:
        parser.error(f"give from 2 to 129 nodes, and transports among {', '.join(MESHES)}")
    isolate("benchmarks.fleet.scaling")
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(arguments, Path(scratch)))
