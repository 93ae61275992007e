"""The daemon's time: seconds since the epoch as of its start, and steady from then on.

Ages and deadlines use it, so that a step of the wall clock neither revives nor expires anything.
"""

from time import monotonic, time

_offset: float = time() - monotonic()


def now() -> float:
    return monotonic() + _offset


def wall() -> float:
    """For comparing with other machines' dates."""
    return time()


def offset() -> float:
    return _offset


def follow(other_offset: float) -> None:
    """Keep the same time as another process on this machine."""
    global _offset
    _offset = other_offset
