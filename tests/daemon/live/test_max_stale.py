"""What lets a freshness policy serve past the origin's lifetime, and what stops it.

The origin's Age puts each response where a case needs it, so no test waits for time to pass.
"""

import time

import pytest

from tests.support import Edged, reply, wait_until

pytestmark = pytest.mark.slow

SETTINGS = """
stale_if_unreachable = 0
[[routes]]
host = "lenient.test"
max_stale = 1000
"""
LENIENT = "lenient.test"


@pytest.fixture(scope="module", params=["fresh-timer", "fresh-split"])
def node(request, tmp_path_factory, origin):
    """At this price of age, the policy would like to keep everything for ever."""
    flags = ["--policy", request.param, "--option", "age_cost=0"]
    node = Edged(tmp_path_factory.mktemp("stale"), origin.url, *flags, settings=SETTINGS)
    yield node
    node.kill()
    assert "Traceback" not in node.log, node.log


def aged(age, cache="max-age=100"):
    return reply("old", {"Age": str(age), "ETag": '"old"'}, cache=cache), reply("new")


def test_a_stale_hit_tells_its_age(node, origin, path):
    origin.on(path, *aged(500))
    began = time.monotonic()
    node.get(path, host=LENIENT)
    for _ in range(3):
        response = node.get(path, host=LENIENT)
        assert (response.hit, response.body, response["cache-control"]) == (True, b"old", "max-age=100")
        assert 500 <= int(response["age"]) <= 501 + time.monotonic() - began
        assert int(response.cache_status["ttl"]) == 100 - int(response["age"])


def test_a_route_without_max_stale_keeps_the_origins_lifetime(node, origin, path):
    origin.on(path, *aged(101))
    node.get(path)
    response = node.get(path)
    assert (response.body, response.cache_status["fwd"]) == (b"new", "stale")


def test_the_limit_is_hard(node, origin, path):
    origin.on(path, *aged(1099))
    node.get(path, host=LENIENT)
    stored_by = time.monotonic()

    def is_new():
        asked = time.monotonic()
        response = node.get(path, host=LENIENT)
        assert response.body == b"new" or (asked < stored_by + 1 and int(response["age"]) < 1100)
        return response.body == b"new"

    wait_until(is_new)


@pytest.mark.parametrize(
    "cache",
    [
        "max-age=100, no-store",
        "max-age=100, private",
        "max-age=100, no-cache",
        "max-age=100, must-revalidate",
        "max-age=100, proxy-revalidate",
        "s-maxage=100",
    ],
)
def test_the_origin_can_forbid_it(node, origin, path, cache):
    origin.on(path, *aged(101, cache))
    assert [node.get(path, host=LENIENT).body for _ in range(2)] == [b"old", b"new"]


@pytest.mark.parametrize("asks", ["no-cache", "max-age=400"])
def test_a_client_can_refuse_it(node, origin, path, asks):
    origin.on(path, *aged(500))
    node.get(path, host=LENIENT)
    assert node.get(path, {"Cache-Control": asks}, host=LENIENT).body == b"new"


@pytest.mark.parametrize("age", [0, 500])
@pytest.mark.parametrize("soft", [False, True])
def test_a_purge_ends_it(node, origin, path, soft, age):
    origin.on(path, *aged(age))
    assert [node.get(path, host=LENIENT).hit for _ in range(2)] == [False, True]
    assert node.purge(url=path, soft=soft) == 1
    assert node.get(path, host=LENIENT).body == b"new"
