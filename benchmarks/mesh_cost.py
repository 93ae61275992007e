"""What the mesh costs a node: CPU for each overheard datagram, and so the traffic that would fill one core.

Every node hears every broadcast, so this bounds the origin traffic of a whole mesh. A child process sends
over multicast on loopback. The yardstick is the same sockets with the datagrams thrown away.

    python benchmarks/mesh_cost.py
"""

import asyncio
import multiprocessing
import secrets
import socket
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path

import uvloop

from edged.http.purges import Purge
from edged.mesh import Announcement, Mesh, MeshHost, MeshSettings
from edged.mesh.transports import Multicast

SECONDS = 2
LOADS = ((800, 5000), (200_000, 60))
"""Body sizes, and objects a second."""


class Sink(MeshHost):
    wanting = True

    def wants(self, announcement: Announcement) -> bool:
        return self.wanting


async def send(url: str, key: str, size: int, rate: int, report: Connection) -> None:
    mesh = Mesh(MeshSettings(url, key, "sender"), Sink())
    await mesh.start()
    await asyncio.sleep(0.3)
    body, record = secrets.token_bytes(size), bytes(400)
    began, cpu = time.monotonic(), time.process_time()
    for number in range(rate * SECONDS):
        mesh.broadcast(
            Announcement(number, b"https://site/%d" % number, (), size, record), body, mesh.stamp()
        )
        if (ahead := began + number / rate - time.monotonic()) > 0.002:
            await asyncio.sleep(ahead)
    await mesh.drain()
    report.send((time.process_time() - cpu) / mesh.counters.datagrams_sent)
    await mesh.close()


def run_sender(url: str, key: str, size: int, rate: int, report: Connection) -> None:
    uvloop.run(send(url, key, size, rate, report))


async def cost_of(settings: MeshSettings, size: int, rate: int) -> tuple[float, float]:
    """This process's CPU seconds while the sender runs, and the sender's for each datagram."""
    context = multiprocessing.get_context("spawn")
    result, report = context.Pipe(duplex=False)
    sender = context.Process(target=run_sender, args=(settings.url, settings.key, size, rate, report))
    sender.start()
    report.close()
    cpu = time.process_time()
    await asyncio.to_thread(sender.join)
    return time.process_time() - cpu, result.recv()


async def measure(settings: MeshSettings, size: int, rate: int) -> None:
    assert settings.group
    sizes: list[int] = []
    bare = Multicast(settings.group, lambda datagram, _: sizes.append(len(datagram)), print)
    await bare.open()
    floor = (await cost_of(settings, size, rate))[0] / len(sizes)
    await bare.close()
    for wanting in (True, False):
        host = Sink()
        host.wanting = wanting
        mesh = Mesh(settings, host)
        await mesh.start()
        cpu, sending = await cost_of(settings, size, rate)
        await mesh.close()
        counters = mesh.counters
        each, objects = cpu / counters.datagrams_received, counters.objects_heard / cpu
        print(
            f"{size:>7} B, {'wanted' if wanting else 'declined':<8}: {each * 1e6:4.1f} µs a datagram"
            f" ({each / floor:.1f}x bare receiving); one core takes {objects:,.0f} objects/s,"
            f" {objects * size / 1e6:.0f} MB/s; sending {sending * 1e6:.1f} µs a datagram;"
            f" heard {counters.objects_heard} of {rate * SECONDS}"
        )


async def measure_purges(url: str, key: str, count: int = 100_000) -> None:
    with tempfile.TemporaryDirectory() as directory:
        mesh = Mesh(MeshSettings(url, key, "purger", Path(directory)), Sink())
        await mesh.start()
        cpu = time.process_time()
        for number in range(count):
            mesh.purge(Purge("url", b"//site/%d" % number))
            if number % 100 == 0:
                await asyncio.sleep(0.001)
        await mesh.close()
        print(f"a purge, saved and sent: {(time.process_time() - cpu) / count * 1e6:.1f} µs")


async def main() -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        url = f"udp://239.255.77.3:{holder.getsockname()[1]}?interface=127.0.0.1"
        settings = MeshSettings(url, secrets.token_hex(), "receiver")
        for size, rate in LOADS:
            await measure(settings, size, rate)
        await measure_purges(url, settings.key)


if __name__ == "__main__":
    uvloop.run(main())
