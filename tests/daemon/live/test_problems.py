"""Real daemons name what is wrong with their fleet, and say who confirmed a purge."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.daemon.live.fleet import Fleet, frozen, holds, meet, wait_until_held
from tests.support import free_port, reply, wait_until
from tests.support.daemon import run

pytestmark = pytest.mark.slow


def purge(node, *flags):
    done = run("purge", "--admin", f"127.0.0.1:{node.admin_port}", *flags)
    return done.returncode, done.stdout + done.stderr


def named(node, cause):
    """The text, once the status, the log and the metrics all have it. The limit is the manual's promise."""

    def text():
        return next(
            (each["text"] for each in node.status()["mesh"]["problems"] if each["cause"] == cause), None
        )

    found = wait_until(text, cause, 30)
    assert f"mesh: {cause}: " in node.log
    assert node.metric("edged_mesh_problem", cause=cause) == 1
    return found


def weight(port):
    with socket.create_connection(("127.0.0.1", port)) as agent:
        return agent.recv(100)


def test_each_fault_is_named_and_the_node_keeps_serving(tmp_path, start_redis, origin, path):
    """The faults take seconds to be named, so they run side by side."""

    def wrong_key(fleet):
        a, odd = fleet.add(), fleet.add(env={"EDGED_MESH_KEY": "another key, long enough"})
        assert "mesh_key" in named(a, "wrong-key") and "mesh_key" in named(odd, "wrong-key")
        status, printed = purge(a, path, "--require-all")
        assert (status, "Not confirmed by 127.0.0.1:" in printed) == (1, True)
        return odd

    def silent_group(fleet):
        a = fleet.add()
        assert "multicast group" in named(a, "no-peers")
        assert purge(a, path, "--require-all")[0] == 1
        return a

    def dead_redis(fleet):
        fleet.url = (redis := start_redis()).url
        a, _ = fleet.start("", "")
        redis.kill()
        assert "Redis is down" in named(a, "transport-down")
        status, printed = purge(a, path)
        assert (status, "Not confirmed by b." in printed, "Redis is down" in printed) == (0, True, True)
        redis.start()
        wait_until(lambda: "mesh: transport-down has ended" in a.log)
        wait_until(lambda: purge(a, path, "--require-all")[0] == 0)
        return a

    def mixed_policy(fleet):
        ports = [free_port() for _ in range(3)]
        a, b = fleet.start(*(f"agent = {port}\nmax_stale = 9" for port in ports[:2]), policy="fresh-split")
        meet(a, b, odd := fleet.add("lru", f"agent = {ports[2]}\npreserve_host = true"))
        assert "c (lru)" in named(a, "mixed-policy")
        assert "purge --all" in named(odd, "other-origins")
        assert list(map(weight, ports)) == [b"up 50%\n"] * 3
        return odd

    def check(fault):
        with Fleet(tmp_path / fault.__name__, origin.url) as fleet:
            assert fault(fleet).get(path).body == b"served"

    origin.on(path, reply("served"))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, [silent_group, wrong_key, dead_redis, mixed_policy]))


def test_a_purge_says_who_confirmed_it(fleet, origin, path):
    a, b, c = fleet.start("", "workers = 2", "")
    origin.on(path, reply())
    a.get(path)
    wait_until_held(path, b, c)
    assert purge(a, path, "--require-all") == (0, "Purged 1 object.\nConfirmed by b, c.\n")
    assert not holds(b, path) and not holds(c, path)

    with frozen(c):
        status, printed = purge(a, path, "--require-all")
    assert (status, "Confirmed by b.\nNot confirmed by c.\n" in printed) == (1, True)
    assert c.stop() == 0
    assert purge(a, path, "--require-all") == (0, "Purged 0 objects.\nConfirmed by b.\n")
    wait_until(lambda: [peer["profile"]["peers"] for peer in a.status()["peers"]] == [1])


def test_check_warns_of_what_fresh_split_lacks():
    warnings = run("check", "--origin", "http://127.0.0.1:1", "--policy", "fresh-split").stderr
    assert all(f"without {missing}" in warnings for missing in ("max_stale", "a mesh", "an agent"))
