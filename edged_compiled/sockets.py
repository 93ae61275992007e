"""Calls on sockets that do not block. A compiled caller gets those of `compiler/sockets.pxi` instead."""

import os
import select
from typing import Any, Final

MOST_READ: Final = 256 * 1024
MOST_PIECES: Final = 64
MOST_READY: Final = 1024


def receive(descriptor: int, most: int) -> bytes | None:
    """Up to `MOST_READ` bytes. None if nothing has come, and empty at the end."""
    try:
        return os.read(descriptor, min(most, MOST_READ))
    except BlockingIOError:
        return None


def transmit(descriptor: int, pieces: list[Any], more: bool) -> int:
    """How much the kernel took of the first `MOST_PIECES`, which are bytes or views of them.

    Compiled, if `more` is to follow at once, the kernel waits for that to fill the last packet.
    """
    try:
        return os.writev(descriptor, pieces[:MOST_PIECES])
    except BlockingIOError:
        return 0


def splice_view(descriptor: int, outlet: int, inlet: int, view: memoryview, start: int, stop: int) -> int:
    """How much the kernel took of this part of a file's mapping, which must never change.

    Compiled, its pages go through a pipe that does not block, and that is left empty. That saves sendfile's
    search for each page. It takes nothing if the socket's buffer is smaller, or if vmsplice is forbidden.
    """
    return 0


def ready_now(epoll: select.epoll) -> list[int]:
    """For up to `MOST_READY` descriptors: the number, times 256, plus the low byte of its events."""
    return [descriptor << 8 | events & 255 for descriptor, events in epoll.poll(0, MOST_READY)]
