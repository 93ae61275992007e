"""Faults of a disk."""

import contextlib
import ctypes
import os


def exchange(one, other):
    """Unlike a plain rename, this cannot bring back a file that edged has just deleted."""
    here, swap = -100, 2
    return ctypes.CDLL(None).renameat2(here, bytes(one), here, bytes(other), swap) == 0


@contextlib.contextmanager
def hanging(files, scratch):
    """Meanwhile, opening any of the files blocks in the kernel, for a pipe with no writer has its name."""
    os.mkfifo(pipe := scratch / "pipe")
    aside = {file: scratch / f"aside{number}" for number, file in enumerate(files)}
    for file, place in aside.items():
        os.link(pipe, place)
        exchange(place, file)
    try:
        yield
    finally:
        for file, place in aside.items():
            exchange(place, file)
            place.unlink()
        os.close(os.open(pipe, os.O_RDWR))
        pipe.unlink()
