"""Moves a busy process's heap to transparent huge pages.

A request touches objects all over the heap, and in a virtual machine each miss in the TLB is costly. Python
maps its memory a megabyte at a time, so the kernel does not choose huge pages for it by itself.
"""

import asyncio
import ctypes
import time
from collections.abc import Iterator
from pathlib import Path

_SETTING = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_MADV_COLLAPSE = 25
_HUGE_PAGE = 2 << 20
_PAGES_IN_ONE = _HUGE_PAGE // 4096
_LEAST_RESIDENT = _PAGES_IN_ONE * 7 // 8
"""The rest of a huge page is memory that the process did not need."""
_CHECK_SECONDS = 1.0
_CPU_SECONDS_BETWEEN = 2.0


def allowed() -> bool:
    try:
        return "[never]" not in _SETTING.read_text()
    except OSError:
        return False


async def keep_collapsing() -> None:
    """An idle process is left alone. Ends at once where the operator has turned huge pages off."""
    due = time.process_time() + _CPU_SECONDS_BETWEEN
    while allowed():
        while time.process_time() < due:
            await asyncio.sleep(_CHECK_SECONDS)
        spent = await asyncio.to_thread(collapse)
        due = time.process_time() + max(_CPU_SECONDS_BETWEEN, 200 * spent)


def collapse() -> float:
    """Returns the CPU time that it took. A kernel before 6.1 refuses, and one short of memory may."""
    began, libc = time.thread_time(), ctypes.CDLL(None)
    resident = ctypes.create_string_buffer(_PAGES_IN_ONE)
    for start in _heap_pages():
        page = ctypes.c_void_p(start), ctypes.c_size_t(_HUGE_PAGE)
        if libc.mincore(*page, resident) == 0 and resident.raw.count(1) >= _LEAST_RESIDENT:
            libc.madvise(*page, _MADV_COLLAPSE)
    return time.thread_time() - began


def _heap_pages() -> Iterator[int]:
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, rights, _, _, _, *name = line.split()
        if rights == b"rw-p" and name in ([], [b"[heap]"]):
            start, stop = (int(each, 16) for each in span.split(b"-"))
            yield from range(-(-start // _HUGE_PAGE) * _HUGE_PAGE, stop - _HUGE_PAGE + 1, _HUGE_PAGE)
