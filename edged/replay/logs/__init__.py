"""Access logs and trace files, read into a Trace."""

from __future__ import annotations

import csv
import gzip
import sys
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edged.errors import UserError
from edged.replay.trace import Trace


@dataclass
class Log:
    trace: Trace
    skipped: int
    notes: list[str]


def read_logs(
    paths: Sequence[str], progress: Callable[[int], None] | None = None, date_order: str | None = None
) -> Log:
    """Read `time,key,size,client[,version]` files. `progress` is told the bytes read since its last call."""
    rows = []
    for path in paths:
        try:
            with open(sys.stdin.fileno() if path == "-" else path, "rb") as file:
                data = file.read()
        except OSError as error:
            raise UserError(f"cannot read {path}: {error.strerror}") from error
        if progress:
            progress(len(data))
        text = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode()
        rows += list(csv.DictReader(text.splitlines()))
    rows.sort(key=lambda row: float(row["time"]))
    trace = Trace(versions=array("I") if rows and "version" in rows[0] else None)
    keys: dict[str, int] = {}
    clients: dict[str, int] = {}
    for row in rows:
        if row["key"] not in keys:
            keys[row["key"]] = len(keys)
            trace.sizes.append(int(row["size"]))
        trace.times.append(float(row["time"]))
        trace.keys.append(keys[row["key"]])
        trace.clients.append(clients.setdefault(row["client"], len(clients)))
        if trace.versions is not None:
            trace.versions.append(int(row["version"]))
    trace.names = list(keys)
    return Log(trace, 0, [])
