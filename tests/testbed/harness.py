"""A testbed of the test's own, started by `make testbed`, and the Docker commands that act on it."""

import contextlib
import csv
import json
import os
import secrets
import shutil
import socket
import subprocess
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from edged.lab.traffic import HOST
from tests.deploy.monitoring import Prometheus
from tests.support import Client, wait_until

ROOT = Path(__file__).parents[2]
PATIENCE = 90
_PORT_ENDINGS = (30, 40, 80, 81, 82, 83, 84, 90, 91, 92, 93)


def docker(*arguments):
    done = subprocess.run(["docker", *arguments], capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, f"docker {' '.join(arguments)}: {done.stderr}"
    return done.stdout.strip()


def inspect(container):
    return json.loads(docker("inspect", container))[0]


def eventually(condition, what):
    return wait_until(condition, what, PATIENCE)


def _free_port_prefix():
    """Above the ports of the other tests, and below the kernel's range for outgoing connections."""
    for prefix in range(301, 327):
        with contextlib.suppress(OSError), contextlib.ExitStack() as probes:
            for ending in _PORT_ENDINGS:
                probes.enter_context(socket.create_server(("127.0.0.1", prefix * 100 + ending)))
            return prefix
    raise AssertionError("no free ports")


def _images():
    can_make_standins = os.geteuid() == 0 and shutil.which("mmdebstrap")
    return os.environ.get("IMAGES") or ("debian" if can_make_standins else "official")


def get(port, path, headers=None):
    with Client(port) as client:
        return client.request(path, headers, host=HOST)


class Node:
    def __init__(self, bed, number):
        self.name = f"node{number}"
        self.container = bed.container(self.name)
        self._port, self._admin_port = bed.port(80 + number), bed.port(90 + number)
        self._headers = {"Authorization": f"Bearer {bed.token}", "Content-Type": "application/json"}

    def get(self, path, headers=None):
        return get(self._port, path, headers)

    def admin(self, target, body=None):
        with Client(self._admin_port) as client:
            response = client.request(target, self._headers, "POST" if body else "GET", body)
        assert response.status == 200, response.body
        return response.body

    def status(self):
        return json.loads(self.admin("/api/status"))

    def peers(self):
        return len(self.status()["peers"])

    def source_of(self, path):
        """How its copy reached it, or None if it has none."""
        objects = json.loads(self.admin(f"/api/explain?url={path}"))["objects"]
        return objects[0]["source"] if objects else None

    def purge(self, path):
        self.admin("/api/purge", json.dumps({"url": path}).encode())

    def metric(self, name):
        families = text_string_to_metric_families(self.admin("/metrics").decode())
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)


class Testbed:
    def __init__(self, directory, **variables):
        self.project = f"edged-test-{secrets.token_hex(4)}"
        self.image = f"edged:{self.project}"
        self.secrets = directory / "secrets"
        self._prefix = _free_port_prefix()
        self.prometheus = Prometheus(self.port(90))
        self._variables = variables | {
            "COMPOSE_PROJECT_NAME": self.project,
            "EDGED_IMAGE": self.image,
            "IMAGES": _images(),
            "PORT_PREFIX": self._prefix,
            "SECRETS": self.secrets,
        }

    def make(self, target):
        settings = [f"{name}={value}" for name, value in self._variables.items()]
        clean = {name: value for name, value in os.environ.items() if not name.startswith(("EDGED_", "MAKE"))}
        subprocess.run(["make", target, *settings], cwd=ROOT, env=clean, stdin=subprocess.DEVNULL, check=True)

    def up(self):
        self.make("testbed")
        self.token = dict(line.split("=") for line in self.secrets.read_text().split())["EDGED_ADMIN_TOKEN"]
        self.nodes = [Node(self, number) for number in (1, 2, 3)]

    def down(self):
        for container in self.owned("container", "--all", "--filter", "status=paused"):
            docker("unpause", container)
        self.make("testbed-down")
        if docker("image", "ls", "--quiet", self.image):
            docker("image", "rm", self.image)

    def owned(self, kind, *flags):
        """The ids of the project's containers, networks or volumes."""
        label = f"label=com.docker.compose.project={self.project}"
        return docker(kind, "ls", "--quiet", "--filter", label, *flags).split()

    def container(self, service):
        (found,) = self.owned("container", "--all", "--filter", f"label=com.docker.compose.service={service}")
        return found

    def logs(self, container):
        command = ["docker", "logs", container]
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout

    def port(self, ending):
        return self._prefix * 100 + ending

    def get(self, path):
        return get(self.port(80), path)

    def haproxy(self):
        """HAProxy's statistics of the backend's servers by name, and of the whole as BACKEND."""
        rows = csv.DictReader(get(self.port(40), "/;csv").body.decode().splitlines())
        return {row["svname"]: row for row in rows if row["# pxname"] == "nodes"}

    def wait_until_whole(self):
        for node in self.nodes:
            eventually(lambda node=node: self.haproxy()[node.name]["status"] == "UP", f"{node.name} to be up")
        eventually(lambda: all(node.peers() == 2 for node in self.nodes), "every node to hear the others")

    @contextlib.contextmanager
    def origin_frozen(self):
        origin = self.container("origin")
        docker("pause", origin)
        try:
            yield
        finally:
            docker("unpause", origin)
