"""Mixed traffic through every fault. SOAK_SECONDS makes it long, and SOAK_SEED varies it."""

import contextlib
import os
import time

import pytest

from tests.soak import faults
from tests.soak.rig import Rig
from tests.soak.traffic import VISITORS
from tests.soak.website import MIB

pytestmark = pytest.mark.slow

SECONDS = float(os.environ.get("SOAK_SECONDS", 0))
SEED = int(os.environ.get("SOAK_SEED", 0))

# The allocator keeps some freed memory, and each pool of connections keeps as many as were once in use.
MEMORY_SLACK = 32 * MIB
SOCKET_SLACK = 4 * VISITORS


def inflict(rig, chosen, seconds):
    """Every fault once, in a seeded order, and then again while time is left."""
    deadline, traffic = time.monotonic() + seconds, rig.traffic
    with traffic.flowing():
        rig.await_recovery()
        while True:
            for fault in rig.random.sample(chosen, len(chosen)):
                began, traffic.during = time.monotonic(), fault.__name__
                traffic.counts["faults"] += 1
                fault(rig)
                rig.await_recovery()
                print(f"{fault.__name__}: {time.monotonic() - began:.1f} s")
            if time.monotonic() > deadline:
                break
    traffic.visit_everything()


@pytest.mark.timeout(600 + 2 * SECONDS)
def test_soak(tmp_path):
    with contextlib.closing(Rig(tmp_path, SEED)) as rig:
        inflict(rig, faults.FATAL + (faults.SURVIVED if SECONDS else ()), SECONDS / 2)
        # From here on one daemon runs, so that what it leaks adds up.
        before = rig.level()
        inflict(rig, faults.SURVIVED, SECONDS / 2)
        after = rig.level()
        counts = rig.traffic.counts
        print(f"seed {SEED}: {dict(counts)}\nbefore: {before}\nafter: {after}")

        assert after.memory <= before.memory + MEMORY_SLACK
        assert after.sockets <= before.sockets + SOCKET_SLACK
        assert after.other_descriptors <= before.other_descriptors
        expected = (
            "hit",
            "uri-miss",
            "vary-miss",
            "stale",
            "status 206",
            "status 304",
            "post",
            "tag",
            "soft",
        )
        assert [name for name in expected if not counts[name]] == []
        assert rig.node.stop() == 0
        assert "Traceback" not in rig.node.log, rig.node.log


@pytest.mark.timeout(600 + 2 * SECONDS)
def test_soak_with_a_disk(tmp_path):
    with contextlib.closing(Rig(tmp_path, SEED, "--disk-capacity", "16MiB")) as rig:
        others = (faults.kill_redis, faults.kill_worker, faults.cut_power) if SECONDS else ()
        inflict(rig, faults.OF_THE_DISK + others, SECONDS)
        rig.level()
        assert rig.node.stop() == 0
        assert "Traceback" not in rig.node.log, rig.node.log
