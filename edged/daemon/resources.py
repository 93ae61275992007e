"""Whether this machine, and the cgroup that edged is in, have the memory and disk that the settings need."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from edged.cache.record import CHUNK_SIZE
from edged.setting_types import MIB
from edged.settings import Settings
from edged.units import format_size

_PROCESS = 100 * MIB
_CGROUPS = Path("/sys/fs/cgroup")


def memory() -> int:
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Those of this process's cgroup and its ancestors, in both versions."""
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                if not controllers:
                    yield _CGROUPS / group / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _CGROUPS / "memory" / group / "memory.limit_in_bytes"


def warnings(settings: Settings) -> Iterator[str]:
    in_redis = 0 if settings.redis else settings.capacity
    needed = in_redis + settings.workers * (
        min(settings.hot_tier, settings.capacity + settings.disk_capacity) + _PROCESS
    )
    if needed > (present := memory()):
        cure = (
            "lower capacity, and set disk_capacity for large files"
            if in_redis
            else "lower hot_tier or workers"
        )
        needs, has = format_size(needed), format_size(present)
        yield f"these settings need {needs} of memory, and there is {has}: {cure}"
    if 0 < settings.disk_capacity <= CHUNK_SIZE:
        yield f"disk_capacity holds nothing, since only bodies over {format_size(CHUNK_SIZE)} go to the disk"
    wanted = [("the embedded Redis's snapshot", settings.data_path(), in_redis)]
    wanted.append(
        ("disk_capacity", settings.disk_dir or settings.data_path() / "disk", settings.disk_capacity)
    )
    for what, path, size in wanted:
        with contextlib.suppress(OSError):
            usage = shutil.disk_usage(next(each for each in (path, *path.parents) if each.exists()))
            # What is in use may be the cache's own, once it has begun.
            begun = path.is_dir() and any(path.iterdir())
            if size > (room := usage.total if begun else usage.free):
                needs, has = format_size(size), format_size(room) + ("" if begun else " free")
                yield f"{what} needs {needs}, and the file system of {path} has {has}"
