"""Purges, by the API and the command."""

import pytest

from tests.support import Gate, Origin, reply, wait_until
from tests.support.daemon import run


@pytest.fixture
def site(proxy, origin, path):
    """Stores five responses. Calling it tells which are still hits, and stores them again."""
    origin.on(path + "/a", reply(headers={"Vary": "X-Kind", "Surrogate-Key": f"{path}-x {path}-y"}))
    origin.on(path + "/b", reply(headers={"Cache-Tag": f"{path}-y, {path}-z"}))
    origin.on(path + "-c", reply())
    requests = {
        "a1": (path + "/a", {"X-Kind": "1"}, "GET", None, "one.test"),
        "a2": (path + "/a", {"X-Kind": "2"}, "GET", None, "one.test"),
        "a3": (path + "/a", None, "GET", None, "two.test"),
        "b": (path + "/b", None, "GET", None, "one.test"),
        "c": (path + "-c", None, "GET", None, "one.test"),
    }

    def hits():
        return {name for name, request in requests.items() if proxy.get(*request).hit}

    assert hits() == set()
    return hits


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(
    ("kind", "value", "left"),
    [
        ("url", "{}/a", {"b", "c"}),
        ("url", "https://ONE.test:443{}/a", {"a3", "b", "c"}),
        ("url", "{}/", {"a1", "a2", "a3", "b", "c"}),
        ("prefix", "{}/", {"c"}),
        ("prefix", "http://two.test{}", {"a1", "a2", "b", "c"}),
        ("tag", "{}-x", {"b", "c"}),
        ("tag", "{}-y", {"c"}),
        ("tag", "{}-z", {"a1", "a2", "a3", "c"}),
    ],
)
def test_a_purge_covers_what_it_names_and_no_more(proxy, site, path, kind, value, left, soft):
    assert proxy.purge(**{kind: value.format(path)}, soft=soft) == 5 - len(left)
    assert site() == left
    assert len(site()) == 5


def test_a_url_may_be_named_as_people_type_it(proxy, origin, path):
    origin.on(f"/{path}/caf%C3%A9%20x", reply())
    proxy.get(f"/{path}/caf%C3%A9%20x")
    assert proxy.purge(url=f"/{path}/café x#top") == 1


def test_a_soft_purge_keeps_the_copy_for_revalidation_and_errors(proxy, origin, path):
    origin.on(path, reply("kept", {"ETag": '"1"'}), reply(status=304), Origin.CLOSE)
    proxy.get(path)
    proxy.purge(url=path, soft=True)
    assert proxy.get(path).cache_status["fwd-status"] == "304"
    proxy.purge(url=path, soft=True)
    assert proxy.get(path).body == b"kept"
    proxy.purge(url=path)
    assert proxy.get(path).status == 502


@pytest.mark.parametrize("before_head", [True, False])
@pytest.mark.parametrize("kind", ["url", "prefix", "tag", "all"])
def test_a_purge_covers_a_fetch_in_flight(proxy, origin, path, kind, before_head):
    gate, head = Gate(), reply("", {"Surrogate-Key": path}, length=3)
    origin.on(path, [gate, head, b"old"] if before_head else [head, gate, b"old"], reply("new"))
    with proxy.connect() as early:
        early.ask(path)
        wait_until(lambda: origin.count(path))
        if not before_head:
            early.head()
        proxy.purge(**{kind: kind == "all" or path})
        assert proxy.get(path).body == b"new"
        proxy.purge(url=path + "/other")
        gate.set()
        assert (early.response().body if before_head else early.piece()) == b"old"
    assert proxy.get(path).body == b"new"


def test_a_purged_fetch_is_not_stored_even_if_nothing_follows_it(proxy, origin, path):
    origin.on(path, [gate := Gate(), reply("old", {"Cache-Tag": path})], reply("new"))
    with proxy.connect() as early:
        early.ask(path)
        wait_until(lambda: origin.count(path))
        proxy.purge(tag=path)
        gate.set()
        assert early.response().body == b"old"
    assert proxy.get(path).body == b"new"


def test_the_command(proxy, site, path):
    admin = ("--admin", f"127.0.0.1:{proxy.admin_port}")
    assert run("purge", "--tag", f"{path}-x", "--soft", *admin).stdout == "Purged 3 objects.\n"
    assert run("purge", f"http://one.test{path}/b", *admin).stdout == "Purged 1 object.\n"
    assert site() == {"c"}
    bad = run("purge", "one.test/b", *admin)
    assert (bad.returncode, bad.stderr.count("\n")) == (2, 1)
    assert "neither an http or https URL nor a path" in bad.stderr


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        ("caf%C3%A9", "caf%c3%a9"),
        ("caf%c3%a9", "café"),
        ("%7Ea?b=%2f", "~a?b=%2F"),
        ("~a", "%7ea"),
    ],
)
@pytest.mark.parametrize("kind", ["url", "prefix"])
def test_a_purge_covers_every_spelling(proxy, origin, path, stored, asked, kind):
    origin.on(f"{path}/{stored}".partition("?")[0], reply())
    proxy.get(f"{path}/{stored}")
    assert proxy.purge(**{kind: f"{path}/{asked}"}) == 1
    assert not proxy.get(f"{path}/{stored}").hit


def test_a_write_invalidates_every_spelling(proxy, origin, path):
    origin.on(f"{path}/%C3%A9", reply()), origin.on(f"{path}/%c3%a9", reply())
    proxy.get(f"{path}/%C3%A9")
    proxy.get(f"{path}/%c3%a9", method="PUT", body=b"x")
    assert not proxy.get(f"{path}/%C3%A9").hit
