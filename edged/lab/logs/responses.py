"""What a log says of each object besides its size: its type, its lifetime, and how long the origin took."""

import math
import mimetypes
import sys
from array import array
from collections.abc import Iterable, Sequence
from functools import lru_cache

from edged.lab.logs.requests import Response
from edged.lab.replay.trace import Trace

_UNKNOWN: Response = ("", None, 0.0)


class Responses:
    """The last type and lifetime stand, and the origin's times are averaged, favouring the later ones."""

    def __init__(self) -> None:
        self._known: dict[int, Response] = {}

    def add(self, keys: Iterable[int], responses: Sequence[Response | None]) -> None:
        known = self._known
        for key, new in zip(keys, responses, strict=False) if any(responses) else ():
            if new and new != (old := known.get(key, _UNKNOWN)):
                seconds = (old[2] + new[2]) / 2 if old[2] and new[2] else old[2] or new[2]
                known[key] = _media_type(new[0]) or old[0], old[1] if new[1] is None else new[1], seconds

    def fill(self, trace: Trace, old_keys: Iterable[int]) -> bool:
        """Returns whether any type was taken from an extension."""
        rows = [self._known.get(key, _UNKNOWN) for key in old_keys]
        trace.content_types = [
            row[0] or _by_extension(name) for row, name in zip(rows, trace.names, strict=True)
        ]
        if any(row[1] is not None for row in rows):
            trace.lifetimes = array("d", [math.inf if row[1] is None else row[1] for row in rows])
        if any(row[2] for row in rows):
            trace.fetch_seconds = array("d", [row[2] for row in rows])
        return any(taken != row[0] for taken, row in zip(trace.content_types, rows, strict=True))


@lru_cache(maxsize=1024)
def _media_type(text: str) -> str:
    return sys.intern(text.partition(";")[0].strip().lower()[:100]) if "/" in text else ""


def _by_extension(url: str) -> str:
    path = url.partition("?")[0]
    return mimetypes.types_map.get(path[path.rfind(".") :].lower(), "") if "/" in path else ""
