"""What every format makes of a line: a request that counts, or a reason to skip it."""

import re
from collections.abc import Callable
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

Response = tuple[str, float | None, float]
"""The content type or "", the lifetime if it is known, and the seconds that the origin took or 0."""

Request = tuple[float, str, int, str, int, Response | None]
"""Time, key, the object's least size (0 if unknown), client, version (or NO_VERSION), and the rest."""

Batch = tuple[list[float], list[str], list[int], list[str], list[int], list[Response | None]]
"""Many requests, a field at a time."""


class Parser(NamedTuple):
    """One format, as fitted to one file."""

    parse: Callable[[str], Request]
    """Reads one line, or raises Skip."""
    describe: Callable[[], str]
    """The format's name, and which field was taken for what."""


NO_VERSION = -1
LARGEST_SIZE = 1 << 44
IN_QUOTES = r'[^"\\]*+(?:\\.[^"\\]*+)*+'

_ADDRESS_AND_PORT = re.compile(r"(\d+\.\d+\.\d+\.\d+):\d+|\[([^\]]+)\](?::\d+)?")


class SkipReason(Enum):
    METHOD = "the method is not GET"
    STATUS = "the status is not 200, 206 or 304"
    NO_SIZE = "no line gives the object's size"
    NOT_A_REQUEST = "not a request in this file's format"
    FIELDS = "the fields do not match the header"
    CUT_SHORT = "the last line is cut short"
    TOTALS = "a row of totals"
    NO_KEY = "the URL or key is empty"
    BAD_TIME = "the time is unreadable"
    BAD_SIZE = "the size is unreadable"
    BAD_STATUS = "the status is unreadable"
    BAD_LIFETIME = "the lifetime is unreadable"
    BAD_VERSION = "the version is unreadable"


class Skip(Exception):
    """The line is not replayed. The argument is a SkipReason, or None for part of a header."""

    @property
    def reason(self) -> SkipReason | None:
        reason: SkipReason | None = self.args[0]
        return reason

    @property
    def well_formed(self) -> bool:
        return self.reason in (SkipReason.METHOD, SkipReason.STATUS)


def least_size(method: str, status: str, sent: int | None) -> int:
    """What a response of `sent` bytes shows of its object's size. Raises Skip unless the request counts."""
    if method != "GET":
        raise Skip(SkipReason.METHOD)
    if status == "304":
        return 0
    if status != "200" and status != "206":
        raise Skip(SkipReason.STATUS)
    if sent is None:
        return 0
    if not 0 <= sent <= LARGEST_SIZE:
        raise Skip(SkipReason.BAD_SIZE)
    # An empty object takes one byte, and an empty part shows nothing.
    return sent or int(status == "200")


def split_request_line(line: str) -> tuple[str, str]:
    """The method and target in `GET /a b.html HTTP/1.1`. HTTP/0.9 names no protocol."""
    method, _, rest = line.partition(" ")
    target, found, _ = rest.rpartition(" HTTP/")
    return method, target if found else rest


def key_of(host: str, target: str) -> str:
    if not target:
        raise Skip(SkipReason.NO_KEY)
    return host.lower() + target if host and target[0] == "/" else target


@lru_cache(maxsize=1024)
def client_of(address: str) -> str:
    """The first address of a forwarding chain, without the port, which changes with each connection."""
    address = address.partition(",")[0].strip()
    match = _ADDRESS_AND_PORT.fullmatch(address)
    return match[1] or match[2] if match else address
