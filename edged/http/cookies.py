"""The cookies of a request (RFC 6265 §4.2)."""

from __future__ import annotations

from edged.http.globs import Globs
from edged.http.headers import Headers, mask
from edged_compiled import COMPILED, Int, Pointer

COOKIE: Int = mask([b"cookie"])


def joined(request: Headers) -> bytes:
    if request.repeated & COOKIE:
        return b"; ".join(request.all(b"cookie"))
    return request.get(b"cookie") or b""


def pairs(request: Headers) -> list[bytes]:
    """Each as `name=value`."""
    return list(filter(None, [pair.strip() for pair in joined(request).split(b";")]))


def name_of(pair: bytes) -> bytes:
    return pair.partition(b"=")[0].rstrip()


def find(request: Headers, names: Globs) -> bytes | None:
    """The first name that matches. Compiled, it makes no object for the others."""
    if not COMPILED:
        return next(filter(names.matches, map(name_of, pairs(request))), None)
    data: bytes = joined(request)
    text: Pointer = data
    position: Int = 0
    size: Int = len(data)
    while position < size:
        while position < size and (text[position] <= 32 or text[position] == 59):
            position += 1
        start: Int = position
        while position < size and text[position] != 61 and text[position] != 59:
            position += 1
        stop: Int = position
        while stop > start and text[stop - 1] <= 32:
            stop -= 1
        if start < size and names.matches_between(data, start, stop):
            return data[start:stop]
        while position < size and text[position] != 59:
            position += 1
    return None
