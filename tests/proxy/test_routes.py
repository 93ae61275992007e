"""Routes, their settings, and the origins behind them."""

import socket
import ssl

import pytest
import trustme

from tests.support import CutOff, Edged, Origin, free_port, reply, wait_until


@pytest.fixture(scope="module")
def second():
    origin = Origin()
    origin.fallback = reply("second")
    yield origin
    origin.close()


@pytest.fixture(scope="module")
def routed(tmp_path_factory, origin, second):
    settings = f"""
        routes = [
            {{ host = "*.two.test", origin = "{second.url}" }},
            {{ host = "a.two.test", prefix = "/first/" }},
            {{ prefix = "/api/", bypass = true }},
            {{ prefix = "/api/public/" }},
            {{ prefix = "/ttl/", default_ttl = "5m" }},
            {{ prefix = "/query/", sort_query = true, drop_query = ["utm_*"] }},
            {{ prefix = "/strip/", set_cookie = "strip" }},
            {{ prefix = "/store/", set_cookie = "store" }},
            {{ prefix = "/deaf/", client_cache_control = false }},
        ]
    """
    node = Edged(tmp_path_factory.mktemp("routed"), origin.url, settings=settings)
    yield node
    node.stop()


@pytest.mark.parametrize(
    ("host", "target", "body"),
    [
        ("b.two.test:81", "/first/x", b"second"),
        ("a.two.test", "/other", b"second"),
        ("A.two.test", "/first/x", b"not scripted"),
        ("two.test", "/other", b"not scripted"),
    ],
)
def test_the_most_specific_host_and_prefix_choose_the_origin(routed, host, target, body):
    assert routed.get(target, host=host).body == body


@pytest.mark.parametrize(
    ("target", "cached"),
    [
        ("/api/a", False),
        ("/%61pi/b", False),
        ("/api/public/../c", False),
        ("/api/..%2fttl/e", False),
        ("/api/public/d", True),
    ],
)
def test_a_bypass_holds_however_the_path_is_spelled(routed, origin, target, cached):
    origin.on(target, reply())
    before = routed.metric("edged_not_stored_total", reason="bypass")
    routed.get(target)
    assert routed.get(target).hit == cached
    assert routed.metric("edged_not_stored_total", reason="bypass") - before == (0 if cached else 2)
    assert routed.explain(target)["reason"] == (None if cached else "bypass")


@pytest.mark.parametrize(
    ("answer", "cached"),
    [({"cache": None}, True), ({"cache": "max-age=0"}, False), ({"cache": None, "status": 500}, False)],
)
def test_a_default_lifetime_applies_only_where_the_origin_gave_none(routed, origin, path, answer, cached):
    origin.on(f"/ttl{path}", reply(**answer))
    routed.get(f"/ttl{path}")
    assert routed.get(f"/ttl{path}").hit == cached


def test_a_rewritten_query_is_the_key_and_what_the_origin_and_a_purge_get(routed, origin):
    origin.on("/query/", reply())
    routed.get("/query/?b=2&utm_source=x&a=9&a=1")
    assert origin.last("/query/").target == "/query/?a=9&a=1&b=2"
    assert routed.get("/query/?a=9&b=2&a=1&utm_medium=y").hit
    assert routed.purge(url="/query/?b=2&a=9&a=1") == 1


@pytest.mark.parametrize(
    ("value", "status"), [("a b", 400), ("a\x00", 400), ("a\nb", 400), ("a" * 40_000, 414)], ids=range(4)
)
def test_a_parameter_is_checked_before_it_is_dropped(routed, origin, path, value, status):
    origin.on(f"/query{path}", reply())
    routed.get(f"/query{path}")
    assert routed.get(f"/query{path}?utm_x={value}").status == status


@pytest.mark.parametrize(("target", "replayed"), [("/strip/", None), ("/store/", "id=1")])
def test_cookies_can_be_stripped_or_stored(routed, origin, target, replayed):
    origin.on(target, reply(headers={"Set-Cookie": "id=1"}))
    assert routed.get(target)["set-cookie"] == "id=1"
    hit = routed.get(target)
    assert (hit.hit, hit["set-cookie"]) == (True, replayed)


def test_a_route_can_ignore_reloads(routed, origin):
    origin.on("/deaf/", reply())
    routed.get("/deaf/")
    assert routed.get("/deaf/", {"Cache-Control": "no-cache"}).hit


def test_a_request_that_no_route_takes_gets_421(start, origin):
    node = start(origin=None, settings=f'[[routes]]\nhost = "only.test"\norigin = "{origin.url}"')
    assert (node.get("/").status, node.get("/", host="only.test").status) == (421, 404)


def test_an_https_origin_must_prove_its_name(start, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("localhost").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    secure = Origin(tls=context)
    secure.fallback = reply("secure")
    settings = f"""
        [[routes]]
        prefix = "/trusted"
        origin_ca = "../ca.pem"
        [[routes]]
        prefix = "/misnamed"
        origin_ca = "../ca.pem"
        origin = "https://127.0.0.1:{secure.port}"
    """
    node = start(origin=secure.url, settings=settings)
    assert node.get("/trusted").body == b"secure"
    assert [node.get(target).cache_status["detail"] for target in ("/misnamed", "/")] == ["origin-tls"] * 2
    secure.close()


def test_servers_take_turns_and_a_dead_one_costs_no_request(start):
    one, two = Origin(free_port()), Origin(free_port())
    node = start("--origin", two.url, origin=one.url, settings="health_interval = 0.05")
    for _ in range(4):
        node.get("/turn")
    assert (one.count("/turn"), two.count("/turn")) == (2, 2)
    two.close()
    assert {node.get("/down", method="POST", body=b"x").status for _ in range(4)} == {404}
    assert node.status()["origins"] == {one.url: True, two.url: False}
    two = Origin(two.port)
    wait_until(lambda: node.metric("edged_origin_up") == 2)
    one.close(), two.close()
    assert node.get("/gone").cache_status["detail"] == "origin-connect"


@pytest.mark.parametrize("workers", [1, 2])
def test_an_origin_that_dies_in_a_body_is_logged_and_then_reported_down(start, workers):
    site = Origin(free_port())
    node = start("--workers", workers, origin=site.url, settings="health_interval = 0.05")
    site.on("/cut", [reply(b"0123456789")[:-5], Origin.CLOSE])
    with pytest.raises(CutOff):
        node.get("/cut")
    assert "reset: the body ended early" in node.log
    assert node.metric("edged_origin_errors_total", cause="reset") == 1
    site.close()
    assert node.get("/gone").status == 502
    assert (node.metric("edged_origin_up"), node.status()["origins"]) == (0, {site.url: False})
    site = Origin(site.port)
    wait_until(lambda: node.metric("edged_origin_up") == 1)
    site.close()


def test_a_server_that_fails_its_health_check_gets_no_requests(start):
    sick, well = Origin(), Origin()
    sick.on("/health", reply(status=503))
    well.on("/health", reply())
    node = start(
        "--origin", well.url, origin=sick.url, settings='health_path = "/health"\nhealth_interval = 0.05'
    )
    wait_until(lambda: not node.status()["origins"][sick.url])
    for _ in range(4):
        node.get("/page")
    assert (sick.count("/page"), well.count("/page")) == (0, 4)
    sick.on("/health", reply())
    wait_until(lambda: node.status()["origins"][sick.url])
    sick.close(), well.close()


@pytest.mark.slow
def test_a_server_that_hangs_is_rested(start, origin, path):
    origin.on(path, reply(cache="no-store"))
    with socket.create_server(("127.0.0.1", 0)) as hanging:
        silent = f"http://127.0.0.1:{hanging.getsockname()[1]}"
        node = start("--origin", silent, settings="origin_timeout = 2\nhealth_interval = 0.01")
        assert sorted(node.get(path).status for _ in range(8)) == [200] * 7 + [504]
