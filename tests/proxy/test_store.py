"""Content in Redis: capacity, restarts and outages."""

import random
import signal

import pytest

from tests.support import Origin, ranged, reply, wait_until
from tests.support.servers import alive

LARGE = random.Random(1).randbytes(3_000_000)


@pytest.fixture
def redis(start_redis):
    return start_redis()


def test_hits_come_from_redis_and_nothing_outlives_a_purge(start, redis, origin, path):
    node = start("--redis", redis.url, "--hot-tier", "0")
    origin.on(path, reply("small", {"Vary": "X-Kind", "Surrogate-Key": "tag"}))
    origin.on(path + "/large", reply(LARGE))
    node.get(path), node.get(path + "/large")
    node.wait_until_stored()
    answers = [
        node.get(path),
        node.get(path + "/large"),
        node.get(path + "/large", {"Range": "bytes=262000-524400"}),
    ]
    assert [(a.hit, a.body) for a in answers] == [
        (True, b"small"),
        (True, LARGE),
        (True, LARGE[262000:524401]),
    ]
    node.purge(tag="tag", soft=True)
    node.wait_until_stored()
    assert len(redis.stored()) == 15
    assert all(key.startswith(b"edged:1:") and redis.client.ttl(key) > 600 for key in redis.stored())
    assert node.purge(all=True) == 2
    wait_until(lambda: not redis.stored(), "the keys to go")
    assert node.metric("edged_occupancy_bytes") == node.metric("edged_objects") == 0


@pytest.mark.parametrize("policy", ["lru", "s3fifo", "hazard"])
def test_occupancy_never_passes_the_capacity_and_redis_follows(start, redis, origin, path, policy):
    node, chance = start("--redis", redis.url, "--capacity", "1MB", "--policy", policy), random.Random(2)
    sizes = [chance.choice([0, 500, 20_000, 300_000, 1_200_000]) for _ in range(40)]
    origin.on(path, lambda request: reply(LARGE[: sizes[int(request.target.partition("?")[2])]]))
    for step in range(200):
        number = chance.randrange(len(sizes))
        assert node.get(f"{path}?{number}").body == LARGE[: sizes[number]]
        assert step % 5 or node.status()["occupancy_bytes"] <= 1_000_000
    node.wait_until_stored()
    status = node.status()
    assert status["objects"] == sum(key.endswith(b"}") for key in redis.stored()) > 0
    assert (
        sum(map(redis.client.strlen, redis.stored())) <= status["occupancy_bytes"] + 500 * status["objects"]
    )


def test_a_download_outlives_the_eviction_of_its_object(start, redis, origin, path):
    node, body = start("--redis", redis.url, "--hot-tier", "0"), LARGE * 10
    origin.on(path, reply(body))
    node.get(path)
    node.wait_until_stored()
    with node.connect() as client:
        client.ask(path)
        assert client.head().hit
        node.purge(url=path)
        assert b"".join(iter(client.piece, b"")) == body
    wait_until(lambda: not redis.stored(), "the chunks to go")


@pytest.mark.parametrize(("damage", "serve"), [("delete", reply), ("corrupt", ranged), ("corrupt", reply)])
def test_damage_in_redis_costs_only_a_fetch(start, redis, origin, path, damage, serve):
    node = start("--redis", redis.url, "--hot-tier", "0")
    origin.on(path, reply("small"))
    origin.on(path + "/large", serve(LARGE, {"ETag": '"1"'}))
    node.get(path), node.get(path + "/large")
    node.wait_until_stored()
    for key in redis.stored():
        if key.endswith(b":7") or b"small" in redis.client.get(key)[-5:]:
            redis.client.delete(key) if damage == "delete" else redis.client.setrange(key, 100, "XX")
    assert (node.get(path).body, node.get(path + "/large").body == LARGE) == (b"small", True)
    assert node.metric("edged_evictions_total", reason="lost") == 2


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=["term", "kill"])
@pytest.mark.slow
def test_a_restart_is_warm_and_leaves_no_orphan(start, origin, path, ending):
    node = start("--workers", "2")
    names = ["", "/large", "/soft", "/gone"]
    for name in names:
        origin.on(path + name, reply(LARGE if name == "/large" else "body", {"Age": "100", "Cache-Tag": "t"}))
        node.get(path + name)
    node.purge(url=path + "/soft", soft=True), node.purge(url=path + "/gone")
    node.wait_until_stored()
    processes = node.status()["processes"]
    node.process.send_signal(ending)
    assert node.process.wait(60) == (0 if ending == signal.SIGTERM else -9)
    wait_until(
        lambda: not any(map(alive, [processes["redis"], *processes["workers"]])), "the children to end"
    )
    node.start()
    answers = [node.get(path + name) for name in names]
    assert [answer.hit for answer in answers] == [True, True, False, False]
    assert (int(answers[0]["age"]) >= 100, answers[1].body == LARGE) == (True, True)
    assert node.purge(tag="t") == 4


def test_another_origin_never_gets_the_last_ones_content(start, origin, path):
    origin.on(path, reply("first site"))
    node, other = start(), Origin()
    node.get(path)
    node.command[node.command.index(origin.url)] = other.url
    node.restart()
    assert node.get(path).body == b"not scripted"
    other.close()


@pytest.mark.slow
def test_nodes_share_a_redis_without_sharing_keys(start, redis, origin, path):
    origin.on(path, reply())
    one, two = (start("--redis", redis.url, "--node", name, "--hot-tier", "0") for name in ("a", "a.b"))
    one.get(path), two.get(path)
    one.purge(all=True)
    one.restart()
    assert (one.get(path).hit, two.get(path).hit) == (False, True)


@pytest.mark.parametrize("fault", ["freeze", "kill"])
def test_without_redis_the_hot_tier_and_origin_serve_and_then_it_recovers(start, redis, origin, path, fault):
    node = start("--redis", redis.url, "--hot-tier", "1MiB", settings="redis_timeout = 1")
    for name, body in (("/hot", b"hot"), ("/cold", LARGE), ("/purged", b"old"), ("/new", b"new")):
        origin.on(path + name, reply(body))
    node.get(path + "/hot"), node.get(path + "/cold"), node.get(path + "/purged")
    node.wait_until_stored()
    redis.client.save()
    getattr(redis, fault)()
    assert node.get(path + "/cold").body == LARGE
    wait_until(lambda: node.metric("edged_redis_up") == 0)
    assert b"Redis is down" in node.admin("/readyz").body and "Redis is down" in node.log
    assert node.get(path + "/hot").hit
    assert [node.get(path + "/new").hit for _ in range(2)] == [False, True]
    assert node.purge(url=path + "/purged") == 1
    redis.thaw() if fault == "freeze" else redis.start()
    node.wait_until_stored()
    node.restart()
    assert [node.get(path + name).hit for name in ("/hot", "/new", "/purged")] == [True, True, False]


def test_a_purge_during_an_outage_holds_even_if_edged_dies_before_redis_is_back(start, redis, origin, path):
    node = start("--redis", redis.url)
    for name in ("/tagged", "/posted", "/dir/a", "/kept"):
        origin.on(path + name, reply(headers={"Surrogate-Key": name}))
        node.get(path + name)
    node.wait_until_stored()
    redis.client.save()
    redis.kill()
    node.purge(tag="/tagged"), node.purge(prefix=path + "/dir/")
    node.get(path + "/posted", method="POST", body=b"")
    node.kill()
    redis.start()
    node.start()
    assert [node.get(path + name).hit for name in ("/tagged", "/posted", "/dir/a", "/kept")] == [
        False
    ] * 3 + [True]
