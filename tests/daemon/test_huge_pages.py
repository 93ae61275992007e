"""The heap moves to huge pages where the kernel allows it, and takes little more memory for that."""

import mmap
import re
from pathlib import Path

from edged.daemon import huge_pages

HUGE = 2 << 20


def used(name):
    return int(re.search(rf"^{name}: +(\d+)", Path("/proc/self/smaps_rollup").read_text(), re.M)[1]) << 10


def kernel_collapses():
    with mmap.mmap(-1, 2 * HUGE, flags=mmap.MAP_PRIVATE) as probe:
        probe.write(b"x" * 2 * HUGE)
        try:
            probe.madvise(25)
        except OSError:
            return False
        return True


def test_memory_in_use_moves_and_memory_barely_touched_does_not():
    with (
        mmap.mmap(-1, 16 * HUGE, flags=mmap.MAP_PRIVATE) as full,
        mmap.mmap(-1, 256 * HUGE, flags=mmap.MAP_PRIVATE) as sparse,
    ):
        full.write(b"x" * len(full))
        sparse[::HUGE] = b"x" * 256
        before = used("Anonymous")
        huge_pages.collapse()
        assert used("Anonymous") < before * 8 / 7 + HUGE
        assert (used("AnonHugePages") >= 14 * HUGE) or not kernel_collapses()
        assert full[:] == b"x" * len(full)


async def test_it_obeys_an_operator_who_has_turned_them_off(tmp_path, monkeypatch):
    (setting := tmp_path / "enabled").write_text("always [madvise] never\n")
    monkeypatch.setattr(huge_pages, "_SETTING", setting)
    assert huge_pages.allowed()
    setting.write_text("always madvise [never]\n")
    await huge_pages.keep_collapsing()
    assert not huge_pages.allowed()
