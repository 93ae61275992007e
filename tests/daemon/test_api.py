"""The admin port: who may use it, and what it reports."""

import base64
import json
import subprocess

import pytest

from tests.support import needs, reply, wait_until

JSON = {"Content-Type": "application/json"}


@pytest.mark.parametrize(
    ("headers", "host", "status"),
    [
        ({"Content-Type": "text/plain"}, "127.0.0.1", 415),
        (JSON | {"Origin": "http://page.test"}, "127.0.0.1", 403),
        (JSON | {"Origin": "null"}, "127.0.0.1", 403),
        (JSON | {"Origin": "http://127.0.0.1:1"}, "127.0.0.1", 403),
        (JSON | {"Sec-Fetch-Site": "cross-site"}, "127.0.0.1", 403),
        (JSON | {"Origin": "http://rebound.test"}, "rebound.test", 403),
    ],
)
def test_a_web_page_cannot_purge(proxy, origin, path, headers, host, status):
    origin.on(path, reply())
    proxy.get(path)
    assert proxy.admin("/api/purge", headers, "POST", b'{"all": true}', host).status == status
    assert proxy.get(path).hit


def test_a_rebound_name_cannot_read_either(proxy):
    assert proxy.admin("/api/status", host="rebound.test").status == 403
    assert proxy.admin("/api/status", host="localhost:1").status == 200


def test_a_token_guards_everything_but_the_health_checks(start):
    node = start(env={"EDGED_ADMIN_TOKEN": "s3cret"})
    basic = "Basic " + base64.b64encode(b"anyone:s3cret").decode()
    for target in ("/", "/metrics", "/api/status", "/api/explain?url=/"):
        offered = ({}, {"Authorization": "Bearer wr\xf6ng"}, {"Authorization": "Basic !"})
        assert {node.admin(target, headers).status for headers in offered} == {401}
    assert node.admin("/api/purge", JSON, "POST", b'{"all": true}').status == 401
    assert (
        node.admin("/metrics", host="node.test").status
        == node.admin("/metrics", {"Authorization": basic}).status
        == 200
    )
    assert node.admin("/healthz", {}).status == node.admin("/readyz", {}).status == 200
    assert "s3cret" not in node.log


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"{", "not a purge"),
        (b"\xff", "not a purge"),
        (b'{"url": "\xff"}', "UTF-8"),
        (b"{}", "exactly one"),
        (b'{"all": false}', "exactly one"),
        (b'{"url": "/a", "tag": "t"}', "exactly one"),
        (b'{"prefix": ""}', "neither"),
        (b'{"tag": " "}', "empty"),
        (b'{"all": "yes"}', "bool"),
        (b'{"urls": ["/a"]}', "urls"),
    ],
)
def test_a_bad_purge_names_its_fault(proxy, body, cause):
    response = proxy.admin("/api/purge", JSON, "POST", body)
    assert response.status == 400
    assert cause in json.loads(response.body)["error"]


def test_explain_follows_a_url_through_its_life(proxy, origin, path):
    origin.on(path, reply("12345", {"Vary": "Cookie", "Cache-Tag": "news"}))
    assert proxy.explain(path)["reason"] == "not-seen"
    for _ in range(3):
        proxy.get(path, {"Cookie": "secret"})
    told = proxy.explain(f"http://site.test{path}")
    (stored,) = told["objects"]
    assert (told["cached"], stored["size"], stored["hits"], stored["tags"]) == (True, 5, 2, ["news"])
    assert stored["vary"] == {"cookie": "(hidden)"}
    assert not proxy.explain(f"http://other.test{path}")["cached"]
    proxy.purge(url=path)
    assert proxy.explain(path)["reason"] == "purged"
    assert proxy.admin("/api/explain?url=nonsense").status == proxy.admin("/api/explain").status == 400


def test_metrics_count_what_happened(start, origin, path):
    node = start("--policy", "lru", "--capacity", "2500")
    origin.on(path, reply(bytes(1000)))
    origin.on(path + "/private", reply(bytes(2000), cache="private", status=404))
    series = len(node.samples())
    for target in ("?1", "?1", "?1", "?2", "?3", "?1", "?3", "/private"):
        node.get(path + target)
    expected = {
        ("edged_requests_total", "outcome", "hit"): 3,
        ("edged_requests_total", "outcome", "miss"): 4,
        ("edged_requests_total", "outcome", "pass"): 1,
        ("edged_response_bytes_total", "outcome", "hit"): 3000,
        ("edged_responses_total", "status", "4xx"): 1,
        ("edged_hits_total", "source", "fetched"): 3,
        ("edged_request_duration_seconds_count", "outcome", "hit"): 3,
        ("edged_admissions_total", "reason", "fetched"): 4,
        ("edged_evictions_total", "reason", "capacity"): 2,
        ("edged_not_stored_total", "reason", "private"): 1,
    }
    assert {key: node.metric(key[0], **{key[1]: key[2]}) for key in expected} == expected
    plain = {
        "hit_ratio": 3 / 8,
        "byte_hit_ratio": 3 / 9,
        "origin_requests_total": 5,
        "origin_bytes_total": 6000,
    }
    plain |= {
        "shadow_lru_hit_ratio": 3 / 8,
        "shadow_lru_byte_hit_ratio": 3 / 9,
        "occupancy_bytes": 2000,
        "redis_up": 1,
    }
    assert {name: node.metric(f"edged_{name}") for name in plain} == plain
    assert len(node.samples()) == series
    assert all(sample.name.startswith("edged_") for sample in node.samples())


def test_the_shadow_shows_what_lru_would_lose_to_a_scan(start, origin, path):
    node = start("--policy", "s3fifo", "--capacity", "20000")
    origin.on(path, reply(bytes(1000)))
    with node.connect() as client:
        for round_number in range(6):
            for name in [*range(5)] * 3 + [f"{round_number}-{n}" for n in range(30)]:
                client.request(f"{path}?{name}")
    status = node.status()
    assert (status["hit_ratio"], status["shadow_lru_hit_ratio"]) == (85 / 270, 60 / 270)


@needs("promtool")
def test_prometheus_accepts_the_metrics(proxy):
    check = subprocess.run(
        ["promtool", "check", "metrics"], input=proxy.admin("/metrics").body, capture_output=True
    )
    assert check.returncode == 0, check.stderr


HOSTILE = {"User-Agent": 'a" "b\\\t\xe9', "X-Forwarded-For": "192.0.2.1, 192.0.2.2"}


def logged(node, file, path, count):
    node.get(path + '?"', HOSTILE), node.get(path + '?"', HOSTILE)
    wait_until(lambda: file.read_text().count("\n") == count)
    return file.read_text().splitlines()


def test_the_combined_log_escapes_what_clients_send_and_reopens_on_reload(start, origin, path, tmp_path):
    file = tmp_path / "access.log"
    origin.on(path, reply())
    node = start("--access-log", file)
    miss, hit = logged(node, file, path, 2)
    assert miss.startswith("127.0.0.1 - - [") and miss.endswith(" miss")
    assert hit.endswith(
        f'"GET http://site.test{path}?\\x22 HTTP/1.1" 200 4 "-" "a\\x22 \\x22b\\x5C\\x09\\xE9" hit'
    )
    file.rename(tmp_path / "rotated")
    node.reload("")
    assert len(logged(node, file, path, 2)) == 2


def test_the_json_log_names_the_client_behind_a_trusted_proxy(start, origin, path, tmp_path):
    file = tmp_path / "access.log"
    origin.on(path, reply())
    node = start("--access-log", file, settings='access_log_format = "json"\ntrusted_proxies = ["127.0.0.1"]')
    hit = json.loads(logged(node, file, path, 2)[1])
    assert (hit["client"], hit["url"], hit["outcome"], hit["bytes"]) == (
        "192.0.2.2",
        f'http://site.test{path}?"',
        "hit",
        4,
    )
    assert hit["lifetime"] > 0 and "content_type" in hit
