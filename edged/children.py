"""Child processes that cannot outlive the daemon."""

import asyncio
import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

_PR_SET_PDEATHSIG = 1
_POLL_SECONDS = 0.05


def spawn(command: Sequence[str], last_signal: signal.Signals, **options: Any) -> subprocess.Popen[bytes]:
    """The kernel sends the child `last_signal` when this process ends, however it ends.

    The child has a session of its own, so that Ctrl-C reaches only the daemon, which stops things in order.
    """
    parent = os.getpid()
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def tie() -> None:
        signal.set_wakeup_fd(-1)
        if prctl is not None:
            prctl(_PR_SET_PDEATHSIG, int(last_signal), 0, 0, 0)
        if os.getppid() != parent:
            os._exit(1)

    options.setdefault("stdin", subprocess.DEVNULL)
    return subprocess.Popen(command, preexec_fn=tie, start_new_session=True, **options)


def python(module: str, *arguments: str) -> list[str]:
    """The command that runs one of our modules. `-P` keeps the working directory off its path."""
    return [sys.executable, "-P", "-m", module, *arguments]


@contextlib.contextmanager
def running(
    module: str, *arguments: str, pass_fds: Sequence[int] = (), **options: Any
) -> Iterator[tuple[subprocess.Popen[bytes], socket.socket]]:
    """Run one of our modules until the block ends. Its first argument is its end of the socket."""
    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            command = python(module, str(theirs.fileno()), *arguments)
            child = spawn(command, signal.SIGKILL, pass_fds=[theirs.fileno(), *pass_fds], **options)
        try:
            yield child, ours
        finally:
            child.kill()
            child.wait()


async def ended(child: subprocess.Popen[bytes]) -> int:
    """It polls only where the kernel has no descriptors for processes."""
    with contextlib.suppress(OSError, AttributeError):
        if child.poll() is None:
            await _readable(os.pidfd_open(child.pid))
    while (status := child.poll()) is None:
        await asyncio.sleep(_POLL_SECONDS)
    return status


async def _readable(descriptor: int) -> None:
    """Closes it."""
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    try:
        loop.add_reader(descriptor, ready.set)
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
        os.close(descriptor)


async def stop(child: subprocess.Popen[bytes], timeout: float) -> None:
    """Ask, and then insist."""
    child.terminate()
    child.send_signal(signal.SIGCONT)
    try:
        await asyncio.wait_for(ended(child), timeout)
    except TimeoutError:
        child.kill()
        await ended(child)
