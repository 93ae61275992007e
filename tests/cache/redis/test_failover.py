"""Redis Cluster and Sentinel, through each kind of failover."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.cache.redis.deployments import Certificates, Cluster, Sentinel
from tests.cache.redis.shelf import FROM_REDIS, Shelf
from tests.cache.redis.test_connecting import refusal
from tests.cache.redis.test_permissions import manuals_rules
from tests.support import needs, wait_until

pytestmark = pytest.mark.slow

both = pytest.mark.parametrize("kind", [Cluster, Sentinel])


@pytest.fixture
def deploy(tmp_path):
    deployments = []

    def deploy(kind, tls=None):
        deployments.append(deployment := kind(tmp_path / "redis", tls))
        deployment.start()
        return deployment

    yield deploy
    for deployment in deployments:
        deployment.close()


@pytest.fixture
def shelf(origin, path):
    return Shelf(origin, path)


def purge_behind_the_replicas_back(node, redis, shelf):
    """Returns the paths purged, those kept, and the keys that should be gone."""
    purged, kept, before = shelf.paths[:12], shelf.paths[12:], redis.key_names()
    redis.cut_replication()
    shelf.change(purged)
    for number, path in enumerate(purged):
        if number % 2:
            assert node.purge(url=path) == 1
        else:
            assert node.get(path, method="POST", body=b"").status == 200
    node.wait_until_stored()
    gone = before - redis.key_names()
    assert gone & set(redis.replica.client.scan_iter("edged:*"))
    return purged, kept, gone


def await_outage(node):
    wait_until(lambda: node.metric("edged_redis_outages_total"), "edged to notice")


@both
def test_a_running_node_follows_a_failover_to_a_lagging_replica(deploy, kind, start, shelf):
    redis = deploy(kind)
    node = start("--redis", redis.url, *FROM_REDIS)
    shelf.stock(node)
    assert all(server.client.dbsize() for server in [redis.primary, *redis.others])
    purged, kept, gone = purge_behind_the_replicas_back(node, redis, shelf)

    redis.primary.kill()
    await_outage(node)
    shelf.hits(node, kept)
    redis.await_promotion()
    node.wait_until_stored()

    assert not gone & redis.key_names()
    assert shelf.hits(node, kept) == len(kept)
    assert shelf.hits(node, purged) == 0
    shelf.stock(node)
    told = node.log + json.dumps(node.status()) + node.admin("/metrics").body.decode()
    assert "s3cret" not in told and "w0rd" not in told


@both
def test_a_node_restarts_warm_on_a_lagging_replica_without_what_was_purged(deploy, kind, start, shelf):
    redis = deploy(kind)
    url = redis.url.replace(redis.primary.address, redis.replica.address)
    node = start("--redis", url, *FROM_REDIS)
    shelf.stock(node)
    purged, kept, gone = purge_behind_the_replicas_back(node, redis, shelf)

    node.kill()
    redis.primary.kill()
    redis.await_promotion()
    node.start()
    node.wait_until_stored()

    assert not gone & redis.key_names()
    assert shelf.hits(node, kept) == len(kept)
    assert shelf.hits(node, purged) == 0


@both
def test_a_frozen_primary_is_left_behind(deploy, kind, start, shelf):
    redis = deploy(kind)
    node = start("--redis", redis.url, *FROM_REDIS, settings="redis_timeout = 1")
    shelf.stock(node)
    redis.replicated()

    redis.primary.freeze()
    shelf.hits(node)
    redis.await_promotion()
    node.wait_until_stored()
    assert shelf.hits(node) > 0
    shelf.stock(node)


def hand_over(node, redis, shelf):
    shelf.stock(node)
    redis.replicated()
    redis.hand_over()
    redis.await_promotion()
    await_outage(node)
    node.wait_until_stored()
    assert shelf.hits(node) == len(shelf.paths)
    assert node.purge(all=True) == len(shelf.paths)
    wait_until(lambda: not redis.key_names(), "the new primary to carry out the purge")


@both
def test_an_orderly_failover_loses_nothing(deploy, kind, start, shelf):
    redis = deploy(kind)
    hand_over(start("--redis", redis.url, *FROM_REDIS), redis, shelf)


@both
@needs("redis-server")
def test_a_failover_over_tls(deploy, kind, start, shelf, tmp_path):
    redis = deploy(kind, Certificates.make(tmp_path))
    hand_over(start("--redis", redis.url, *FROM_REDIS), redis, shelf)


def test_more_downloads_than_connections_are_no_outage(deploy, start, origin, path):
    redis, shelf = deploy(Cluster), Shelf(origin, path, count=1)
    node = start("--redis", redis.url, *FROM_REDIS)
    shelf.stock(node)
    for server in [redis.primary, *redis.others]:
        server.client.client_pause(1000)
    with ThreadPoolExecutor(150) as clients:
        assert sum(clients.map(shelf.hits, [node] * 150)) == 150
    assert node.metric("edged_redis_outages_total") == 0


def test_the_primary_stays_in_use_without_sentinels(deploy, start, shelf):
    redis = deploy(Sentinel)
    node = start("--redis", redis.url, *FROM_REDIS)
    redis.sentinel.kill()
    checks = redis.primary.client.info("commandstats")["cmdstat_ping"]["calls"]
    shelf.stock(node)
    wait_until(lambda: redis.primary.client.info("commandstats")["cmdstat_ping"]["calls"] > checks + 15)
    assert node.metric("edged_redis_outages_total") == 0


@both
@pytest.mark.slow
@needs("redis-server")
def test_certificates_may_name_the_host_in_the_url(deploy, kind, start, shelf, tmp_path):
    redis = deploy(kind, Certificates.make(tmp_path, "localhost"))
    assert "certificate verify failed" in refusal(redis.url)
    hand_over(start("--redis", redis.url.replace("127.0.0.1", "localhost"), *FROM_REDIS), redis, shelf)


@pytest.mark.slow
def test_a_resharding_is_no_outage(deploy, start, origin, path):
    redis, shelf = deploy(Cluster), Shelf(origin, path, count=12)
    for server in [redis.primary, *redis.others, redis.replica]:
        server.run(*manuals_rules("edged"))
    node = start("--redis", f"redis://edged:PASSWORD@{redis.primary.address}", *FROM_REDIS)
    shelf.stock(node)
    new = redis.add_primary()
    new.run(*manuals_rules("edged"))

    def all_hit():
        assert shelf.hits(node) == len(shelf.paths)

    def checked_twice():
        calls = lambda: redis.primary.client.info("commandstats")["cmdstat_ping"]["calls"]  # noqa: E731
        before = calls()
        wait_until(lambda: calls() > before + 25)

    slots = {redis.primary.run("CLUSTER KEYSLOT", key) for key in redis.primary.client.scan_iter("edged:*")}
    assert slots
    for source, target in ((redis.primary, new), (new, redis.primary)):
        for slot in slots:
            redis.move_slot(slot, source, target, all_hit)
        checked_twice()
        all_hit()
    new.kill()
    checked_twice()
    all_hit()
    assert node.metric("edged_redis_outages_total") == 0
