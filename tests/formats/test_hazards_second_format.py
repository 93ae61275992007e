"""Every release opens version 2 of hazard's estimates.

hazard2.msgpack.xz was made by running this module. Released data is never remade.
"""

import asyncio
import lzma
import tempfile
import time
from pathlib import Path

import msgspec

from edged import clock
from edged.cache.policy import estimates
from tests.cache.fuzzing import exercise, new_cache

FIXTURE = Path(__file__).with_name("hazard2.msgpack.xz")


def test_its_records_and_weights(stored, caplog):
    cache = new_cache("hazard")
    estimates.restore(stored, "hazard", cache.policy)
    assert caplog.messages == []
    summary = cache.policy.summary()
    assert summary["history_keys"] > 50 and summary["learning_steps_total"] > 0
    exercise(cache, 300, clock.now())
    assert len(cache) > 0


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        exercise(cache := new_cache("hazard"), 400, time.time())
        asyncio.run(estimates.save(Path(scratch), "hazard", cache.policy))
        files = {"estimates-hazard": Path(scratch, "estimates-hazard").read_bytes()}
    FIXTURE.write_bytes(lzma.compress(msgspec.msgpack.encode({"files": files, "made_at": time.time()})))
