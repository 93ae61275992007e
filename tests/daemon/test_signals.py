"""SIGHUP from the first import on, and what systemd is told."""

import configparser
import signal
import socket
import subprocess
import uuid
from pathlib import Path

import pytest

from tests.support import reply, wait_until
from tests.support.daemon import EDGED, environment
from tests.support.servers import PATIENCE

HANG_UP_ON_IMPORT = """
import os, signal, sys

class HangUp:
    def find_spec(self, name, path, target=None):
        if name == {module!r}:
            os.kill(os.getpid(), signal.SIGHUP)

sys.meta_path.insert(0, HangUp())
from edged.cli import main
main()
"""


def hanging_up_on(module):
    return [EDGED[0], "-c", HANG_UP_ON_IMPORT.format(module=module)]


@pytest.mark.parametrize("module", ["click", "edged.settings", "edged.daemon.node", "policies.hazard.policy"])
def test_a_sighup_during_start_up_is_a_reload(start, module):
    node = start(command=hanging_up_on(module))
    wait_until(lambda: node.metric("edged_reloads_total") == 1, "the reload")
    assert node.stop() == 0


def test_settings_that_change_during_start_up_are_applied(start):
    node = start(settings='capacity = "1MiB"')
    node.stop()
    node.process = subprocess.Popen(list(map(str, node.command)), env=environment(node.env))

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", node.admin_port)) == 0

    # The port is bound once the settings are read, and before the node starts.
    wait_until(listening)
    node.config.write_text('capacity = "2MiB"')
    node.process.send_signal(signal.SIGHUP)
    wait_until(lambda: node.metric("edged_capacity_bytes") == 2 << 20, "the new capacity")


def test_the_station_reloads_its_list_and_keeps_it_when_the_new_one_is_bad(
    origin, path, tmp_path, start_redis
):
    first, second, listing, log = f"{path}/1", f"{path}/2", tmp_path / "urls.csv", tmp_path / "log"
    origin.on(first, reply("1"))
    origin.on(second, reply("2", cache="max-age=1"))
    listing.write_text(f"url,rate\nhttp://site.test{first},50\n")
    mesh = start_redis().url
    command = [*hanging_up_on("click"), "broadcast", listing, "--origin", origin.url, "--mesh", mesh]
    env = environment({"EDGED_MESH_KEY": uuid.uuid4().hex * 2})
    with log.open("w") as output, subprocess.Popen(command, env=env, stderr=output) as station:
        try:
            wait_until(lambda: "reloaded the settings" in log.read_text() and origin.count(first))
            listing.write_text(f"url,rate\nhttp://site.test{second},50\n")
            station.send_signal(signal.SIGHUP)
            wait_until(lambda: origin.count(second), "the new list")
            listing.unlink()
            station.send_signal(signal.SIGHUP)
            wait_until(lambda: "were not reloaded" in log.read_text())
            fetches = origin.count(second)
            wait_until(lambda: origin.count(second) > fetches, "the old list to stay in use")
            station.terminate()
            assert station.wait(PATIENCE) == 0
        finally:
            station.kill()
    assert "Traceback" not in log.read_text()


@pytest.mark.parametrize("abstract", [False, True])
def test_systemd_is_told_each_state(start, tmp_path_factory, abstract):
    address = f"@edged-{uuid.uuid4().hex}" if abstract else str(tmp_path_factory.mktemp("n") / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address.replace("@", "\0") if abstract else address)
        manager.settimeout(PATIENCE)
        node = start(env={"NOTIFY_SOCKET": address})
        assert manager.recv(256) == b"READY=1"
        assert node.admin("/readyz").status == 200
        for settings, taken in (('capacity = "1MiB"', True), ("nonsense", False)):
            assert node.reload(settings) == taken
            assert manager.recv(256).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
            assert manager.recv(256) == b"READY=1"
        assert node.stop() == 0
        assert manager.recv(256) == b"STOPPING=1"


def test_a_notify_socket_that_is_gone_is_only_logged(start, tmp_path):
    node = start(env={"NOTIFY_SOCKET": str(tmp_path / "gone")})
    wait_until(lambda: "cannot notify systemd" in node.log)
    assert node.admin("/readyz").status == 200


def test_the_unit_waits_for_readiness_and_outlives_a_child():
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(Path(__file__).parents[2] / "deploy/systemd/edged.service")
    assert (unit["Service"]["Type"], unit["Service"]["OOMPolicy"]) == ("notify", "continue")
