"""Every purge from the mesh lands in the store's journal, whose rewrites must not hold up the event loop."""

import asyncio
import os
import shutil
import threading

import pytest

from edged import clock
from edged.cache import frames
from edged.cache.purge import journal
from edged.cache.purge.journal import PurgeJournal
from edged.cache.record import Record
from edged.http.freshness import Freshness
from edged.http.purges import Purge
from tests.mesh.harness import eventually

MOST = 2000


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_PURGES", MOST)
    return tmp_path / "purges"


def purged(purges, number):
    """A record, which is then purged."""
    url = b"http://a/%d" % number
    record = Record(url, b"", 200, b"", Freshness(60), 0, 0, 0, generation=purges.next_generation())
    purges.add(Purge("url", url[5:]))
    return record


def covered_after_a_crash(path, records):
    restarted = PurgeJournal(shutil.copy(path, path.with_name("copy")))
    return all(restarted.verdict(record, restarted.next_generation()) for record in records)


@pytest.mark.parametrize("cause", ["overflow", "repeats", "settle"])
async def test_a_rewrite_takes_many_turns_and_waits_for_the_disk_elsewhere(path, monkeypatch, cause):
    purges, frame, framed, threads = PurgeJournal(path), frames.frame, [], set()
    first = path.stat().st_ino
    monkeypatch.setattr(frames, "frame", lambda value: framed.append(value) or frame(value))
    monkeypatch.setattr(os, "fsync", lambda descriptor: threads.add(threading.current_thread()))
    for number in range(3 * MOST):
        if cause == "settle" and number == MOST:
            purges.settle(1)
        else:
            purged(purges, number if cause == "overflow" else number % MOST)
        await asyncio.sleep(0)
        assert len(framed) < 600
        framed.clear()
        if path.stat().st_ino != first:
            break
    await purges.sync()
    assert threads and threading.current_thread() not in threads


async def test_a_crash_at_any_step_of_a_rewrite_loses_no_purge(path, monkeypatch):
    purges, disk, fsync = PurgeJournal(path), threading.Semaphore(0), os.fsync
    first, waits = path.stat().st_ino, []

    def slow(descriptor):
        if threading.current_thread() is not threading.main_thread():
            waits.append(descriptor)
            assert disk.acquire(timeout=30)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", slow)
    records = [purged(purges, number) for number in range(MOST + 1)]
    synced = asyncio.create_task(purges.sync())
    # While the draft is filled, while it is synced, after it has taken the name, and when all is done.
    for step in range(4):
        await eventually(lambda step=step: len(waits) == step)
        records.append(purged(purges, len(records)))
        assert covered_after_a_crash(path, records) and not synced.done()
        assert (path.stat().st_ino != first) == (step >= 2)
        if step:
            disk.release()
    await synced
    assert len(list(frames.read(b"edged purges 2\n", path.read_bytes()))) < MOST * 0.6


async def test_a_rewrite_that_fails_loses_no_purge_and_is_tried_again(path, monkeypatch):
    purges, fsync = PurgeJournal(path), os.fsync

    def fail_once(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        raise OSError("no room")

    monkeypatch.setattr(os, "fsync", fail_once)
    records = [purged(purges, number) for number in range(MOST + 1)]
    await purges.sync()
    records.append(purged(purges, len(records)))
    assert covered_after_a_crash(path, records) and not path.with_name("purges.new").exists()
    size, later = path.stat().st_size, clock.now() + 2
    monkeypatch.setattr(clock, "now", lambda: later)
    purges.settle(1)
    await purges.sync()
    assert covered_after_a_crash(path, records) and path.stat().st_size < size * 0.6
