"""A Redis user with the manual's permissions, and with fewer."""

import re
from pathlib import Path

import pytest

from tests.cache.redis.shelf import FROM_REDIS, Shelf
from tests.cache.redis.test_connecting import refusal
from tests.support import free_port, wait_until
from tests.support.daemon import run

MANUAL = Path(__file__).parents[3] / "docs" / "storage.md"
MESH_KEY = {"EDGED_MESH_KEY": "a key that is long enough"}


def manuals_rules(user, without=()):
    rules = re.search(r"ACL SETUSER edged (.*)", MANUAL.read_text())[1].split()
    assert set(without) <= set(rules)
    return ["ACL", "SETUSER", user, "reset", *(rule for rule in rules if rule not in without)]


def restricted(server, *without):
    server.client.execute_command(*manuals_rules("edged", without))
    return f"redis://edged:PASSWORD@127.0.0.1:{server.port}/1"


def test_the_manuals_user_can_store_purge_restart_and_mesh(start, start_redis, origin, path):
    server, shelf = start_redis(), Shelf(origin, path, count=4)
    url = restricted(server)
    node, peer = (start("--redis", url, "--mesh", url, *FROM_REDIS, env=MESH_KEY) for _ in range(2))
    shelf.stock(node)
    node.restart()
    assert shelf.hits(node) == 4
    wait_until(lambda: node.status()["peers"] and peer.status()["peers"], "the nodes to meet")
    peer.purge(all=True)
    wait_until(lambda: node.status()["objects"] == 0, "the peer's purge")
    assert node.warnings() + peer.warnings() == []
    assert {entry["object"] for entry in server.client.acl_log()} <= {"client|setinfo"}


def test_what_is_missing_is_named(start_redis):
    server = start_redis()
    singly = [
        "+ping",
        "+info",
        "+scan",
        "+mget",
        "+getrange",
        "+exists",
        "+set",
        "+expire",
        "+unlink",
        "~edged:*",
    ]
    for missing in [*singly, "+ping +info +getrange"]:
        assert refusal(restricted(server, *missing.split())).endswith(f"no permissions for: {missing}")


@pytest.mark.parametrize("missing", ["&edged:mesh &edged:mesh:*", "+publish", "+subscribe"])
def test_what_the_mesh_is_missing_is_named(start_redis, origin, tmp_path, missing):
    url = restricted(start_redis(), *missing.split())
    ports = ["--listen", f"127.0.0.1:{free_port()}", "--admin", f"127.0.0.1:{free_port()}"]
    ended = run("serve", "--origin", origin.url, "--data-dir", tmp_path, "--mesh", url, *ports, env=MESH_KEY)
    assert ended.returncode and ended.stderr.strip().endswith(f"no permissions for: {missing}")


@pytest.mark.parametrize(
    "rule", ["-getrange", "-mget", "-exists", "resetkeys ~edged:probe (+unlink ~edged:*)"]
)
def test_an_error_reply_is_not_taken_for_damage(start, start_redis, origin, path, rule):
    server, shelf = start_redis(), Shelf(origin, path, count=4)
    node = start("--redis", restricted(server), *FROM_REDIS)
    shelf.stock(node)
    keys = server.client.info("keyspace")["db1"]["keys"]
    server.client.execute_command("ACL", "SETUSER", "edged", *rule.split(maxsplit=2))
    node.get(shelf.paths[0], {"Cache-Control": "only-if-cached"})
    server.client.execute_command("ACL SETUSER edged off")
    server.client.client_kill_filter(user="edged")
    wait_until(lambda: "disabled" in (node.status()["redis"]["error"] or ""), "an outage")
    server.client.execute_command("ACL SETUSER edged on")
    wait_until(lambda: "permissions" in (node.status()["redis"]["error"] or ""), "the cause to be reported")
    assert server.client.info("keyspace")["db1"]["keys"] == keys
    restricted(server)
    node.wait_until_stored()
    assert shelf.hits(node) == 4


def test_a_key_of_another_type_is_damage(start, start_redis, origin, path):
    server = start_redis()
    node = start("--redis", server.url, *FROM_REDIS)
    Shelf(origin, path, count=2).stock(node)
    record = next(key for key in server.stored() if key.endswith(b"}"))
    server.client.pipeline().delete(record).lpush(record, "a list").execute()
    node.restart()
    node.wait_until_stored()
    assert node.status()["objects"] == 1 and record not in server.stored()
