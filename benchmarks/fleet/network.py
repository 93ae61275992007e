"""Hosts in network namespaces, inside one of this process's own, so that nothing reaches the machine.

Each host has two interfaces: one for the mesh, which can be cut, and one for clients and the origin.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

GATEWAY, MESH_GATEWAY = "10.78.0.254", "10.77.0.254"
"""This process's own addresses. A host that is cut off reaches only the first."""
NAME = "nodes.test"
"""It resolves to every host's mesh addresses."""
ISOLATED = [
    "unshare",
    "--map-root-user",
    "--net",
    "--mount",
    "--pid",
    "--fork",
    "--kill-child",
    "--mount-proc",
]


def isolate(module: str) -> None:
    """Starts this program again in new namespaces. Every process in them ends when it does."""
    if os.getpid() != 1 or os.environ.get("FLEET_ISOLATED") != module:
        os.execvpe(
            "unshare",
            [*ISOLATED, sys.executable, "-m", module, *sys.argv[1:]],
            os.environ | {"FLEET_ISOLATED": module},
        )
    # A namespace's first process ignores any signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(1))


def _ip(commands: str, inside: tuple[str, ...] = ()) -> None:
    subprocess.run([*inside, "ip", "-batch", "-"], input=commands, text=True, check=True)


class Host:
    def __init__(self, number: int) -> None:
        self.address, self.ipv4, self.ipv6 = f"10.78.0.{number}", f"10.77.0.{number}", f"fd77::{number}"
        self._port = f"mesh{number}"
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "echo; exec sleep inf"], stdout=subprocess.PIPE
        )
        assert holder.stdout is not None and holder.stdout.readline()
        self.inside = "nsenter", f"--net=/proc/{holder.pid}/ns/net"
        _ip(
            f"link add {self._port} up master whole type veth peer name mesh netns {holder.pid}\n"
            f"link add front{number} up master front type veth peer name front netns {holder.pid}"
        )
        _ip(
            f"address add {self.address}/24 dev front\naddress add {self.ipv4}/24 dev mesh\n"
            f"address add {self.ipv6}/64 dev mesh nodad\nlink set lo up\nlink set front up\nlink set mesh up",
            self.inside,
        )

    def cut(self, apart: bool) -> None:
        """Those that are apart reach only each other. No host sees its link go down."""
        _ip(f"link set {self._port} master {'apart' if apart else 'whole'}")

    def block_multicast(self, blocked: bool) -> None:
        _ip(f"link set {self._port} type bridge_slave mcast_flood {'off' if blocked else 'on'}")


class Network:
    def __init__(self, directory: Path, hosts: int) -> None:
        bridges = "".join(
            f"link add {name} up type bridge mcast_snooping 0\n" for name in ("whole", "apart", "front")
        )
        _ip(f"{bridges}link set lo up\naddress add {GATEWAY}/24 dev front")
        _ip(f"address add {MESH_GATEWAY}/24 dev whole")
        self.hosts = [Host(number) for number in range(1, hosts + 1)]
        self._names = directory / "hosts"
        self.publish(0)
        (directory / "host.conf").write_text("multi on\n")
        for name in ("hosts", "host.conf"):
            if Path("/etc", name).exists():
                subprocess.run(["mount", "--bind", directory / name, f"/etc/{name}"], check=True)

    def publish(self, count: int) -> None:
        """Makes `NAME` stand for so many of the hosts."""
        self._names.write_text(
            "".join(f"{host.ipv4} {NAME}\n{host.ipv6} {NAME}\n" for host in self.hosts[:count])
        )
