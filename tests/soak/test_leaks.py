"""Leaks that the soak found. An idle node never runs the collector, so these nodes have it off."""

import sys

import pytest

from tests.soak.rig import descriptors
from tests.support import CutOff, Origin, reply, wait_until

WITHOUT_COLLECTOR = [
    sys.executable,
    "-c",
    "import gc, runpy; gc.disable(); runpy.run_module('edged', run_name='__main__')",
]
LARGE = bytes(3_000_000)


def test_a_cut_body_gives_up_its_spool_file(start, origin, path):
    node = start(command=WITHOUT_COLLECTOR)
    origin.on(path, [reply(LARGE)[:-1], Origin.CLOSE])
    with pytest.raises(CutOff):
        node.get(path)
    wait_until(lambda: "/spool-" not in "".join(descriptors(node.process.pid)), "the spool file to close")


def test_a_failed_revalidation_does_not_keep_purged_chunks(start, start_redis, origin, path):
    redis = start_redis()
    node = start("--redis", redis.url, "--hot-tier", "0", command=WITHOUT_COLLECTOR)
    origin.on(path, reply(LARGE, {"ETag": '"1"'}), Origin.CLOSE)
    node.get(path)
    node.wait_until_stored()
    assert node.purge(url=path, soft=True) == 1
    assert node.get(path).cache_status["detail"] == "stale-if-error"
    assert node.purge(url=path) == 1
    wait_until(lambda: not redis.stored(), "the chunks to go")
