"""The disk tier, on a real daemon: what it keeps, and that each fault of the disk costs only misses."""

import hashlib
import random
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from edged.daemon import resources
from edged.settings import Settings
from policies.disk import LARGEST_IN_MEMORY
from tests.soak.rig import descriptors
from tests.support import Edged, Gate, needs, ranged, reply, wait_until
from tests.support.daemon import run
from tests.support.disks import hanging

MIB = 1 << 20
SETTINGS = """
    capacity = "1MiB"
    hot_tier = 0
    disk_capacity = "200MiB"
    max_object_size = "20MiB"
"""
FILE = {"ETag": '"1"', "Accept-Ranges": "bytes"}
NOISE = random.Random(0).randbytes(MIB + 1)


def content(size):
    return (NOISE * (size // len(NOISE) + 1))[:size]


def same(response, body):
    """Without printing megabytes if it is not."""
    return hashlib.sha256(response.body).digest() == hashlib.sha256(body).digest()


def files(directory):
    return [file for file in directory.rglob("*-*") if file.is_file()]


def stock(edge, origin, path, body, headers=FILE):
    origin.on(path, ranged(body, headers))
    assert same(edge.get(path), body)
    edge.wait_until_stored()


@pytest.fixture(scope="module", params=[1, pytest.param(3, marks=pytest.mark.slow)])
def _edge(request, tmp_path_factory, origin):
    node = Edged(tmp_path_factory.mktemp("disk"), origin.url, "--workers", request.param, settings=SETTINGS)
    yield node
    node.stop()
    assert "Traceback" not in node.log, node.log


@pytest.fixture
def edge(_edge):
    """Every test ends by showing that a purge leaves no file."""
    yield _edge
    _edge.purge(all=True)
    wait_until(lambda: not files(_edge.data_dir / "disk"), "the files to go")
    assert _edge.metric("edged_disk_occupancy_bytes") == 0


@pytest.mark.parametrize("size", [300_000, 3 * MIB + 7, 18 * MIB])
def test_a_body_larger_than_the_capacity_hits_whole_and_in_ranges(edge, origin, path, size):
    stock(edge, origin, path, body := content(size))
    for _ in range(3):
        response = edge.get(path)
        assert response.hit and same(response, body)
    for first, last in [(5, 9), (size - 10, size - 1), (size // 2, size - 2)]:
        assert same(edge.get(path, {"Range": f"bytes={first}-{last}"}), body[first : last + 1])
    assert origin.count(path) == 1 and edge.explain(path)["objects"][0]["on_disk"]
    status = edge.status()
    assert (status["occupancy_bytes"], status["disk"]["occupancy_bytes"]) == (0, size)


def test_small_bodies_stay_in_redis_and_an_object_may_move_between_tiers(edge, origin, path):
    origin.on(
        path, reply(small := content(LARGEST_IN_MEMORY)), reply(large := small + b"."), reply("small again")
    )
    for body, on_disk in [(small, 0), (large, 1), (b"small again", 0)]:
        assert same(edge.get(path, {"Cache-Control": "no-cache"}), body)
        edge.wait_until_stored()
        assert same(edge.get(path), body) and edge.status()["objects"] == 1
        wait_until(lambda: len(files(edge.data_dir / "disk")) == on_disk, "its file")  # noqa: B023


def test_a_revalidation_keeps_the_file_and_variants_have_their_own(edge, origin, path):
    def answer(request):
        headers = {"ETag": '"1"', "Vary": "X-Kind"}
        return reply(
            content(MIB) + request["x-kind"].encode(), headers, 304 if request["if-none-match"] else 200
        )

    origin.on(path, answer)
    for kind in "ab":
        edge.get(path, {"X-Kind": kind})
    edge.wait_until_stored()
    before = sorted(files(edge.data_dir / "disk"))
    assert edge.purge(url=path, soft=True) == 2
    assert [edge.get(path, {"X-Kind": kind}).body[-1:] for kind in "abab"] == [b"a", b"b"] * 2
    edge.wait_until_stored()
    assert len(before) == 2 and sorted(files(edge.data_dir / "disk")) == before and origin.count(path) == 4


def test_a_huge_object_is_fetched_once_in_slices_that_its_clients_share(edge, origin, path):
    body, gate = content(24 * MIB + 5), Gate()
    serve = ranged(body, FILE)
    origin.on(path, lambda request: [gate, serve(request)])
    with ThreadPoolExecutor(3) as pool:
        asking = [pool.submit(edge.get, path) for _ in range(3)]
        wait_until(lambda: origin.count(path) and edge.status()["connections"] == 3, "all to ask")
        gate.set()
    assert all(each.result().status == 200 and same(each.result(), body) for each in asking)
    asked = [request["range"] for request in origin.requests[path] if request["range"]]
    assert len(asked) == len(set(asked)) == 25
    edge.wait_until_stored()
    before, again = origin.count(path), edge.get(path)
    assert again.hit and same(again, body) and origin.count(path) == before


def test_a_huge_object_that_cannot_be_sliced_still_arrives(edge, origin, path):
    origin.on(path, reply(body := content(21 * MIB), FILE))
    assert all(same(edge.get(path), body) for _ in range(2))


def flip(file, position):
    with file.open("r+b") as damaged:
        damaged.seek(position)
        byte = damaged.read(1)[0]
        damaged.seek(position)
        damaged.write(bytes([byte ^ 1]))


@pytest.mark.parametrize(
    "damage",
    [
        lambda file: file.unlink(),
        lambda file: file.write_bytes(file.read_bytes()[:-100]),
        lambda file: flip(file, 17 * MIB),
        # Moved first, or the node could make its folders again while they are being deleted.
        lambda file: shutil.rmtree(file.parents[2].rename(file.parents[3] / "gone")),
    ],
    ids=["deleted", "truncated", "changed", "vanished"],
)
def test_damage_costs_one_miss(edge, origin, path, damage):
    stock(edge, origin, path, body := content(18 * MIB), {})
    assert edge.get(path).hit
    (file,) = files(edge.data_dir / "disk")
    damage(file)
    wait_until((file.parents[1] / "incoming").exists, "the directory")
    response = edge.get(path)
    assert not response.hit and same(response, body)
    wait_until(lambda: edge.get(path).hit, "it to be stored again")
    assert edge.metric("edged_task_failures_total", task="disk") >= 1
    processes = edge.status()["processes"]
    held = lambda pid: [target for target in descriptors(pid) if file.name in target]  # noqa: E731
    wait_until(lambda: not any(map(held, [processes["owner"], *processes["workers"]])), "the file to close")


def test_a_file_that_is_kept_open_is_not_served_once_purged(edge, origin, path):
    for body in content(3 * MIB), content(3 * MIB)[::-1]:
        stock(edge, origin, path, body)
        for _ in range(4):
            response = edge.get(path)
            assert response.hit and same(response, body)
        edge.purge(url=path)


def test_damage_that_is_found_late_is_made_good_from_the_origin(edge, origin, path):
    stock(edge, origin, path, body := content(18 * MIB))
    (file,) = files(edge.data_dir / "disk")
    subprocess.run(["touch", "-r", file, stamp := edge.data_dir / "stamp"], check=True)
    flip(file, 17 * MIB + 5)
    subprocess.run(["touch", "-r", stamp, file], check=True)
    assert same(edge.get(path), body) and origin.last(path)["range"].startswith(f"bytes={17 * MIB}-")


@pytest.mark.slow
def test_a_disk_that_does_not_answer_costs_only_misses(start, origin, path, tmp_path):
    edge = start(settings=SETTINGS)
    bodies = {f"{path}/{name}": content(size) for name, size in [("a", MIB), ("b", 2 * MIB), ("small", 9)]}
    for target, body in bodies.items():
        stock(edge, origin, target, body)
    first, second, small = bodies
    with ThreadPoolExecutor(1) as pool, hanging(files(edge.data_dir / "disk"), tmp_path):
        waiting = pool.submit(edge.get, first)
        wait_until(lambda: edge.status()["connections"], "the request")
        assert edge.get(small).hit and not waiting.done()
        assert not waiting.result().hit and same(waiting.result(), bodies[first])
        response = edge.get(second)
        assert not response.hit and same(response, bodies[second])
        wait_until(lambda: edge.metric("edged_disk_failing") == 1, "the gauge")
        assert "does not answer" in edge.status()["disk"]["error"]
    wait_until(lambda: "works again" in edge.log, "the disk to be used again")
    for target, body in bodies.items():
        wait_until(lambda: edge.get(target).hit, "it to be stored again")  # noqa: B023
        assert same(edge.get(target), body)
    edge.purge(all=True)
    wait_until(lambda: not files(edge.data_dir / "disk"), "the files to go")


def test_files_outlast_a_restart_and_a_kill_leaves_no_orphan(start, origin, path, tmp_path):
    edge = start("--disk-dir", disk := tmp_path / "elsewhere", settings=SETTINGS)
    stock(edge, origin, path, body := content(3 * MIB))
    (kept,) = files(disk)
    edge.restart()
    whole = reply(content(10 * MIB))
    origin.on(f"{path}/cut", [whole[: 8 * MIB], gate := Gate()])
    with edge.connect() as client:
        client.ask(f"{path}/cut")
        wait_until(lambda: len(files(disk)) == 2, "the draft")
        shutil.copy(kept, kept.with_name(kept.name + "0"))
        edge.kill()
    gate.set()
    edge.start()
    wait_until(lambda: files(disk) == [kept], "the orphans to go")
    response = edge.get(path)
    assert response.hit and same(response, body)


def test_a_full_tier_takes_only_what_is_asked_for_again(start, origin, path):
    edge = start("--policy", "lru", "--disk-capacity", "2MiB", settings=SETTINGS)
    for name in "abc":
        stock(edge, origin, f"{path}/{name}", content(MIB))
    assert [edge.explain(f"{path}/{name}")["cached"] for name in "abc"] == [True, True, False]
    edge.get(f"{path}/c")
    assert [edge.explain(f"{path}/{name}")["cached"] for name in "abc"] == [False, True, True]
    wait_until(lambda: len(files(edge.data_dir / "disk")) == 2, "the evicted file to go")


@needs("mount")
def test_a_full_or_read_only_file_system_costs_only_misses(start, origin, path, tmp_path):
    (disk := tmp_path / "small").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "edged", disk]).returncode:
        pytest.skip("needs the right to mount")
    try:
        edge = start("--disk-dir", disk, settings=SETTINGS)
        assert "disk_capacity needs 200.0 MiB" in edge.log
        for number in [*range(5)] * 2:
            stock(edge, origin, f"{path}/{number}", content(3 * MIB))
        stock(edge, origin, f"{path}/large", content(12 * MIB))
        assert 0 < edge.status()["disk"]["occupancy_bytes"] <= edge.status()["disk"]["usable_bytes"] < 8 * MIB
        edge.stop()
        subprocess.run(["mount", "-o", "remount,ro", disk], check=True)
        edge.start()
        for number in range(3):
            stock(edge, origin, f"{path}/new{number}", content(3 * MIB))
        assert edge.metric("edged_disk_failing") == 1 and "Read-only" in edge.status()["disk"]["error"]
        subprocess.run(["mount", "-o", "remount,rw", disk], check=True)
        wait_until(lambda: "works again" in edge.log, "the disk to be used again")
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


def test_settings_that_the_machine_cannot_meet_are_warned_of():
    said = run("check", "--origin", "http://a.test", "--capacity", "900TiB", "--disk-capacity", "900TiB")
    assert (
        said.returncode == 0
        and "of memory, and there is" in said.stderr
        and "disk_capacity needs" in said.stderr
    )
    assert run("check", "--origin", "http://a.test", "--capacity", "1MiB").stderr == ""


def test_a_new_disk_tier_is_checked_against_the_free_space(tmp_path, monkeypatch):
    monkeypatch.setattr(
        resources.shutil, "disk_usage", lambda _: SimpleNamespace(total=9 << 30, free=1 << 30)
    )

    def warnings(size):
        return list(
            resources.warnings(Settings(origin="http://a.test", disk_capacity=size, disk_dir=tmp_path))
        )

    assert [each.endswith("has 1.0 GiB free") for each in warnings("2GiB")] == [True]
    assert ["holds nothing" in each for each in warnings("100KiB")] == [True]
    (tmp_path / "node").mkdir()
    assert warnings("2GiB") == []
