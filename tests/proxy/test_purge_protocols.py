"""The purges that applications send to the site's own port, spelled as each sender spells them."""

import json
import socket
import struct

import pytest

from tests.support import Client, Edged, Gate, reply, wait_until

SETTINGS = """
purge_from = ["127.0.0.1", "127.0.0.3", "192.0.2.0/24", "2001:db8::/32"]
trusted_proxies = ["127.0.0.3", "10.0.0.0/8"]
ignore_query = ["utm_*"]
sort_query = true
key_cookies = ["currency"]
"""
EVERYTHING = {"euro", "dollar", "below", "beside", "elsewhere"}


@pytest.fixture(scope="module", params=[1, pytest.param(3, marks=pytest.mark.slow)])
def node(request, tmp_path_factory, origin):
    node = Edged(tmp_path_factory.mktemp("purges"), origin.url, "--workers", request.param, settings=SETTINGS)
    yield node
    node.stop()
    assert "Traceback" not in node.log, node.log


@pytest.fixture
def site(node, origin, path):
    """Stores five responses. Calling it tells which are still hits, and stores them again."""
    name = path[1:]
    origin.on(path + "/", reply(headers={"Cache-Tags": f"node:{name} config:a.b", "xkey": f"x{name} y"}))
    origin.on(
        path + "/b", reply(headers={"X-Cache-Tags": f"f.{name},g", "X-Magento-Tags": f"store,p_{name}"})
    )
    origin.on(path + "-c", reply(headers={"X-Magento-Tags": f"store,p_{name}0"}))
    requests = {
        "euro": (path + "/?a=1&b=2", {"Cookie": "currency=eur"}, "GET", None, "one.test"),
        "dollar": (path + "/?a=1&b=2", {"Cookie": "currency=usd"}, "GET", None, "one.test"),
        "below": (path + "/b", None, "GET", None, "one.test"),
        "beside": (path + "-c", None, "GET", None, "one.test"),
        "elsewhere": (path + "/b", None, "GET", None, "two.test:8080"),
    }

    def hits():
        return {name for name, request in requests.items() if node.get(*request).hit}

    assert hits() == set()
    return hits


def send_from(address, node, method, target, headers=None):
    with Client(node.port) as client:
        client.socket.close()
        client.socket = socket.create_connection(("127.0.0.1", node.port), 10, (address, 0))
        return client.request(target, headers, method, None, "one.test")


FOS_BAN = {"X-Host": ".*", "X-Url": ".*", "X-Content-Type": ".*"}
REGEX = {"X-Purge-Method": "regex"}


@pytest.mark.parametrize(
    ("method", "target", "host", "headers", "purged"),
    [
        ("PURGE", "/{}/b", "one.test", {"X-Purge-Method": "default"}, {"below"}),
        ("PURGE", "/{}/?utm_x=1&b=2&a=1", "ONE.test:443", {}, {"euro", "dollar"}),
        ("PURGE", "http://two.test:8080/{}/b", "two.test:8080", {}, {"elsewhere"}),
        ("PURGE", "/{}/b", "two.test", {}, {"elsewhere"}),
        ("PURGE", "/{}/b", "two.test:8081", {}, set()),
        ("PURGE", "/{}/.*", "one.test", {}, {"euro", "dollar", "below"}),
        ("PURGE", "/{}/*", "one.test", {}, {"euro", "dollar", "below"}),
        ("PURGE", "/{}/.*", "one.test", REGEX, {"euro", "dollar", "below"}),
        ("PURGE", "/.*", "one.test", REGEX, EVERYTHING - {"elsewhere"}),
        ("BAN", "/tags", "127.0.0.1", {"Cache-Tags": "other node:{}"}, {"euro", "dollar"}),
        ("BAN", "/", "cache", {"X-Cache-Tags": "f.{0}|p_{0}0"}, {"below", "beside", "elsewhere"}),
        ("BAN", "/", "cache", FOS_BAN | {"X-Cache-Tags": r"(^|,)(z|f\.{})(,|$)"}, {"below", "elsewhere"}),
        ("BAN", "/{}/*", "one.test", {}, {"euro", "dollar", "below"}),
        ("BAN", "/.*", "two.test", {}, {"elsewhere"}),
        ("PURGE", "/", "cache", {"xkey": "x{}"}, {"euro", "dollar"}),
        ("PURGE", "/", "cache", {"Surrogate-Key": "z x{}"}, {"euro", "dollar"}),
        ("PURGEKEYS", "/", "cache", {"xkey-purge": "z x{}"}, {"euro", "dollar"}),
        ("PURGEKEYS", "/", "cache", {"xkey-softpurge": "x{}"}, {"euro", "dollar"}),
        ("PURGE", "/", "cache", {"X-Magento-Tags-Pattern": "((^|,)z(,|$))|((^|,)p_{}0(,|$))"}, {"beside"}),
        ("PURGE", "/", "one.test", {"X-Magento-Tags-Pattern": ".*"}, EVERYTHING - {"elsewhere"}),
        ("PURGE", "/", "cache", {"X-Magento-Tags-Pattern": ".*"}, {"below", "beside", "elsewhere"}),
    ],
)
def test_a_purge_covers_what_its_sender_means(
    node, origin, site, path, method, target, host, headers, purged
):
    headers = {name: value.format(path[1:]) for name, value in headers.items()}
    answer = node.get(target.format(path[1:]), headers, method, host=host)
    assert answer.status == 200 and json.loads(answer.body)["purged"] >= len(purged)
    assert site() == EVERYTHING - purged
    assert site() == EVERYTHING
    assert {request.method for request in origin.requests[path + "/b"]} == {"GET"}


@pytest.mark.parametrize(
    ("method", "target", "headers", "reason"),
    [
        ("PURGE", "/(a+)+$", REGEX, "prefix followed by .*"),
        ("PURGE", "/.*/feed/.*", REGEX, "regular expression"),
        ("PURGE", "/[a-z].*", REGEX, "regular expression"),
        ("PURGE", "/", {"X-Purge-Method": "banana"}, "X-Purge-Method"),
        ("PURGE", "/", {"X-Magento-Tags-Pattern": "store"}, "X-Magento-Tags-Pattern"),
        ("PURGE", "/", {"X-Magento-Tags-Pattern": ""}, "X-Magento-Tags-Pattern"),
        (
            "PURGE",
            "/",
            {"X-Magento-Tags-Pattern": "((^|,)store(,|$))|((^|,)p_.*(,|$))"},
            "regular expression",
        ),
        ("BAN", "/", {"Cache-Tags": "store node:.*"}, "regular expression"),
        ("BAN", "/", {"Cache-Tags": "|"}, "empty"),
        ("BAN", "/", FOS_BAN | {"X-Url": "^/news"}, "needs tags"),
        ("PURGEKEYS", "/", {}, "xkey-purge"),
    ],
)
def test_any_other_pattern_is_refused_with_the_reason(node, site, method, target, headers, reason):
    answer = node.get(target, headers, method, host="one.test")
    assert answer.status == 400 and reason in answer.body.decode()
    assert site() == EVERYTHING


@pytest.mark.parametrize(
    ("peer", "headers", "status"),
    [
        ("127.0.0.2", {}, 403),
        ("127.0.0.2", {"X-Forwarded-For": "127.0.0.1"}, 403),
        ("127.0.0.1", {"X-Forwarded-For": "203.0.113.1"}, 200),
        ("127.0.0.3", {}, 200),
        ("127.0.0.3", {"X-Forwarded-For": "203.0.113.1, 192.0.2.1, 10.0.0.1"}, 200),
        ("127.0.0.3", {"X-Forwarded-For": "192.0.2.1, 203.0.113.1"}, 403),
        ("127.0.0.3", {"X-Forwarded-For": "10.0.0.1"}, 403),
        ("127.0.0.3", {"X-Forwarded-For": "192.0.2.1, unknown"}, 403),
        ("127.0.0.3", {"Forwarded": 'for="[2001:db8::1]:4711"'}, 200),
        ("127.0.0.3", {"X-Forwarded-For": "192.0.2.1", "Forwarded": "for=203.0.113.1"}, 403),
        ("127.0.0.3", {"X-Real-IP": "203.0.113.1"}, 403),
    ],
)
def test_the_real_address_decides(node, site, path, peer, headers, status):
    assert send_from(peer, node, "PURGE", path + "/b", headers).status == status
    assert ("below" in site()) == (status == 403)


def test_a_refusal_is_counted_and_logged(node):
    before = node.metric("edged_purges_refused_total")
    assert b"127.0.0.2" in send_from("127.0.0.2", node, "BAN", "/.*").body
    assert node.metric("edged_purges_refused_total") == before + 1
    assert "is not in purge_from" in node.log


def test_without_purge_from_they_go_to_the_origin_and_tags_to_the_client(proxy, origin, path):
    origin.on(path, reply(headers={"xkey": "a"}))
    assert proxy.get(path, method="PURGE")["xkey"] == "a"
    assert origin.last(path).method == "PURGE"


def test_a_shops_tags_are_taken_both_ways_and_kept_from_clients(node, origin, path):
    tags = [f"cat_p_{number}" for number in range(12_000)]
    origin.on(path, reply(headers={"X-Magento-Tags": ",".join(tags), "ETag": '"1"'}), reply(status=304))
    origin.on(path + "/private", reply(headers={"X-Magento-Tags": ",".join(tags)}, cache="private"))
    assert [node.get(each)["x-magento-tags"] for each in (path, path, path + "/private")] == [None] * 3
    node.get("/", {"xkey-softpurge": tags[0]}, "PURGEKEYS")
    assert node.get(path).cache_status["fwd-status"] == "304"
    pattern = "|".join(f"((^|,)cat_p_{number}(,|$))" for number in range(16_500, 11_998, -1))
    assert len(pattern) > 100_000
    assert json.loads(node.get("/", {"X-Magento-Tags-Pattern": pattern}, "PURGE").body) == {"purged": 1}
    assert send_from("127.0.0.2", node, "PURGE", "/", {"X-Magento-Tags-Pattern": pattern}).status == 431


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize("together", [1, 5])
def test_a_sender_may_hang_up_at_once(node, origin, path, reset, together):
    targets = [f"{path}/{number}" for number in range(20)]
    for target in targets:
        origin.on(target, reply())
        node.get(target)
    for first in range(0, len(targets), together):
        heads = [
            f"PURGE {target} HTTP/1.1\r\nHost: site.test\r\n\r\n" for target in targets[first:][:together]
        ]
        with node.connect() as sender:
            if reset:
                sender.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            sender.send("".join(heads).encode())
    wait_until(lambda: not any(node.explain(target)["cached"] for target in targets), "every purge")


def test_a_fetch_under_way_does_not_bring_it_back(node, origin, path):
    origin.on(path, [gate := Gate(), reply("old", {"xkey": path})], reply("new"))
    with node.connect() as early:
        early.ask(path)
        wait_until(lambda: origin.count(path))
        node.get("/", {"xkey-purge": path}, "PURGEKEYS")
        gate.set()
        assert early.response().body == b"old"
    assert [node.get(path).body for _ in range(6)] == [b"new"] * 6


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_it_outlasts_a_crash_and_a_redis_that_missed_it(start, start_redis, origin, path, workers):
    redis = start_redis()
    node = start("--purge-from", "127.0.0.1", "--workers", workers, "--redis", redis.url)
    for name in "ab":
        origin.on(f"{path}/{name}", reply(headers={"Cache-Tags": name}))
        node.get(f"{path}/{name}")
    node.wait_until_stored()
    redis.client.save()
    redis.kill()
    assert node.get("/", {"Cache-Tags": "a"}, "BAN").status == 200
    node.kill()
    redis.start()
    node.start()
    assert [node.get(f"{path}/{name}").hit for name in "ab"] == [False, True]
