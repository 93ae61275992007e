"""The planner's process: turns snapshots into plans until its socket closes."""

import contextlib
import importlib
import os
import socket
import sys
import traceback

from edged.channel import encode, read_blocking
from policies import registry

_SLOW_IMPORTS = {"policies.hybrid.policy": "sklearn.neural_network"}
"""By a policy's module: what its `solve` will need. Loaded on first use, it would hold up plans."""


def main() -> None:
    os.nice(5)
    policy = registry.load(sys.argv[2])
    if policy.__module__ in _SLOW_IMPORTS:
        importlib.import_module(_SLOW_IMPORTS[policy.__module__])
    with socket.socket(fileno=int(sys.argv[1])) as end, end.makefile("rb") as incoming:
        while True:
            snapshot = []
            while (message := read_blocking(incoming))[0] == "part":
                snapshot.append(message[1])
            try:
                # Nothing is sent until all is solved, so that a failure leaves the last plan whole.
                replies = [encode(("part", part)) for part in policy.solve(snapshot)]
                replies.append(encode(("end", None)))
            except Exception:
                replies = [encode(("failed", traceback.format_exc()))]
            for reply in replies:
                end.sendall(reply)


if __name__ == "__main__":
    with contextlib.suppress(EOFError, ConnectionError):
        main()
