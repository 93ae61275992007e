"""What the daemon does with a policy's wish to prefetch."""

import os
from pathlib import Path

import pytest

from tests.cache.scripted_policy import CUE_SIZE, WANTED_SIZE
from tests.support import Gate, Origin, reply, wait_until

WANTED = reply(bytes(WANTED_SIZE), cache="public, max-age=600")
AT_ONCE = 8


@pytest.fixture
def node(start, origin, tmp_path):
    info = tmp_path / "site" / "scripted-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: scripted\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[edged.policies]\nscripted = scripted_policy:Scripted\n")
    origin.on("/cue", reply(bytes(CUE_SIZE)))
    places = os.pathsep.join(map(str, (info.parent, Path(__file__).parent)))
    return start("--policy", "scripted", env={"PYTHONPATH": places})


def prefetches(origin, *paths):
    return sum(request["user-agent"] == "edged" for path in paths for request in origin.requests[path])


def plan(node, keys):
    """Has the policy ask for its keys, and waits until so many have been fetched or skipped."""

    def done():
        return node.metric("edged_prefetches_total") + node.metric("edged_prefetches_skipped_total")

    before = done()
    node.get("/cue")
    wait_until(lambda: done() == before + keys, "the prefetches")


def test_a_url_that_fails_is_not_asked_for_at_every_plan(node, origin, path):
    answers = {
        f"{path}/gone": reply(status=404, cache=None),
        f"{path}/locked": reply(status=401, cache=None),
        f"{path}/private": reply(cache="private"),
        f"{path}/failing": reply(status=503, cache=None),
        f"{path}/busy": reply(status=429, cache=None),
        f"{path}/cut": [WANTED[:-1], Origin.CLOSE],
    }
    for each, answer in answers.items():
        origin.on(each, WANTED, answer, WANTED)
        node.get(each)
    for _ in range(2):
        plan(node, len(answers))
    assert [prefetches(origin, each) for each in answers] == [1] * len(answers)
    assert node.metric("edged_prefetch_failures_total", cause="not-storable") == 3
    assert node.metric("edged_prefetch_failures_total", cause="origin-error") == 3

    # A client's request shows that the URL is back.
    for each in answers:
        node.get(each)
    plan(node, len(answers))
    assert all(node.get(each).hit for each in answers)


def test_what_was_purged_is_not_fetched_back(node, origin, path):
    paths = url, prefix, tagged, held, soft = [f"{path}/{number}" for number in range(5)]
    for each in paths:
        origin.on(each, reply(bytes(WANTED_SIZE), {"Cache-Tag": "tag" + each[-1]}))
    node.get(held)
    plan(node, 1)
    for each in (url, prefix, tagged, soft):
        node.get(each)
    for purge in ({"url": url}, {"prefix": prefix}, {"tag": "tag2"}, {"url": held}):
        node.purge(**purge)
    node.purge(url=soft, soft=True)
    plan(node, 5)
    assert [node.explain(each)["cached"] for each in paths] == [False, False, False, False, True]


def test_a_stalled_origin_leaves_no_backlog(node, origin, path):
    gate, paths = Gate(), [f"{path}/{number}" for number in range(AT_ONCE + 4)]
    for each in paths:
        origin.on(each, WANTED, [gate, WANTED])
        node.get(each)
    node.get("/cue")
    wait_until(lambda: prefetches(origin, *paths) == AT_ONCE, "the first prefetches")
    # The policy has yet to decide on the others, so its pace and its hours will hold for them.
    assert node.metric("edged_policy_asked_total") == AT_ONCE
    origin.on(paths[-2], reply("small enough to be admitted"))
    node.get(paths[-2])
    gate.set()
    wait_until(lambda: node.metric("edged_prefetches_total") == len(paths) - 1, "the other prefetches")
    assert (prefetches(origin, paths[-2]), prefetches(origin, paths[-1])) == (0, 1)


def test_prefetching_goes_on_after_a_restart_and_purges_hold(node, origin, path):
    paths = kept, before, after = [f"{path}/{number}" for number in range(3)]
    for each in paths:
        origin.on(each, reply(bytes(WANTED_SIZE), {"Vary": "Accept-Language"}, cache="public, max-age=600"))
        node.get(each, {"Accept-Language": "de", "Cookie": "secret", "Authorization": "secret"})
    assert node.explain(kept)["estimates"] == {"wanted": True}
    node.purge(url=before)
    node.restart()
    assert b"secret" not in (node.data_dir / "recipes").read_bytes()
    node.purge(url=after)
    node.kill()
    node.start()
    wait_until(
        lambda: node.explain(f"http://site.test{kept}")["estimates"] == {"wanted": True}, "the recipes"
    )
    plan(node, 3)
    assert [prefetches(origin, each) for each in paths] == [1, 0, 0]
    assert node.get(kept, {"Accept-Language": "de"}).hit


def test_explain_finds_a_variant_that_has_no_recipe(node, origin, path):
    origin.on(path, reply(bytes(WANTED_SIZE), {"Vary": "Cookie"}))
    node.get(path, {"Cookie": "secret"})
    assert node.explain(path)["estimates"] == {"wanted": True}
