"""The image and the testbed, in real containers. `make testbed-test` runs this; a plain pytest does not."""

import itertools
import json
import subprocess

import pytest

from edged.lab.traffic import object_path
from edged.lab.traffic.origin import VERSION_HEADER, content
from tests.deploy.monitoring import alerts
from tests.support import needs
from tests.testbed import harness
from tests.testbed.harness import docker, eventually, inspect

pytestmark = [needs("docker", "make"), pytest.mark.timeout(1200)]

REQUESTS = 600
SIZE = 20_000
_keys = itertools.count(10**9)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """The testbed, once its traffic has ended. The caches have room to spare, so nothing is evicted."""
    if subprocess.run(["docker", "info"], capture_output=True).returncode:
        pytest.skip("needs a Docker engine")
    bed = harness.Testbed(
        tmp_path_factory.mktemp("testbed"),
        POLICY="lru",
        WORKLOAD="zipf",
        REQUESTS=REQUESTS,
        RATE=200,
        CAPACITY="64MiB",
        DATAGRAM_LOSS=0.01,
    )
    try:
        bed.up()
        docker("wait", bed.container("traffic"))
        yield bed
    finally:
        for container in bed.owned("container", "--all"):
            print(f"--- {inspect(container)['Name']}\n{bed.logs(container)}")
        bed.down()
    assert bed.owned("container", "--all") + bed.owned("network") + bed.owned("volume") == []


@pytest.fixture
def bed(running):
    running.wait_until_whole()
    yield running
    for node in running.nodes:
        assert "Traceback" not in running.logs(node.container)


def fill(bed, through):
    """Ask one node for a new object, and wait until all have it. Returns its key and path."""
    key = next(_keys)
    path = object_path(key, SIZE)
    assert not through.get(path).hit
    eventually(lambda: all(node.source_of(path) for node in bed.nodes), "every node to hold the object")
    return key, path


def test_the_traffic_goes_through_haproxy_to_every_node_and_ends(bed):
    traffic = bed.container("traffic")
    assert inspect(traffic)["State"]["ExitCode"] == 0
    tally = json.loads(docker("logs", traffic))
    assert (tally["requests"], tally["errors"]) == (REQUESTS, 0)
    assert tally["hit_ratio"] > 0
    for node in bed.nodes:
        assert node.status()["policy"] == "lru"
        assert node.status()["redis"]["url"].endswith(f"redis{node.name[-1]}")
        assert node.metric("edged_requests_total") >= REQUESTS / 4
        # While a check is under way, its last result has a star.
        eventually(lambda node=node: bed.haproxy()[node.name]["agent_status"] == "L7OK", "the agent's answer")
    assert sum(node.metric("edged_mesh_repairs_sent_total") for node in bed.nodes) > 0


def test_ports_are_on_loopback_and_the_admin_ports_need_the_private_token(bed):
    published = [inspect(each)["HostConfig"]["PortBindings"] or {} for each in bed.owned("container")]
    assert {host["HostIp"] for ports in published for hosts in ports.values() for host in hosts} == {
        "127.0.0.1"
    }
    assert harness.get(bed.port(91), "/metrics").status == 401
    assert bed.secrets.stat().st_mode & 0o077 == 0


def test_one_origin_fetch_fills_every_node(bed):
    def fetches():
        return sum(node.status()["origin_requests"] for node in bed.nodes)

    before = fetches()
    key, path = fill(bed, through=bed.nodes[0])
    assert [node.source_of(path) for node in bed.nodes] == ["fetched", "overheard", "overheard"]
    with bed.origin_frozen():
        for node in bed.nodes:
            response = node.get(path)
            assert response.hit
            assert response.body == content(key, 0, 0, SIZE)
    assert fetches() == before + 1


def test_a_purge_reaches_a_node_that_was_cut_off(bed):
    first, second, apart = bed.nodes
    key, path = fill(bed, through=first)
    _, spared = fill(bed, through=first)
    mesh = f"{bed.project}_mesh"
    docker("network", "disconnect", mesh, apart.container)
    try:
        eventually(lambda: [node.peers() for node in bed.nodes] == [1, 1, 0], "the partition to be noticed")
        first.purge(path)
        eventually(lambda: second.source_of(path) is None, "the purge to reach the connected node")
        assert apart.get(path).hit
    finally:
        docker("network", "connect", "--alias", f"{apart.name}-mesh", mesh, apart.container)
    eventually(lambda: apart.source_of(path) is None, "the purge to reach the reconnected node")
    assert apart.get(path, {VERSION_HEADER: "1"}).body == content(key, 1, 0, SIZE)
    assert apart.get(spared).hit


def test_a_killed_node_costs_clients_nothing_and_comes_back_warm(bed):
    def failures():
        backend = bed.haproxy()["BACKEND"]
        return [backend[name] for name in ("wretr", "wredis", "econ", "eresp", "hrsp_5xx")]

    victim = bed.nodes[1]
    paths = dict(fill(bed, through=victim) for _ in range(10))
    eventually(lambda: victim.status()["redis"]["in_step"], "its Redis to catch up")
    docker("kill", victim.container)
    try:
        eventually(lambda: bed.haproxy()[victim.name]["status"].startswith(("DOWN", "MAINT")), "HAProxy")
        before = failures()
        for key, path in [*paths.items()] * 6:
            response = bed.get(path)
            assert (response.hit, response.body) == (True, content(key, 0, 0, SIZE))
        assert failures() == before
    finally:
        docker("start", victim.container)

    bed.wait_until_whole()
    with bed.origin_frozen():
        assert {victim.source_of(path) for path in paths.values()} == {"restored"}
        for key, path in paths.items():
            response = bed.get(path)
            assert (response.hit, response.body) == (True, content(key, 0, 0, SIZE))
    assert victim.status()["hits"]["restored"] > 0


def test_prometheus_scrapes_every_node_and_has_the_alerts(bed):
    counts = {node.name: node.metric("edged_requests_total") for node in bed.nodes}
    scraped = "sum by (instance) (edged_requests_total) and on (instance) up == 1"
    eventually(lambda: bed.prometheus.by_instance(scraped) == counts, "a scrape of every node")
    rules = [rule for group in bed.prometheus.api("rules")["groups"] for rule in group["rules"]]
    assert {rule["name"] for rule in rules} == alerts().keys()


def test_the_image_alone_is_unprivileged_and_healthy_and_keeps_its_cache_over_a_stop(running):
    def ask():
        eventually(lambda: inspect(container)["State"]["Health"]["Status"] == "healthy", "the health check")
        return harness.get(running.port(84), path)

    path = object_path(next(_keys), SIZE)
    flags = [f"--network={running.project}_front", f"--publish=127.0.0.1:{running.port(84)}:8080"]
    flags += [
        "--env=EDGED_ORIGIN=http://origin:9000",
        "--health-interval=1s",
        "--cap-drop=ALL",
        "--read-only",
    ]
    container = docker("create", *flags, running.image)
    try:
        docker("start", container)
        assert ask().status == 200
        assert docker("exec", container, "id", "-u") == "10001"
        docker("stop", container)
        assert inspect(container)["State"]["ExitCode"] == 0
        with running.origin_frozen():
            docker("start", container)
            assert ask().hit
    finally:
        print(running.logs(container))
        docker("rm", "--force", "--volumes", container)
