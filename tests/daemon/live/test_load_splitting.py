"""`fresh-split` on three nodes behind HAProxy, with the shipped configuration."""

import contextlib
import socket
import subprocess
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from policies.freshness import chain
from policies.freshness.model import CostModel, Prices
from tests.support import Client, free_port, needs, reply, wait_until
from tests.support.servers import find_program
from tests.support.stepped_clock import SteppedClock

pytestmark = [needs("haproxy"), pytest.mark.timeout(900)]

SHIPPED = Path(__file__).parents[3] / "deploy" / "haproxy.cfg"
POPULARITY = np.array([0.68, 0.08, 0.08, 0.08, 0.08])
"""Two kinds of object, so that one plan is clearly the best. Under Zipf's law, very different ones cost
within 2% of each other, and noise in the estimates chooses among them."""
ITEMS = len(POPULARITY)
REQUEST_SECONDS = 0.005
UPDATE_RATE = 0.2
"""Changes of each object for each request to the site, as in the paper: λ = 1 at 5 requests a second."""
PRICES = Prices(fetch_cost=1.0, age_cost=0.05)
MAX_AGE, MAX_STALE = 2, 2


class Measured(NamedTuple):
    cost: float
    """Per request."""
    shares: np.ndarray
    published: np.ndarray


class Site:
    """An origin that numbers its versions, and its visitors.

    Each request moves the nodes' clock by the same step, so the rates hold however fast the machine is.
    """

    def __init__(self, origin, path, clock):
        self.paths = [f"{path}/{item}" for item in range(ITEMS)]
        self.versions = np.zeros(ITEMS, int)
        self._origin, self._clock = origin, clock
        self._random = np.random.default_rng(1)
        self._last_sent = {}
        """By item and version: when the origin last sent it."""
        for item, each in enumerate(self.paths):
            origin.on(each, lambda _, item=item: self._answer(item))

    def _answer(self, item):
        self._last_sent[item, int(self.versions[item])] = self._clock.now()
        return reply(f"{self.versions[item]:01000}", cache=f"max-age={MAX_AGE}")

    def fetches(self):
        return sum(map(self._origin.count, self.paths))

    def visit(self, client, count):
        """Returns the sum of the versions by which the responses were behind."""
        behind = 0
        for item in self._random.choice(ITEMS, count, p=POPULARITY).tolist():
            self._clock.step(REQUEST_SECONDS)
            self.versions += self._random.poisson(UPDATE_RATE, ITEMS)
            asked, response = self._clock.now(), client.request(self.paths[item])
            assert response.status == 200
            true_age = asked - self._last_sent[item, int(response.body)]
            assert true_age <= MAX_AGE + MAX_STALE
            if response.hit:
                assert true_age - 1 <= int(response["age"]) <= MAX_AGE + MAX_STALE
            behind += self.versions[item] - int(response.body)
        return behind


class Balancer:
    def __init__(self, directory, nodes, agent_ports):
        self.port, self._admin_port, self._nodes = free_port(), free_port(), nodes
        text = SHIPPED.read_text().replace("127.0.0.1:8080\n", f"127.0.0.1:{self.port}\n")
        for number, (node, agent) in enumerate(zip(nodes, agent_ports, strict=True), start=1):
            example = f":808{number} port 918{number} agent-port 928{number}\n"
            assert example in text
            text = text.replace(example, f":{node.port} port {node.admin_port} agent-port {agent}\n")
        assert ":8080" not in text
        text += f"global\n    stats socket ipv4@127.0.0.1:{self._admin_port} level admin\n"
        (directory / "haproxy.cfg").write_text(text)
        self.process = subprocess.Popen([find_program("haproxy"), "-db", "-f", directory / "haproxy.cfg"])

    def command(self, line):
        with contextlib.suppress(ConnectionRefusedError), socket.socket() as connection:
            connection.connect(("127.0.0.1", self._admin_port))
            connection.sendall(line.encode() + b"\n")
            with connection.makefile() as answer:
                return answer.read()
        return ""

    def servers(self):
        """Each node's status and weight."""
        rows = [line.split(",") for line in self.command("show stat").splitlines()]
        return [(row[17], int(row[18])) for row in rows if row[0] == "nodes" and row[1] != "BACKEND"]

    def follows(self, nodes):
        servers = self.servers()[: len(nodes)]
        return (
            bool(servers)
            and all(status == "UP" for status, _ in servers)
            and np.allclose([weight / 100 for _, weight in servers], published(nodes), atol=0.02)
        )


def published(nodes):
    return np.array([node.status()["estimates"]["load_share"] for node in nodes])


def requests(nodes):
    return np.array([sum(node.status()["requests"].values()) for node in nodes])


def measure(site, client, balancer, nodes, hundreds):
    """The nodes' clock stands still while HAProxy hears of a new plan."""
    served, fetches, behind, shares = requests(nodes), site.fetches(), 0, []
    for _ in range(hundreds):
        wait_until(lambda: balancer.follows(nodes), "HAProxy to take the plan")
        behind += site.visit(client, 100)
        shares.append(published(nodes))
    cost = PRICES.fetch_cost * (site.fetches() - fetches) + PRICES.age_cost * behind
    count = 100 * hundreds
    return Measured(cost / count, (requests(nodes) - served) / count, np.mean(shares, axis=0))


def best_shares(nodes):
    """The plan for the true rates."""
    catalogue = CostModel.of(POPULARITY, np.full(ITEMS, UPDATE_RATE), PRICES)
    return chain.best_shares(catalogue, nodes)


def settings(agent_port, split):
    return f"""
        agent = {agent_port}
        max_stale = {MAX_STALE}
        options = {{ age_cost = {PRICES.age_cost}, split = "{split}" }}
    """


@pytest.fixture
def agent_ports():
    return [free_port() for _ in range(3)]


@pytest.fixture
def clock(tmp_path):
    return SteppedClock(tmp_path / "clock")


@pytest.fixture
def nodes(fleet, agent_ports, clock):
    texts = [settings(port, "popular") for port in agent_ports]
    with clock.running():
        return fleet.start(*texts, policy="fresh-split", command=clock.command)


@pytest.fixture
def balancer(tmp_path, nodes, agent_ports):
    balancer = Balancer(tmp_path, nodes, agent_ports)
    yield balancer
    balancer.process.kill()
    balancer.process.wait()


def test_split_load_beats_the_most_popular_and_outlives_a_node(
    origin, path, clock, nodes, agent_ports, balancer, record_property
):
    site, (a, b, c) = Site(origin, path, clock), nodes
    wait_until(lambda: balancer.follows(nodes), "HAProxy to take the equal shares")
    with Client(balancer.port) as client:
        site.visit(client, 300)
        popular = measure(site, client, balancer, nodes, 6)
        assert popular.shares == pytest.approx([1 / 3] * 3, abs=0.03)

        for node, port in zip(nodes, agent_ports, strict=True):
            assert node.reload(settings(port, "optimal"))
        site.visit(client, 300)
        wait_until(lambda: a.metric("edged_plans_total"), "the planner's process to start")
        measure(site, client, balancer, nodes, 25)  # The estimates settle.
        split = measure(site, client, balancer, nodes, 20)
        record_property("measured", repr((popular, split, best_shares(3))))
        assert split.shares == pytest.approx(split.published, abs=0.04)
        assert split.shares == pytest.approx(best_shares(3), abs=0.1)
        assert split.cost < 0.8 * popular.cost
        held = Counter(node for node in nodes for each in site.paths[:3] if node.explain(each)["cached"])
        assert held[c] == 0 < held[a] <= held[b]

        # Now nobody's misses refresh the holders. `visit` holds every response to the limit throughout.
        c.kill()

        def replanned():
            site.visit(client, 100)
            shares = published([a, b])
            return np.allclose(shares, best_shares(2), atol=0.1) and shares.sum() == pytest.approx(1)

        wait_until(replanned, "a plan for two nodes", timeout=200)
        without = measure(site, client, balancer, [a, b], 10)
        record_property("without", repr((without, best_shares(2))))
        assert without.shares == pytest.approx(without.published, abs=0.04)
        assert without.cost < popular.cost

    # An operator's own order outranks the agent, which goes on reporting.
    balancer.command("set server nodes/a state drain")
    balancer.command("set weight nodes/a 7")
    wait_until(lambda: balancer.servers()[0][1] != 7, "the agent's next report")
    assert balancer.servers()[0][0].startswith("DRAIN")
