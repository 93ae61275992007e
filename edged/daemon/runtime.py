"""Process-wide set-up, the same in the owner and in each worker."""

import contextlib
import gc
import logging
import resource

_MOST_FILES = 1 << 20


def prepare() -> None:
    logging.basicConfig(format="%(asctime)s edged %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("edged").setLevel(logging.INFO)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError, OSError):
        most = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))


def settle() -> None:
    """Hide the long-lived tables from the collector, which would otherwise walk them in every full pass."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(5000, 10, 10)
