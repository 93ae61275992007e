"""The shadow LRU in the daemon. Under `--policy lru` it agrees with the real cache."""

import signal
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support import Edged, Gate, reply, wait_until

BODY = bytes(1000)
# SIGUSR2 moves the daemon's clock a minute ahead, for ages and for the quick hits' deadlines alike.
SKIPPING = """
import runpy, signal, time
skipped, monotonic = [], time.monotonic
time.monotonic = lambda: monotonic() + sum(skipped)
signal.signal(signal.SIGUSR2, lambda *_: (skipped.append(60), print("skipped", flush=True)))
runpy.run_module("edged", run_name="__main__")
"""


@pytest.fixture(scope="module")
def lru(tmp_path_factory, origin):
    command = [sys.executable, "-c", SKIPPING]
    node = Edged(tmp_path_factory.mktemp("lru"), origin.url, "--policy", "lru", command=command)
    yield node
    node.kill()
    assert "Traceback" not in node.log, node.log


def skip_a_minute(node):
    before = node.log.count("skipped")
    node.process.send_signal(signal.SIGUSR2)
    wait_until(lambda: node.admin("/healthz") and node.log.count("skipped") > before, "the clock to move")


def hits(node):
    """The real cache's and the shadow's."""
    samples = node.samples()
    shadow = {sample.name.removeprefix("edged_shadow_lru_"): sample.value for sample in samples}
    served = [sample for sample in samples if sample.name == "edged_requests_total"]
    real = sum(sample.value for sample in served if sample.labels["outcome"] in ("hit", "stale"))
    return real, shadow["requests_total"] - shadow["misses_total"]


@contextmanager
def both_hit(node, count):
    before = hits(node)
    yield
    assert [now - then for now, then in zip(hits(node), before, strict=True)] == [count, count]


def test_stale_while_revalidate_is_a_hit(lru, origin, path):
    origin.on(path, reply(BODY, cache="max-age=50, stale-while-revalidate=600"))
    with both_hit(lru, 4):
        lru.get(path)
        for _ in range(2):
            skip_a_minute(lru)
            assert lru.get(path).hit
            wait_until(lambda: lru.explain(path)["objects"][0]["fresh"], "the refresh")
            assert lru.get(path).hit


def test_the_origins_age_is_deducted(lru, origin, path):
    origin.on(path, reply(BODY, {"Age": "550"}), reply(BODY))
    with both_hit(lru, 2):
        for expected in (False, False, True, True):
            assert lru.get(path).hit == expected
            skip_a_minute(lru)


@pytest.mark.parametrize("slow_part", ["head", "body"])
def test_a_collapsed_request_is_a_miss(lru, origin, path, slow_part):
    gate, whole = Gate(), reply(BODY)
    origin.on(path, [gate, whole] if slow_part == "head" else [whole[:-1], gate, whole[-1:]])
    with both_hit(lru, 1), ExitStack() as stack:
        clients = [stack.enter_context(lru.connect()) for _ in range(4)]
        for client in clients:
            client.ask(path)
        wait_until(lambda: origin.count(path) and lru.metric("edged_connections") == 4, "the requests")
        gate.set()
        assert not any(client.response().hit for client in clients)
        assert lru.get(path).hit


def test_stale_if_error_is_a_hit_and_renews_nothing(lru, origin, path):
    good, bad = reply(BODY, cache="max-age=50, stale-if-error=600"), reply(status=503, cache=None)
    origin.on(path, good, bad, good)
    lru.get(path)
    skip_a_minute(lru)
    with both_hit(lru, 1):
        assert "stale-if-error" in lru.get(path)["cache-status"]
    with both_hit(lru, 0):
        lru.get(path)


def test_a_soft_purge_leaves_the_grace(lru, origin, path):
    origin.on(path, reply(BODY, cache="max-age=600, stale-while-revalidate=600"))
    with both_hit(lru, 1):
        lru.get(path)
        lru.purge(url=path, soft=True)
        lru.get(path)


def test_a_purge_covers_what_only_lru_would_hold(start, origin, path):
    node = start("--policy", "lfu", "--capacity", "3000")
    origin.on(path, reply(BODY, {"Surrogate-Key": "news"}))
    origin.on("/popular", reply(BODY))
    for target in ["/popular?1", "/popular?2"] * 10:
        node.get(target)
    purges = [{"url": path}, {"url": f"http://site.test{path}"}, {"prefix": path}, {"tag": "news"}]
    for number, purge in enumerate([*purges, {"url": path, "soft": True}, {"url": f"http://other{path}"}]):
        node.get(path)
        node.get(f"/popular?once{number}")
        assert node.purge(**purge) == 0
        before = hits(node)[1]
        node.get(path)
        assert hits(node)[1] - before == ("other" in purge.get("url", "")), purge
        node.purge(url=path)
