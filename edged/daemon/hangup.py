"""SIGHUP asks for a reload. One that comes while the process is still starting is kept for later.

This module is loaded before anything else, so it must stay quick to import.
"""

import signal
from collections.abc import Callable

_missed: list[int] = []


def hold() -> None:
    """From now on, SIGHUP does not end the process."""
    signal.signal(signal.SIGHUP, lambda number, _: _missed.append(number))


def deliver_to(reload: Callable[[], None]) -> None:
    """Have the running loop call `reload` for each SIGHUP, and call it now if any was held."""
    import asyncio

    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)
    if _missed:
        _missed.clear()
        reload()
