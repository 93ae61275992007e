"""The purge journals on a real node: a full disk, and more purges than they can hold."""

import asyncio
import json
import subprocess
import sys

import pytest

from edged.cache.purge import journal, reserve
from edged.http.purges import Purge
from edged.mesh import purge_log
from edged.mesh.journal import MeshJournal
from tests.cache.redis.shelf import FROM_REDIS, Shelf
from tests.cache.test_fuzz_journal import found, stored
from tests.support import needs, reply, wait_until
from tests.support.daemon import EDGED

MESH_KEY = {"EDGED_MESH_KEY": "a key that is long enough"}
FEW_UNSURE = """
import runpy
from edged.cache.purge import purger
purger._MOST_UNSURE = 3
runpy.run_module("edged", run_name="__main__")
"""


class SmallDisk:
    """A file system in memory, which only commands that begin with `enter` can see."""

    def __init__(self, path):
        path.mkdir()
        self.path = path
        script = 'mount -t tmpfs -o size=16m none "$0" && echo mounted && exec cat'
        self.holder = subprocess.Popen(
            ["unshare", "-rm", "sh", "-c", script, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.enter = ["nsenter", "-t", str(self.holder.pid), "-U", "-m", "--preserve-credentials"]

    def fill(self):
        done = subprocess.run(
            [*self.enter, "sh", "-c", 'cat /dev/zero >> "$0/fill"', self.path], capture_output=True
        )
        assert done.returncode

    def free(self):
        subprocess.run([*self.enter, "rm", self.path / "fill"], check=True)


@pytest.fixture
def disk(tmp_path):
    disk = SmallDisk(tmp_path / "disk")
    with disk.holder:
        if not disk.holder.stdout.readline():
            pytest.skip("needs user namespaces")
        yield disk


def purge_status(node, **asked):
    fields = {"Content-Type": "application/json"}
    return node.admin("/api/purge", fields, "POST", json.dumps(asked).encode()).status


def post(node, targets):
    with node.connect() as client:
        for target in targets:
            assert client.request(target, method="POST", body=b"").status == 200


def journal_bytes(node):
    return sum(file.stat().st_size for file in node.data_dir.glob("purges*"))


@pytest.mark.slow
@needs("unshare", "nsenter")
@pytest.mark.parametrize("store", ["embedded", "external"])
def test_a_node_restarts_warm_on_a_full_disk(start, start_redis, disk, origin, path, store):
    """The embedded server cannot save, so it comes back with what was purged."""
    flags = ["--data-dir", disk.path, *FROM_REDIS]
    if store == "external":
        flags += ["--redis", (url := start_redis().url), "--mesh", url]
    node, shelf = start(*flags, command=[*disk.enter, *EDGED], env=MESH_KEY), Shelf(origin, path, count=6)
    shelf.stock(node)
    node.restart()
    first, second, *kept = shelf.paths
    disk.fill()
    assert any(purge_status(node, url=f"/other/{number}") == 507 for number in range(500))

    for purged in ([first], [first, second]):
        shelf.change(purged[-1:])
        assert purge_status(node, url=purged[-1]) == 507
        assert node.metric("edged_purge_journal_errors_total") > 0
        node.restart()
        node.wait_until_stored()
        assert node.status()["objects"] == len(shelf.paths) - len(purged)
        assert shelf.hits(node, kept) == len(kept)

    disk.free()
    wait_until(lambda: purge_status(node, url="/other") == 200, "purges to be saved again")
    node.restart()
    assert (shelf.hits(node, kept), shelf.hits(node, [first, second])) == (len(kept), 0)
    assert node.metric("edged_purge_journal_widenings_total") == 0


@pytest.mark.slow
def test_posts_to_urls_never_cached_leave_the_next_start_warm(start, origin, path):
    node, shelf = start(*FROM_REDIS), Shelf(origin, path, count=6)
    origin.on(path, reply(cache=None))
    shelf.stock(node)
    node.restart()
    post(node, (f"{path}?{number}" for number in range(50_100)))
    origin.requests.pop(path)
    written, *kept = shelf.paths
    post(node, [written])
    assert journal_bytes(node) < 1 << 20
    node.restart()
    assert (shelf.hits(node, kept), shelf.hits(node, [written])) == (len(kept), 0)
    assert node.warnings() == []


def test_a_post_that_is_not_recorded_still_holds_against_an_older_redis(start, start_redis, origin, path):
    redis, shelf = start_redis(), Shelf(origin, path, count=3)
    origin.on(path, reply(cache=None))
    node = start("--redis", redis.url, *FROM_REDIS, command=[sys.executable, "-c", FEW_UNSURE])
    shelf.stock(node)
    node.stop()
    redis.client.save()
    written, *kept = shelf.paths
    redis.client.delete(*[key for key in redis.stored() if written.encode() in redis.client.get(key)])
    node.start()
    post(node, [*(f"{path}?{number}" for number in range(5)), written])
    assert written.encode() not in (node.data_dir / "purges").read_bytes()
    node.stop()
    redis.kill()
    redis.start()
    node.start()
    assert (shelf.hits(node, kept), shelf.hits(node, [written])) == (len(kept), 0)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [False, True])
def test_posts_to_long_urls_take_bounded_space(start, start_redis, origin, path, mesh):
    node = start(*FROM_REDIS, *(["--mesh", start_redis().url] if mesh else []), env=MESH_KEY)
    origin.on(path, reply())
    targets = [f"{path}?{number:030000}" for number in range(2)]
    for target in targets:
        node.get(target)
    before = node.peak_memory()
    for first in range(1, 8800, 400):
        post(node, (f"{path}?{number:030000}" for number in range(first, first + 400)))
        origin.requests.pop(path)
        assert journal_bytes(node) < (36 if mesh else 1) << 20
    assert node.peak_memory() - before < (80 if mesh else 20) << 20
    node.restart()
    assert [node.get(target).hit for target in targets] == [True, False]


def test_a_journal_that_overflows_in_bytes_says_so(start):
    node = start()
    for number in range(400):
        node.purge(prefix=f"/{number:060000}")
    assert journal_bytes(node) < 10 << 20
    assert node.metric("edged_purge_journal_widenings_total") == node.log.count("purges is full") > 0


@pytest.mark.parametrize("kind", ["url", "tag"])
def test_a_long_purge_covers_exactly_what_it_names(tmp_path, kind):
    purges, names = journal.PurgeJournal(tmp_path / "purges"), [b"/%030000d" % number for number in range(2)]
    records = [stored(purges, b"http://a" + name, (name,)) for name in names]
    purges.add(Purge(kind, names[0]))
    assert (tmp_path / "purges").stat().st_size < 200
    assert [found(journal.PurgeJournal(tmp_path / "purges"), record) for record in records] == [2, 0]


def test_a_reserve_that_overflows_loses_no_purge(tmp_path, monkeypatch):
    monkeypatch.setattr(reserve, "SIZE", 500)
    purges, records = journal.PurgeJournal(tmp_path / "purges"), []
    (tmp_path / "purges.new").mkdir()
    purges._file.close()
    for number in range(40):
        records.append(stored(purges, b"http://a/%d" % number))
        with pytest.raises(OSError):
            purges.add(Purge("url", b"/%d" % number))
    later = stored(purges, b"http://a/later")
    (tmp_path / "purges.new").rmdir()
    restarted = journal.PurgeJournal(tmp_path / "purges")
    assert purges.widened > 0
    assert [found(restarted, record) for record in (*records, later)] == [2] * 40 + [0]


async def test_the_mesh_journal_keeps_its_order_through_rewrites(tmp_path):
    saved, purges = MeshJournal(tmp_path, purge_log.PurgeLog(), 1500), []
    for number in range(1, 5000):
        purges.append(Purge("tag", b"%d" % number))
        saved.record(7, number, purges[-1])
        await asyncio.sleep(0)
    await saved.sync()
    saved.close()
    MeshJournal(tmp_path, log := purge_log.PurgeLog(), 1500).close()
    assert log.floors[7] > 0 and list(log.after(7, log.floors[7])) == purges[log.floors[7] :]
