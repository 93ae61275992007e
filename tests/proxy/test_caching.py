"""Storing, reuse, validation and staleness. An origin's Age makes a response stale without any waiting."""

import socket
import struct

import pytest

from tests.support import Gate, Origin, reply, wait_until

STALE = {"Age": "700"}
MODIFIED = "Wed, 01 Jan 2020 00:00:00 GMT"


def test_a_miss_is_stored_and_then_hit(proxy, origin, path):
    origin.on(path, reply("hello", {"X-Kept": "yes", "Age": "100"}))
    first, second = proxy.get(path), proxy.get(path)
    assert first.cache_status == {"fwd": "uri-miss", "fwd-status": "200", "stored": True}
    assert (second.hit, second.body, second["x-kept"], second["via"]) == (True, b"hello", "yes", "1.1 edged")
    assert 100 <= int(second["age"]) < 160
    assert int(second.cache_status["ttl"]) == 600 - int(second["age"])
    assert second["date"] == first["date"] is not None
    assert origin.count(path) == 1


@pytest.mark.parametrize(
    ("answer", "asked", "reason"),
    [
        (reply(cache="no-store"), None, "no-store"),
        (reply(cache="private, max-age=600"), None, "private"),
        (reply(cache="max-age=600, private;"), None, "private"),
        (reply(cache="max-age=600, no-cache; no-store"), None, "no-store"),
        (reply(headers={"Set-Cookie": "id=1"}), None, "set-cookie"),
        (reply(headers={"Vary": "*"}), None, "vary"),
        (reply(headers={"Vary": "X-Forwarded-For"}), None, "vary"),
        (reply(headers={"CDN-Cache-Control": "no-store"}), None, "no-store"),
        (reply(), {"Authorization": "Bearer a"}, "authorization"),
        (reply(cache=None), None, "no-lifetime"),
        (reply(status=302, cache=None), None, "status"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_may_not_be_shared_is_not_stored_and_says_why(proxy, origin, path, answer, asked, reason):
    origin.on(path, answer)
    assert proxy.get(path, asked).cache_status["detail"] == reason
    assert not proxy.get(path, asked).hit
    assert origin.count(path) == 2
    assert proxy.explain(path)["reason"] == reason


def test_cdn_cache_control_replaces_cache_control(proxy, origin, path):
    origin.on(path, reply(headers={"CDN-Cache-Control": "max-age=600"}, cache="no-store"))
    proxy.get(path)
    assert proxy.get(path).hit


def test_hosts_and_queries_are_apart(proxy, origin, path):
    origin.on(path, lambda request: reply(request["x-forwarded-host"] + request.target))
    for _ in range(2):
        assert proxy.get(f"{path}?a", host="one.test").body == f"one.test{path}?a".encode()
        assert proxy.get(f"{path}?b", host="ONE.test.:80").body == f"one.test{path}?b".encode()
        assert proxy.get(f"{path}?a", host="two.test").body == f"two.test{path}?a".encode()
    assert origin.count(path) == 3


def test_variants_are_kept_side_by_side(proxy, origin, path):
    origin.on(path, lambda request: reply(request["x-kind"] or "none", {"Vary": "X-Kind"}))
    for _ in range(3):
        bodies = [proxy.get(path, headers).body for headers in ({"X-Kind": "a"}, {"X-Kind": "b"}, None)]
        assert bodies == [b"a", b"b", b"none"]
    assert origin.count(path) == 3


def test_a_field_named_in_connection_cannot_poison_its_variant(proxy, origin, path):
    origin.on(path, lambda request: reply(request["x-kind"] or "none", {"Vary": "X-Kind"}))
    assert proxy.get(path, {"X-Kind": "a", "Connection": "X-Kind"}).body == b"none"
    assert proxy.get(path, {"X-Kind": "a"}).body == b"a"


def test_browsers_share_a_compressed_variant_that_all_can_read(proxy, origin, path):
    origin.on(path, reply("squeezed", {"Vary": "Accept-Encoding", "Content-Encoding": "br"}))
    proxy.get(path, {"Accept-Encoding": "gzip, deflate, br, zstd"})
    assert origin.last(path)["accept-encoding"] == "gzip, deflate, br, zstd"
    assert proxy.get(path, {"Accept-Encoding": "br;q=1.0, gzip;q=0.8"}).hit
    assert not proxy.get(path, {"Accept-Encoding": "gzip, br;q=0"}).hit


def test_an_unusual_coding_goes_only_to_clients_that_named_it(proxy, origin, path):
    origin.on(path, reply("squeezed", {"Vary": "Accept-Encoding", "Content-Encoding": "zstd"}))
    proxy.get(path, {"Accept-Encoding": "gzip, br, zstd"})
    assert proxy.get(path, {"Accept-Encoding": "zstd, br, gzip"}).hit
    assert not proxy.get(path, {"Accept-Encoding": "gzip, br"}).hit


def test_a_304_renews_the_stored_response_with_its_fields(proxy, origin, path):
    stored = reply("kept", STALE | {"ETag": 'W/"1"', "Last-Modified": MODIFIED, "X-A": "old", "X-B": "same"})
    origin.on(path, stored, reply(headers={"X-A": "new"}, status=304))
    proxy.get(path)
    renewed = proxy.get(path, {"If-None-Match": '"another"'})
    assert (origin.last(path)["if-none-match"], origin.last(path)["if-modified-since"]) == ('W/"1"', MODIFIED)
    assert (renewed.status, renewed.body, renewed.cache_status["fwd-status"]) == (200, b"kept", "304")
    again = proxy.get(path)
    assert (again.hit, again["x-a"], again["x-b"]) == (True, "new", "same")


def test_a_304_for_another_entity_is_not_believed(proxy, origin, path):
    origin.on(
        path, reply("old", STALE | {"ETag": '"1"'}), reply(headers={"ETag": '"2"'}, status=304), reply("new")
    )
    proxy.get(path)
    assert proxy.get(path).body == b"new"
    assert origin.last(path)["if-none-match"] is None


def test_a_cookie_on_a_304_reaches_its_own_client_alone(proxy, origin, path):
    with_cookie = reply(headers={"Set-Cookie": "id=1"}, status=304)
    origin.on(path, reply("page", STALE | {"ETag": '"1"'}), with_cookie, reply("page"))
    proxy.get(path)
    assert proxy.get(path)["set-cookie"] == "id=1"
    assert proxy.get(path)["set-cookie"] is None


@pytest.mark.parametrize(
    ("asked", "status"),
    [
        ({"If-None-Match": '"0", W/"1"'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"0"', "If-Modified-Since": MODIFIED}, 200),
        ({"If-Modified-Since": MODIFIED}, 304),
        ({"If-Modified-Since": "Tue, 31 Dec 2019 23:59:59 GMT"}, 200),
    ],
)
def test_a_clients_conditional_is_answered_from_the_cache(proxy, origin, path, asked, status):
    origin.on(path, reply("body", {"ETag": '"1"', "Last-Modified": MODIFIED}))
    proxy.get(path)
    response = proxy.get(path, asked)
    assert (response.status, response["etag"], response.hit) == (status, '"1"', True)
    assert response.body == (b"body" if status == 200 else b"")


def test_clients_that_all_revalidate_still_fill_the_cache(proxy, origin, path):
    origin.on(
        path, lambda request: reply(headers={"ETag": '"1"'}, status=304 if request["if-none-match"] else 200)
    )
    answers = [proxy.get(path, {"If-None-Match": '"1"'}) for _ in range(3)]
    assert [(answer.status, answer.hit) for answer in answers] == [(304, False), (304, False), (304, True)]


def test_a_head_is_fetched_as_a_get_and_answered_from_it(proxy, origin, path):
    origin.on(path, reply("12345"))
    with proxy.connect() as client:
        assert client.request(path, method="HEAD")["content-length"] == "5"
        assert client.request(path).body == b"12345"
        head = client.request(path, method="HEAD")
        assert (head.hit, head["content-length"]) == (True, "5")
        assert client.request(path).body == b"12345"
    assert [request.method for request in origin.requests[path]] == ["GET"]


@pytest.mark.parametrize(
    ("answer", "methods"),
    [
        (reply(bytes(300_000)), ["GET"]),
        ([reply(headers={"Connection": "close"}, length=False), Origin.CLOSE], ["GET"]),
        (reply(bytes(9 << 20)), ["GET", *["HEAD"] * 4]),
        (reply(cache="private"), ["GET", *["HEAD"] * 4]),
    ],
    ids=["ordinary", "unstated", "large", "private"],
)
def test_heads_fill_the_cache_where_that_is_cheap(proxy, origin, path, answer, methods):
    origin.on(path, answer)
    with proxy.connect() as client:
        assert [client.request(path, method="HEAD").status for _ in range(5)] == [200] * 5
    assert [request.method for request in origin.requests[path]] == methods


@pytest.mark.parametrize("allowance", ["stale-while-revalidate", "stale-if-error"])
@pytest.mark.parametrize("strict", [False, True])
def test_an_explicit_allowance_outranks_s_maxage(proxy, start, origin, path, allowance, strict):
    node = start(settings="strict_s_maxage = true") if strict else proxy
    origin.on(
        path, reply("old", {"Age": 9, "ETag": '"1"'}, cache=f"s-maxage=2, {allowance}=59"), Origin.CLOSE
    )
    node.get(path)
    response = node.get(path)
    assert response.status == (502 if strict else 200)
    assert response.hit == (allowance == "stale-while-revalidate" and not strict)


def test_the_newer_of_two_matching_variants_is_served_though_only_the_older_is_hot(proxy, origin, path):
    varies = {"Vary": "Accept-Encoding"}
    newer = reply(bytes(3 << 20), varies | {"Content-Encoding": "zstd"})
    origin.on(path, reply("older", varies | {"Content-Encoding": "gzip"}), newer)
    both = {"Accept-Encoding": "gzip, zstd"}
    proxy.get(path, both), proxy.get(path, both | {"Cache-Control": "no-cache"})
    for _ in range(3):
        assert proxy.get(path, {"Accept-Encoding": "gzip"}).body == b"older"
        for asked in (both, both | {"If-None-Match": '"0"'}):
            assert proxy.get(path, asked)["content-encoding"] == "zstd"
    assert origin.count(path) == 2


def test_tags_are_charged_and_limited(start, origin, path):
    node = start()
    origin.on(path + "/many", reply(headers={"Surrogate-Key": " ".join(map(str, range(100)))}))
    node.get(path + "/many")
    assert node.status()["occupancy_bytes"] > 92 * 200
    origin.on(path, reply(headers={"Surrogate-Key": "a b c"}))
    assert start(settings="max_tags = 2").get(path).cache_status["detail"] == "too-many-tags"


def test_a_head_that_agrees_renews_a_stale_response(proxy, origin, path):
    origin.on(path, reply("body", STALE | {"ETag": '"1"'}), reply("body", {"ETag": '"1"'}))
    proxy.get(path)
    proxy.get(path, method="HEAD")
    assert proxy.get(path).hit


def test_request_directives(proxy, origin, path):
    assert proxy.get(path, {"Cache-Control": "only-if-cached"}).status == 504
    origin.on(path, reply("one", {"Age": "100"}), reply("two"), reply("three"))
    proxy.get(path)
    assert proxy.get(path, {"Cache-Control": "max-age=500"}).body == b"one"
    assert proxy.get(path, {"Cache-Control": "no-cache"}).body == b"two"
    assert proxy.get(path, {"Cache-Control": "no-store"}).body == b"three"
    assert proxy.get(path).body == b"two"


def test_stale_while_revalidate_answers_at_once_and_refreshes_once(proxy, origin, path):
    origin.on(path, reply("old", STALE, cache="max-age=600, stale-while-revalidate=600"), reply("new"))
    proxy.get(path)
    stale = proxy.get(path)
    assert (stale.body, stale.hit) == (b"old", True)
    assert int(stale.cache_status["ttl"]) < 0
    wait_until(lambda: proxy.get(path).body == b"new")
    assert origin.count(path) == 2


@pytest.mark.parametrize(
    ("cache", "failure", "status"),
    [
        ("max-age=600, stale-if-error=600", reply(status=503, cache=None), 200),
        ("max-age=600, stale-if-error=600", reply(status=500), 200),
        ("max-age=600, stale-if-error=600", reply(status=404, cache=None), 404),
        ("max-age=600, stale-if-error=10", reply(status=503, cache=None), 503),
        ("max-age=600", reply(status=503, cache=None), 503),
        ("max-age=600", Origin.CLOSE, 200),
        ("max-age=600, must-revalidate", Origin.CLOSE, 502),
        ("s-maxage=600", Origin.CLOSE, 502),
        ("max-age=600, must-revalidate, stale-if-error=600", Origin.CLOSE, 502),
        (None, Origin.CLOSE, 502),
    ],
    ids=range(10),
)
def test_when_the_origin_fails(proxy, origin, path, cache, failure, status):
    origin.on(path, reply("old", STALE | {"ETag": '"1"'}, cache=cache), failure)
    proxy.get(path)
    response = proxy.get(path)
    assert (response.status, response.body == b"old") == (status, status == 200)


def test_a_page_that_turned_private_does_not_come_back_in_an_outage(proxy, origin, path):
    origin.on(
        path, reply("old", STALE | {"ETag": '"1"'}), reply("denied", status=403, cache=None), Origin.CLOSE
    )
    assert [proxy.get(path).status for _ in range(3)] == [200, 403, 502]


@pytest.mark.parametrize(
    ("method", "status", "kept"), [("PUT", 204, False), ("BREW", 200, False), ("POST", 500, True)]
)
def test_a_successful_unsafe_method_invalidates_every_variant(proxy, origin, path, method, status, kept):
    origin.on(path, lambda r: reply(headers={"Vary": "X-Kind"}, status=200 if r.method == "GET" else status))
    for kind in "ab":
        proxy.get(path, {"X-Kind": kind})
    proxy.get(path, method=method, body=b"x")
    assert [proxy.get(path, {"X-Kind": kind}).hit for kind in "ab"] == [kept, kept]


def test_location_is_invalidated_only_on_the_same_site(proxy, origin, path):
    origin.on(path, reply())
    elsewhere = reply(headers={"Location": f"http://other.test{path}"}, status=303)
    origin.on(path + "/form", elsewhere, reply(headers={"Location": path}, status=303))
    proxy.get(path), proxy.get(path, host="other.test")
    proxy.get(path + "/form", method="POST", body=b"")
    assert proxy.get(path).hit and proxy.get(path, host="other.test").hit
    proxy.get(path + "/form", method="POST", body=b"")
    assert not proxy.get(path).hit


def test_a_post_that_names_its_own_url_answers_later_gets(proxy, origin, path):
    origin.on(path, reply("made", {"Content-Location": path}))
    assert proxy.get(path, method="POST", body=b"x").body == b"made"
    assert proxy.get(path).hit


def test_early_hints_are_relayed_and_not_stored(proxy, origin, path):
    origin.on(path, [b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n", reply()])
    first, second = proxy.get(path), proxy.get(path)
    assert [(hint.status, hint["link"]) for hint in first.interim] == [(103, "</a.css>")]
    assert (second.hit, second.interim, second["link"]) == (True, [], None)


def test_a_write_invalidates_even_if_its_client_has_left(proxy, origin, path):
    origin.on(path, reply("old"), [gate := Gate(), reply(status=204)], reply("new"))
    proxy.get(path)
    with proxy.connect() as client:
        client.ask(path, method="PUT", body=b"new")
        wait_until(lambda: origin.count(path) == 2)
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    proxy.get("/unscripted")
    gate.set()
    wait_until(lambda: proxy.get(path).body == b"new")


@pytest.mark.parametrize("name", ["X-HTTP-Method-Override", "X_HTTP_Method_Override"])
def test_a_method_override_cannot_poison_the_cache(proxy, origin, path, name):
    origin.on(path, lambda request: reply(request[name] or "GET"))
    proxy.get(path, {name: "HEAD"})
    assert proxy.get(path).body == b"GET"
