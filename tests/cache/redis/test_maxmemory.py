"""A Redis whose `maxmemory` is below the capacity."""

import pytest

from tests.support import reply, wait_until

MIB = 1 << 20
SIZE = 50_000


def fetch(node, path, numbers):
    with node.connect() as client:
        return sum(client.request(f"{path}?{number}").hit for number in numbers)


def says_full(node):
    said = node.status()["redis"]["full"], bool(node.metric("edged_redis_full")), node.admin("/readyz").body
    return {(True, True, b"degraded: Redis is full\n"): True, (False, False, b"ok\n"): False}.get(said)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lru", "s3fifo", "hazard", "markov", "hybrid"])
def test_the_cache_works_within_what_redis_can_hold(start, start_redis, origin, path, policy):
    redis = start_redis("--maxmemory", "12mb")
    origin.on(path, reply(bytes(SIZE)))
    node = start("--redis", redis.url, "--hot-tier", "0", "--capacity", "100MiB", "--policy", policy)
    fetch(node, path, range(400))
    wait_until(lambda: says_full(node), "edged to say that Redis is full")
    assert node.log.count("reached its maxmemory") == 1
    wait_until(lambda: fetch(node, path, range(1000, 1040)) >= 36, "new objects to be stored")
    status = node.status()
    assert 5 * MIB < status["occupancy_bytes"] <= status["redis"]["usable_bytes"] < 12 * MIB
    assert status["capacity_bytes"] == 100 * MIB

    redis.client.config_set("maxmemory", "6mb")
    fetch(node, path, range(2000, 2010))
    wait_until(lambda: redis.client.info("memory")["used_memory"] < 6 * MIB, "the cache to shrink")
    assert node.status()["occupancy_bytes"] > 2 * MIB

    redis.client.config_set("maxmemory", "200mb")
    wait_until(lambda: says_full(node) is False, "edged to see the room")
    wait_until(lambda: fetch(node, path, range(400)) == 400, "the cache to grow")
    assert node.metric("edged_usable_capacity_bytes") == 100 * MIB
    assert node.metric("edged_redis_outages_total") == 0


def test_the_policy_chooses_what_goes(start, start_redis, origin, path):
    redis = start_redis()
    origin.on(path, reply(bytes(SIZE)))
    node = start("--redis", redis.url, "--hot-tier", "0", "--policy", "lru")
    fetch(node, path, range(300))
    node.wait_until_stored()
    assert fetch(node, path, range(50)) == 50
    redis.client.config_set("maxmemory", "10mb")
    fetch(node, path, [1000])
    wait_until(lambda: redis.client.info("memory")["used_memory"] < 10 * MIB, "the cache to shrink")
    assert fetch(node, path, range(50)) == 50


def test_a_redis_that_evicts_is_reported(start, start_redis, origin, path):
    redis = start_redis("--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru")
    origin.on(path, reply(bytes(SIZE)))
    node = start("--redis", redis.url, "--hot-tier", "0", "--policy", "lru")
    fetch(node, path, range(300))
    wait_until(lambda: says_full(node), "edged to say that Redis is full")
