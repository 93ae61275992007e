"""Every panel's query, put to a real Prometheus that scrapes a mesh of nodes under traffic."""

import asyncio
import math
import re
import shutil
import subprocess

import pytest
import yaml

from edged.lab.replay import workloads
from edged.lab.traffic import TraceOrigin, play
from tests.deploy.monitoring import DEPLOY, Prometheus, alerts, dashboards, panels, read_yaml
from tests.support import certificates, free_port, needs, wait_until

POLICIES = ["hazard", "overhear-event", "fresh-split", "hybrid", "markov"]
TOKEN = "for-this-test"

# Every other panel of these two dashboards must show more than zero.
MAY_BE_ZERO = {"Nodes without Redis or an origin", "Connections", "Faults", "Problems"}
MUST_MOVE = ("overview", "mesh")


@pytest.fixture
def start_prometheus(tmp_path):
    """With the testbed's settings, but for where and how often it scrapes."""
    processes = []

    def start_prometheus(targets):
        settings, port = read_yaml("prometheus/prometheus.yaml"), free_port()
        settings["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        (job,) = settings["scrape_configs"]
        job["static_configs"] = [{"targets": targets}]
        job["authorization"]["credentials_file"] = "token"
        (tmp_path / "token").write_text(TOKEN)
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
        shutil.copy(DEPLOY / "prometheus/alerts.yaml", tmp_path)
        flags = [
            f"--web.listen-address=127.0.0.1:{port}",
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
        ]
        processes.append(subprocess.Popen(["prometheus", *flags, "--log.level=warn"], cwd=tmp_path))
        return Prometheus(port)

    yield start_prometheus
    for process in processes:
        process.kill()
        process.wait()


def start_mesh(start, origin, directory):
    """A node for each family of policies, by instance. The mesh is lossy, and one route is broken."""
    settings = f"""
        mesh = "udp://239.255.77.1:{free_port()}?interface=127.0.0.1"
        mesh_object_loss = 0.3
        mesh_datagram_loss = 0.02
        mesh_max_object_size = "16KiB"
        capacity = "256KiB"
        routes = [{{prefix = "/broken", origin = "http://127.0.0.1:{free_port()}"}}]
    """ + certificates.install(directory, "site", "site.test")
    secrets = {"EDGED_ADMIN_TOKEN": TOKEN, "EDGED_MESH_KEY": TOKEN}
    nodes = [start("--policy", name, origin=origin, settings=settings, env=secrets) for name in POLICIES]
    wait_until(lambda: all(len(node.status()["peers"]) == len(nodes) - 1 for node in nodes), "the mesh")
    return {f"127.0.0.1:{node.admin_port}": node for node in nodes}


async def send_traffic(nodes, origin):
    trace = workloads.with_sizes(workloads.zipf(2500, 400, 0.9, clients=len(nodes), seed=1), 2048, 1, seed=1)
    tally = await play(trace, [node.url for node in nodes], connections=4, origin=origin)
    assert tally.errors == 0, tally.first_error


def wait_for_scrapes(prometheus, nodes):
    """Until Prometheus knows of every request so far."""
    counts = {instance: node.metric("edged_requests_total") for instance, node in nodes.items()}
    wait_until(
        lambda: prometheus.by_instance("sum by (instance) (edged_requests_total)") == counts, "scrapes"
    )


def answer(prometheus, target, node=".+"):
    """What Grafana would get, with a window that takes in the whole test."""
    return prometheus.query(target["expr"].replace("$node", node).replace("$__rate_interval", "10m"))


def values(prometheus, target, node=".+"):
    return [value for _, value in answer(prometheus, target, node) if math.isfinite(value)]


def check_every_panel_has_data(prometheus):
    for name, board in dashboards().items():
        for panel in panels(board):
            shown = [values(prometheus, target) for target in panel["targets"]]
            assert all(shown), f"{name}: {panel['title']} has a query without data"
            if name in MUST_MOVE and panel["title"] not in MAY_BE_ZERO:
                assert max(map(max, shown)) > 0, f"{name}: {panel['title']} shows nothing but zero"
            for target in panel["targets"]:
                legend = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
                assert all(labels.keys() >= set(legend) for labels, _ in answer(prometheus, target)), legend


def check_the_ratios_are_each_nodes_own(prometheus, nodes):
    targets = {panel["title"]: panel["targets"] for panel in panels(dashboards()["overview"])}
    beside = [*targets["Hit ratio beside LRU"], *targets["Byte hit ratio beside LRU"]]
    names = ["hit_ratio", "shadow_lru_hit_ratio", "byte_hit_ratio", "shadow_lru_byte_hit_ratio"]
    for instance, node in nodes.items():
        shown = [value for target in beside for value in values(prometheus, target, instance)]
        assert shown == pytest.approx([node.status()[name] for name in names], abs=1e-6)


def check_the_selector_and_the_alerts(prometheus, nodes):
    selector = dashboards()["overview"]["templating"]["list"][1]["query"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", selector).groups()
    assert {labels[label] for labels, _ in prometheus.query(metric)} == nodes.keys()
    for name, expression in alerts().items():
        prometheus.query(expression)
        for series in re.findall(r"edged_\w+(?:{.*?})?", expression):
            assert prometheus.query(series), f"{name} reads {series}, which no node exports"


@needs("prometheus")
async def test_every_query_has_data(start, start_prometheus, tmp_path):
    async with TraceOrigin() as origin:
        nodes = await asyncio.to_thread(start_mesh, start, origin.url, tmp_path)
        prometheus = start_prometheus(list(nodes))
        await asyncio.to_thread(wait_for_scrapes, prometheus, nodes)
        first = next(iter(nodes.values()))
        first.purge(prefix="/objects/")
        assert first.get("/broken").status == 502
        assert (await asyncio.to_thread(first.get, "/")).status == 200
        await send_traffic(nodes.values(), origin)
        await asyncio.to_thread(wait_for_scrapes, prometheus, nodes)

    check_every_panel_has_data(prometheus)
    check_the_ratios_are_each_nodes_own(prometheus, nodes)
    check_the_selector_and_the_alerts(prometheus, nodes)
