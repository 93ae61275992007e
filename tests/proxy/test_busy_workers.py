"""A busy worker answers a miss first, and commits it with others."""

import contextlib
import itertools
import signal

import pytest

from tests.support import reply, wait_until

pytestmark = pytest.mark.slow

CONNECTIONS = 120


class Rush:
    """Bursts of misses on many connections, to a node with two workers."""

    def __init__(self, node, origin, path, clients):
        self.node, self.clients, self.asked = node, clients, []
        self._origin, self._paths = origin, (f"{path}/{number}" for number in itertools.count())

    def ask(self):
        paths = list(itertools.islice(self._paths, CONNECTIONS))
        self.asked += paths
        for path in paths:
            self._origin.on(path, reply("old"), reply("new"))
        for client, path in zip(self.clients, paths, strict=True):
            client.ask(path)
        return paths

    def deferred(self):
        """The paths of a burst that were answered before their commit, the latest first."""

        def burst():
            answers = [(path, each.response()) for path, each in zip(self.ask(), self.clients, strict=True)]
            assert {response.body for _, response in answers} == {b"old"}
            return [path for path, response in answers[::-1] if "stored" not in response.cache_status]

        return wait_until(burst, "a worker to be busy")


@pytest.fixture
def rush(start, origin, path):
    node = start("--workers", "2", "--policy", "lru")
    with contextlib.ExitStack() as stack:
        yield Rush(node, origin, path, [stack.enter_context(node.connect()) for _ in range(CONNECTIONS)])


def test_each_is_fetched_once_stored_and_counted(rush, origin):
    latest, node = rush.deferred()[0], rush.node
    for client in rush.clients:
        client.ask(latest)
    assert {client.response().body for client in rush.clients} == {b"old"}
    misses = len(rush.asked)
    wait_until(lambda: node.metric("edged_shadow_lru_requests_total") == misses + CONNECTIONS)
    assert node.metric("edged_shadow_lru_bytes_total") == len("old") * (misses + CONNECTIONS)
    assert node.metric("edged_admissions_total") == misses
    assert all(node.get(each).hit and origin.count(each) == 1 for each in rush.asked[-CONNECTIONS:])


@pytest.mark.parametrize("by", ["purge", "write"])
def test_what_is_outdated_before_its_commit_is_not_served_again(rush, origin, by):
    for _ in range(5):
        latest = rush.deferred()[0]
        origin.on(latest, reply("new"))
        if by == "purge":
            rush.node.purge(url=latest)
        else:
            rush.clients[0].request(latest, method="POST", body=b"x")
        assert {client.request(latest).body for client in rush.clients[::8]} == {b"new"}


def test_clients_wait_again_once_the_owner_is_far_behind(rush):
    rush.deferred()
    rush.node.process.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(TimeoutError):
            for _ in range(10):
                rush.ask()
                for client in rush.clients:
                    client.socket.settimeout(1)
                    client.response()
    finally:
        rush.node.process.send_signal(signal.SIGCONT)
