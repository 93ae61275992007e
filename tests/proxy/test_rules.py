"""Request rules: what passes, what the origin sees, what joins the key, and for how long it is kept."""

import json
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

import pytest

from tests.support import Edged, Gate, reply, wait_until

SETTINGS = """
    trusted_proxies = ["127.0.0.1"]
    response_headers = { Strict-Transport-Security = "max-age=60" }

    [[routes]]
    prefix = "/bypass/"
    bypass_cookies = ["session_*"]
    bypass_headers = ["X-Preview"]
    bypass_query = ["preview"]
    keep_cookies = []

    [[routes]]
    prefix = "/drop/"
    drop_cookies = ["_ga*"]

    [[routes]]
    prefix = "/key/"
    key_cookies = ["lang"]
    keep_cookies = []
    key_headers = ["X-Tenant"]
    default_ttl = "1m"

    [[routes]]
    prefix = "/ignore/"
    ignore_query = ["utm_*"]

    [[routes]]
    prefix = "/ttl/"
    ttl = "5m"

    [[routes]]
    path = ["*.m3u8"]
    ttl = { 200 = "7s", 5xx = "3s" }

    [[routes]]
    prefix = "/stale/"
    stale_while_revalidate = "1m"

    [[routes]]
    prefix = "/stale-if-error/"
    stale_if_error = "1m"

    [[routes]]
    prefix = "/headers/"
    send_via = false
    request_headers = { Authorization = "Bearer ours", User-Agent = "", Host = "inner.test" }
    response_headers = { Cache-Control = "max-age=5", Server = "", Via = "" }

    [[routes]]
    prefix = "/forward/"
    forward_headers = ["X-Forwarded-User"]
"""


@pytest.fixture(scope="module", params=[1, pytest.param(3, marks=pytest.mark.slow)])
def edge(request, tmp_path_factory, origin):
    node = Edged(tmp_path_factory.mktemp("rules"), origin.url, "--workers", request.param, settings=SETTINGS)
    yield node
    node.stop()
    assert "Traceback" not in node.log, node.log


def echo(name, **options):
    return lambda request: reply(request[name] or "none", **options)


def explain(edge, target, *headers):
    query = urlencode([("url", f"http://site.test{target}"), *(("header", line) for line in headers)])
    return json.loads(edge.admin(f"/api/explain?{query}").body)


@pytest.mark.parametrize(
    ("query", "headers", "detail"),
    [
        ("", {"Cookie": "a=1; session_7=x"}, "bypass-cookies"),
        ("", [("Cookie", "a=1"), ("Cookie", "session_7 =x")], "bypass-cookies"),
        ("", {"x-preview": ""}, "bypass-headers"),
        ("", {"X_Preview": "1"}, "bypass-headers"),
        ("?a=1&%70review", {}, "bypass-query"),
    ],
)
def test_a_bypassed_request_is_neither_served_nor_stored(edge, origin, path, query, headers, detail):
    target = f"/bypass{path}"
    origin.on(target, reply("own"), reply("shared"), reply("own again"))
    assert edge.get(target + query, headers).cache_status["detail"] == detail
    assert [edge.get(target).body for _ in range(4)] == [b"shared"] * 4
    assert edge.get(target + query, headers).body == b"own again"
    assert edge.get(target, {"Cookie": "xsession_7=1; a=session_7"}).hit


def test_only_a_passed_request_keeps_all_its_cookies(edge, origin, path):
    origin.on(target := f"/bypass{path}", echo("cookie", cache="no-store"))
    assert edge.get(target, {"Cookie": "a=1"}).body == b"none"
    assert edge.get(target, {"Cookie": "a=1; session_1=2"}).body == b"a=1; session_1=2"
    assert edge.get(target, {"Cookie": "a=1"}, "POST", b"").body == b"a=1"


def test_dropped_cookies_do_not_select_a_variant(edge, origin, path):
    origin.on(target := f"/drop{path}", echo("cookie", headers={"Vary": "Cookie"}))
    assert {edge.get(target, {"Cookie": f"_ga={n}; _ga_X={n}"}).body for n in range(20)} == {b"none"}
    assert {edge.get(target, {"Cookie": f"_ga={n}; theme=dark"}).body for n in range(20)} == {b"theme=dark"}
    assert origin.count(target) == 2


def test_keyed_values_each_get_their_own_copy_and_one_purge_covers_all(edge, origin, path):
    origin.on(
        target := f"/key{path}", lambda asked: reply(f"{asked['cookie']} {asked['x-tenant']}", cache=None)
    )
    # More than a URL may have variants.
    visitors = [{"Cookie": f"_ga=1; lang={n % 2}", "X-Tenant": n // 2} for n in range(70)]
    for _ in range(2):
        bodies = [edge.get(target, visitor).body.decode() for visitor in visitors]
        assert bodies == [f"lang={n % 2} {n // 2}" for n in range(70)]
    assert edge.get(target).body == b"None None"
    assert origin.count(target) == 71
    assert edge.purge(url=f"http://site.test{target}") == 71
    assert not edge.get(target, visitors[0]).hit
    edge.get(target, method="POST", body=b"")
    assert not edge.get(target, visitors[0]).hit


@pytest.mark.parametrize("headers", [{"X-Tenant": "a", "Connection": "X-Tenant"}, {"X_Tenant": "a"}])
def test_no_spelling_shows_the_origin_other_values_than_the_key(edge, origin, path, headers):
    origin.on(target := f"/key{path}", lambda asked: reply(asked["x-tenant"] or asked["x_tenant"] or "none"))
    edge.get(target, headers)
    assert edge.get(target).body == b"none"
    assert edge.get(target, {"X-Tenant": "a"}).body == b"a"


def test_ignored_parameters_reach_the_origin_and_stay_out_of_the_key(edge, origin, path):
    origin.on(target := f"/ignore{path}", reply())
    edge.get(f"{target}?utm_source=a&page=2")
    assert origin.last(target).target == f"{target}?utm_source=a&page=2"
    assert edge.get(f"{target}?page=2&utm_medium=b").hit and edge.get(f"{target}?page=2").hit
    assert edge.purge(url=f"http://site.test{target}?page=2&utm_x=1") == 1


def test_a_redirect_keeps_each_visitors_ignored_parameters(edge, origin, path):
    def redirect(request):
        return reply("", {"Location": "/new?" + request.target.partition("?")[2]}, 301)

    origin.on(target := f"/ignore{path}", redirect)
    for query in ["utm_source=a", "", "", "utm_source=b", "", "utm_source=c"]:
        assert edge.get(f"{target}?{query}".rstrip("?"))["location"] == f"/new?{query}"
    assert origin.count(target) == 4


def test_an_error_for_an_ignored_parameter_is_not_stored_for_others(edge, origin, path):
    origin.on(target := f"/ignore{path}", reply(status=404), reply("page"))
    assert edge.get(f"{target}?utm_source=<script>").cache_status["detail"] == "ignored-query"
    assert edge.get(target).body == b"page"


@pytest.mark.parametrize(
    "headers",
    [
        {},
        {"Cache-Control": "no-cache"},
        {"Cache-Control": "max-age=86400"},
        {"Cache-Control": "max-age=60", "Date": "Mon, 01 Jan 2024 00:00:00 GMT"},
    ],
)
def test_ttl_replaces_the_origins_lifetime(edge, origin, path, headers):
    origin.on(target := f"/ttl{path}", reply(headers=headers, cache=None))
    edge.get(target)
    assert 270 < int(edge.get(target).cache_status["ttl"]) <= 301


@pytest.mark.parametrize(
    ("asked", "answer"),
    [
        ({}, reply(cache="private")),
        ({}, reply(cache="no-store")),
        ({}, reply(headers={"Set-Cookie": "a=1"})),
        ({}, reply(status=500, cache=None)),
        ({}, reply(status=302, cache=None)),
        ({"Authorization": "Basic eA=="}, reply()),
        ({"Authorization": "Basic eA=="}, reply(cache="max-age=0, must-revalidate")),
        ({"Cookie": "user=ada"}, reply(cache=None)),
        ({"Cookie": "user=ada"}, reply(cache="max-age=0")),
        ({"Cookie": "user=ada"}, reply(cache="no-cache, max-age=60")),
    ],
)
def test_ttl_never_shares_what_may_be_personal(edge, origin, path, asked, answer):
    origin.on(target := f"/ttl{path}", answer, reply("public"))
    edge.get(target, asked)
    assert edge.get(target).body == b"public"


@pytest.mark.parametrize(("status", "ttl"), [(200, 7), (503, 3), (404, 600)])
def test_a_path_route_comes_first_and_its_ttl_goes_by_status(edge, origin, path, status, ttl):
    origin.on(target := f"/ttl{path}.m3u8", reply(status=status))
    edge.get(target + "?a=b.ts")
    assert ttl - 3 <= int(edge.get(target + "?a=b.ts").cache_status["ttl"]) <= ttl + 1


def test_stale_while_revalidate_is_for_responses_that_state_none(edge, origin, path):
    origin.on(target := f"/stale{path}", reply("old", {"Age": "601"}), reply("new"))
    assert [edge.get(target).body for _ in range(2)] == [b"old", b"old"]
    wait_until(lambda: edge.get(target).body == b"new", "the refresh")
    for number, cache in enumerate(
        ["max-age=600, must-revalidate", "max-age=600, stale-while-revalidate=0", "max-age=0"]
    ):
        origin.on(other := f"{target}/{number}", reply("old", {"Age": "601"}, cache=cache), reply("new"))
        assert [edge.get(other).body for _ in range(2)] == [b"old", b"new"]


def test_stale_if_error_hides_a_failing_origin(edge, origin, path):
    origin.on(target := f"/stale-if-error{path}", reply("old", {"Age": "601"}), reply(status=503, cache=None))
    assert [edge.get(target).body for _ in range(3)] == [b"old"] * 3


def test_request_headers_are_set_and_removed(edge, origin, path):
    origin.on(target := f"/headers{path}", reply(headers={"Vary": "User-Agent"}))
    for method, body in [("POST", b""), ("GET", None)]:
        edge.get(target, {"User-Agent": "a", "Authorization": "theirs", "Via": "1.1 other"}, method, body)
        sent = origin.last(target)
        assert (sent["authorization"], sent["host"], sent["user-agent"]) == (
            "Bearer ours",
            "inner.test",
            None,
        )
    assert edge.get(target, {"User-Agent": "b"}).hit


def test_without_via_a_loop_is_found_by_cdn_loop(edge, origin, path):
    origin.on(target := f"/headers{path}", reply(cache="no-store"))
    edge.get(target, {"Via": "1.1 other", "CDN-Loop": "cdn.test"})
    sent = origin.last(target)
    assert sent["via"] is None and sent["cdn-loop"].startswith("cdn.test, ")
    assert edge.get(target, {"CDN-Loop": sent["cdn-loop"]}).status == 508


def test_response_headers_apply_to_every_answer_and_not_to_the_lifetime(edge, origin, path):
    origin.on(target := f"/headers{path}", reply("0123", {"Server": "x", "ETag": '"1"'}))
    asked = [{}, {}, {"Range": "bytes=1-2"}, {"If-None-Match": '"1"'}, {"Cache-Control": "no-store"}]
    responses = [edge.get(target, headers) for headers in asked]
    assert [response.status for response in responses] == [200, 200, 206, 304, 200]
    for response in responses:
        assert (response["cache-control"], response["server"], response["via"]) == ("max-age=5", None, None)
        assert response["strict-transport-security"] == "max-age=60"
    assert int(responses[1].cache_status["ttl"]) > 500
    origin.on(failing := f"{target}/failing", b"nonsense\r\n\r\n")
    error = edge.get(failing)
    assert (error.status, error["cache-control"]) == (502, "no-store") and error["strict-transport-security"]


def test_a_forwarded_header_joins_the_key(edge, origin, path):
    origin.on(target := f"/forward{path}", echo("x-forwarded-user"))
    for user in ["ada", "bob", "ada", "bob"]:
        assert edge.get(target, {"X-Forwarded-User": user}).body.decode() == user
    assert edge.get(target).body == b"none" and origin.count(target) == 3


def test_concurrent_misses_share_a_fetch_only_within_a_key(edge, origin, path):
    gate = Gate()
    origin.on(target := f"/key{path}", lambda asked: [gate, reply(asked["cookie"])])
    with ThreadPoolExecutor(12) as pool:
        asking = [pool.submit(edge.get, target, {"Cookie": f"_ga={n}; lang={n % 2}"}) for n in range(12)]
        wait_until(lambda: origin.count(target) == 2, "both fetches")
        gate.set()
    assert [each.result().body.decode() for each in asking] == [f"lang={n % 2}" for n in range(12)]
    assert origin.count(target) == 2


def test_explain_takes_headers_and_names_the_rule(edge, origin, path):
    origin.on(target := f"/bypass{path}", reply())
    edge.get(target)
    anonymous = explain(edge, target, "Cookie: _ga=1")
    assert (anonymous["cached"], anonymous["route"], anonymous["rule"]) == (True, "*/bypass/", None)
    passed = explain(edge, target, "Cookie: _ga=1; session_7=secret")
    assert (passed["cached"], passed["reason"]) == (False, "bypass-cookies")
    assert passed["rule"] == "bypass_cookies: session_*" and "secret" not in json.dumps(passed)
    assert explain(edge, f"{target}?preview=1")["rule"] == "bypass_query: preview"

    origin.on(keyed := f"/key{path}", reply())
    edge.get(keyed, {"Cookie": "lang=de"})
    assert [explain(edge, keyed, f"Cookie: lang={lang}")["cached"] for lang in ("de", "fr")] == [True, False]
    assert edge.admin("/api/explain?url=/&header=no+colon").status == 400


def test_a_changed_rule_leaves_no_copy_from_before_it_in_service(start, origin, path):
    edge = start("--workers", 2, settings="forward_headers = ['Remote-User']")
    origin.on(path, echo("x-tenant"))
    assert edge.get(path, {"X-Tenant": "a", "Remote-User": "ada"}).body == b"a"
    assert origin.last(path)["remote-user"] is None and "trusted_proxies" in edge.log
    assert edge.reload("key_headers = ['X-Tenant']")
    assert [edge.get(path).body for _ in range(4)] == [b"none"] * 4
    assert edge.reload("key_headers = ['X-Tenant']\nresponse_headers = { X-Frame-Options = 'DENY' }")
    assert {(each.hit, each["x-frame-options"]) for each in map(edge.get, [path] * 4)} == {(True, "DENY")}
    assert not edge.reload("key_headers = ['X-Tenant: a']")
    assert edge.get(path).hit
