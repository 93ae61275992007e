"""Workers, TLS, reloading and draining."""

import contextlib
import os
import signal
import socket
import ssl
from pathlib import Path

import pytest
import trustme

from tests.support import Client, Gate, Origin, free_port, reply, wait_until


def inodes(pid):
    links = []
    for descriptor in os.listdir(f"/proc/{pid}/fd"):
        with contextlib.suppress(OSError):
            links.append(os.readlink(f"/proc/{pid}/fd/{descriptor}"))
    return links


def connect_to(node, pid):
    """A connection that this process accepted, since the others were stopped meanwhile."""
    others, sockets = set(node.status()["processes"]["workers"]) - {pid}, set(inodes(pid))
    for other in others:
        os.kill(other, signal.SIGSTOP)
        wait_until(lambda other=other: "stopped" in Path(f"/proc/{other}/status").read_text())
    try:
        client = node.connect()
        wait_until(lambda: set(inodes(pid)) - sockets, "the connection to be accepted")
    finally:
        for other in others:
            os.kill(other, signal.SIGCONT)
    return client


@pytest.fixture
def crew(start):
    """A node with three workers, and a connection to each."""
    node = start("--workers", "3", "--policy", "lru", "--access-log", "-")
    pids = node.status()["processes"]["workers"]
    with contextlib.ExitStack() as stack:
        yield node, [stack.enter_context(connect_to(node, pid)) for pid in pids]


def test_workers_share_one_fetch_one_set_of_metrics_and_every_purge(crew, origin, path):
    node, clients = crew
    origin.on(path, [gate := Gate(), reply("one")], reply("two"), reply("three"), reply("four"))
    for client in clients:
        client.ask(path)
    wait_until(lambda: origin.count(path))
    gate.set()
    assert [client.response().body for client in clients] == [b"one"] * 3
    assert all(client.request(path).hit for client in clients * 5)
    assert origin.count(path) == 1
    assert node.metric("edged_requests_total") == 18
    assert node.explain(path)["objects"][0]["hits"] >= 15
    wait_until(lambda: node.log.count("127.0.0.1 - - [") == 18, "a log line for each request")

    node.purge(url=path)
    assert {client.request(path).body for client in clients[::-1] * 3} == {b"two"}
    node.purge(url=path, soft=True)
    assert {client.request(path).body for client in clients[::-1] * 3} == {b"three"}
    clients[1].request(path, method="POST", body=b"x")
    assert (origin.last(path).received, origin.last(path)["x-forwarded-for"]) == (b"x", "127.0.0.1")
    assert not clients[2].request(path).hit


def test_a_worker_serves_its_hits_without_the_owner(crew, origin, path):
    node, (_, worker, _) = crew
    origin.on(path, reply())
    worker.request(path)
    node.status()
    node.process.send_signal(signal.SIGSTOP)
    try:
        assert worker.request(path).hit
    finally:
        node.process.send_signal(signal.SIGCONT)


def test_a_frozen_worker_cannot_outlast_a_purge_and_is_replaced(crew, origin, path):
    node, (client, _, _) = crew
    origin.on(path, reply())
    client.request(path)
    frozen = node.status()["processes"]["workers"][0]
    os.kill(frozen, signal.SIGSTOP)
    node.purge(all=True)
    assert client.closed()
    wait_until(lambda: len(set(node.status()["processes"]["workers"]) - {frozen}) == 3)
    assert node.metric("edged_worker_restarts_total") == 1


def test_a_reload_changes_routes_and_policy_and_drops_no_connection(crew, origin, path):
    node, clients = crew
    other = Origin()
    origin.on(path, reply("kept"))
    origin.on(path + "/moved", reply("old home"))
    other.fallback = reply("new home")
    for client in clients * 2:
        client.request(path), client.request(path + "/moved")
    route = f'[[routes]]\nprefix = "{path}/moved"\norigin = "{other.url}"\n'
    assert node.reload('capacity = "1MiB"\n' + route)
    assert [(c.request(path).hit, c.request(path + "/moved").body) for c in clients] == [
        (True, b"new home")
    ] * 3
    assert node.status()["capacity_bytes"] == 1 << 20

    assert not node.reload('capacity = "lots"')
    assert "'lots' is not a size" in node.log
    assert {client.request(path + "/moved").body for client in clients} == {b"new home"}
    other.close()


@pytest.mark.parametrize("change", ["bypass = true", 'set_cookie = "pass"'])
def test_a_reload_holds_against_a_fetch_in_flight(start, origin, path, change):
    node = start(settings='set_cookie = "store"')
    origin.on(path, [gate := Gate(), reply("old", {"Set-Cookie": "id=1"})], reply("new"))
    with node.connect() as early:
        early.ask(path)
        wait_until(lambda: origin.count(path))
        assert node.reload(change)
        gate.set()
        assert early.response().body == b"old"
    assert node.get(path).body == b"new"


def test_a_new_policy_takes_over_what_is_stored(start, origin, path):
    node = start(settings='policy = "lru"')
    origin.on(path, reply(bytes(1000)))
    for number in range(10):
        node.get(f"{path}?{number}")
    assert node.reload('policy = "s3fifo"\ncapacity = 5000\noptions = { small_share = 0.2 }')
    status = node.status()
    assert (status["policy"], status["objects"]) == ("s3fifo", 5)
    assert node.get(status["top_objects"][0]["url"]).hit


@pytest.mark.parametrize("workers", [1, 2])
def test_tls_and_a_new_certificate_on_reload(start, origin, path, tmp_path, workers):
    def issue():
        authority, trust = trustme.CA(), ssl.create_default_context()
        authority.configure_trust(trust)
        authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "site.pem")
        return trust

    first, settings = issue(), 'tls_cert = "../site.pem"\ntls_key = "../site.pem"'
    node, body = start("--workers", workers, settings=settings), os.urandom(1_500_000)
    origin.on(path, reply(body))
    with node.connect(first) as early:
        assert early.request(path).body == body
        assert origin.last(path)["x-forwarded-proto"] == "https"
        second = issue()
        assert node.reload(settings)
        for _ in range(4):
            with node.connect(second) as late:
                assert late.request(path, {"Connection": "close"}).body == body
        (tmp_path / "site.pem").write_text("spoiled")
        assert not node.reload(settings)
        assert early.request(path).hit


def test_stalled_readers_of_one_object_over_tls_cost_little_memory(start, origin, path, tmp_path):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "site.pem")
    node = start(settings='tls_cert = "../site.pem"\ntls_key = "../site.pem"')
    origin.on(path, reply(bytes(2_000_000)))
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(node.connect(trust)) for _ in range(40)]
        clients[0].request(path)
        before = node.peak_memory()
        for number, client in enumerate(clients):
            for _ in range(5):
                client.ask(path, {"Range": "bytes=1-"} if number % 2 else None)
        assert all(client.head().hit for client in clients)
        node.status()
        assert node.peak_memory() - before < len(clients) * 1_500_000


def test_sigterm_lets_requests_finish_and_tells_the_balancer(start, origin, path):
    agent = free_port()
    node = start("--workers", "2", settings=f"agent = {agent}")

    def verdict():
        with Client(agent) as balancer:
            return balancer.raw(100)

    origin.on(path, [gate := Gate(), reply("finished")])
    assert verdict() == b"up 100%\n"
    busy = [connect_to(node, pid) for pid in node.status()["processes"]["workers"]]
    with busy[0], busy[1], node.connect() as idle:
        for number, client in enumerate(busy):
            client.ask(f"{path}?{number}")
        wait_until(lambda: origin.count(path) == 2)
        node.process.terminate()
        assert idle.closed()
        assert (node.admin("/readyz").status, verdict()) == (503, b"up 0%\n")
        gate.set()
        assert [client.response().body for client in busy] == [b"finished"] * 2
    assert node.process.wait(60) == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", node.port))
