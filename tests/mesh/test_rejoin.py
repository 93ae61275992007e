"""Multicast on an interface that goes away and is made anew, in a network namespace of the test's own."""

import subprocess
import sys
from pathlib import Path

import pytest
import uvloop

from edged.mesh.settings import Group
from edged.mesh.transports import Multicast
from tests.mesh.harness import eventually
from tests.support import needs

ISOLATED = ["unshare", "--map-root-user", "--net"]
MAKE = """link add mesh type veth peer name far
address add 10.0.0.1/24 dev mesh
link set far up
link set mesh up"""


def ip(commands):
    subprocess.run(["ip", "-batch", "-"], input=commands, text=True, check=True)


async def lose_and_regain_the_interface():
    def hears_itself():
        transport.send(b"heartbeat", None)
        return heard and transport.connected

    heard, failures = [], []
    group = Group("239.255.77.2", 7777, "10.0.0.1", ttl=0)
    transport = Multicast(
        group, lambda datagram, _: heard.append(datagram), lambda *why: failures.append(why)
    )
    ip(MAKE)
    await transport.open()
    await eventually(hears_itself)

    ip("link delete mesh")
    transport.send(b"lost", None)
    assert failures
    assert not transport.connected
    ip(MAKE)
    await eventually(hears_itself)

    ip(f"link delete mesh\n{MAKE}")
    await eventually(lambda: transport.send(b"again", None) or b"again" in heard)
    await transport.close()


@needs("unshare", "ip")
def test_the_group_is_joined_again_when_its_interface_returns():
    if subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("needs permission to make a network namespace")
    command = [*ISOLATED, sys.executable, "-m", "tests.mesh.test_rejoin"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)


if __name__ == "__main__":
    uvloop.run(lose_and_regain_the_interface())
