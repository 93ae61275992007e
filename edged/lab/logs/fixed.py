"""Formats whose fields have fixed places: Common and Combined, AWS load balancers, and Squid."""

import re
from functools import lru_cache

from edged.lab.csv.dates import DateReader
from edged.lab.csv.text import OpenLine
from edged.lab.logs.requests import (
    NO_VERSION,
    Parser,
    Request,
    Skip,
    SkipReason,
    client_of,
    key_of,
    least_size,
    split_request_line,
)

_QUOTED = r'"([^"\\]*+(?:\\.[^"\\]*+)*+)"'
# The first alternative is the usual request line, which then needs no splitting.
_COMMON = re.compile(
    rf' \[([^\[\]]{{8,48}}+)\] ++(?:"GET ([^ "]++) HTTP/\d\.\d"|{_QUOTED}) ++(\d\d\d) ++(\d{{1,18}}|-)(?!\S)'
)
_LOAD_BALANCER = re.compile(
    r"\s*+(?:[a-z0-9]++ )?(\d{4}-\S++) \S++ (\S+):\d++ \S++ \S++ \S++ \S++ (\d{1,3}|-) \S++ \S++ (\d{1,18}) "
    + _QUOTED
)
_SQUID = re.compile(r"\s*+(\d{9,10}(?:\.\d++)?) ++-?\d++ (\S++) [A-Z_]++/(\d{1,3}) (\d{1,18}) (\S++) (\S++) ")
# A name with or without a port, or an address with one. A bare address there is a proxy's or a client's.
_VIRTUAL_HOST = re.compile(r"(?=[\d.-]*+[^\d.:-])[\w.-]++(?::\d+)?|[\d.]++:\d+|\[[\w:.]++\]:\d+")


def common_parser(dates: DateReader) -> Parser:
    """`[host] client ident user [time] "request" status bytes`, and whatever follows."""
    more_follows = False
    read_time = lru_cache(maxsize=256)(dates.read)

    def parse(line: str) -> Request:
        nonlocal more_follows
        # Text copied from a web page may have no-break spaces.
        match = _COMMON.search(line) or _COMMON.search(line.replace("\xa0", " "))
        if not match:
            raise Skip(SkipReason.NOT_A_REQUEST)
        start, end = match.span()
        if more_follows and end == len(line) and isinstance(line, OpenLine):
            raise Skip(SkipReason.CUT_SHORT)
        more_follows = end + 2 < len(line)
        host, client = _host_and_client(line[:start])
        time, target, request, status, sent = match.groups()
        method = "GET"
        if target is None:
            method, target = split_request_line(request)
        size = least_size(method, status, 0 if sent == "-" else int(sent))
        try:
            return read_time(time), key_of(host, target), size, client, NO_VERSION
        except ValueError:
            raise Skip(SkipReason.BAD_TIME) from None

    return parse


@lru_cache(maxsize=8192)
def _host_and_client(start: str) -> tuple[str, str]:
    """Read the words before the time. Syslog or a container runtime may have put its own in front."""
    words = start.replace(", ", ",").split()
    if not words or words[0].startswith("#"):
        raise Skip(SkipReason.NOT_A_REQUEST)
    # The ident is nearly always "-", while a user's name may be several words.
    ident = words.index("-", 1) if "-" in words[1:] else max(len(words) - 2, 1)
    host = words[ident - 2] if ident > 1 and _VIRTUAL_HOST.fullmatch(words[ident - 2]) else ""
    client = words[ident - 1]
    return host, client_of(client) if ":" in client or "," in client else client


def load_balancer_parser(dates: DateReader) -> Parser:
    """An Application Load Balancer's line, or a Classic one's, which lacks the first field."""

    def parse(line: str) -> Request:
        match = _LOAD_BALANCER.match(line)
        if not match:
            raise Skip(SkipReason.NOT_A_REQUEST)
        time, client, status, sent, request = match.groups()
        method, target = split_request_line(request)
        size = least_size(method, status, int(sent))
        try:
            return dates.read(time), key_of("", target), size, client, NO_VERSION
        except ValueError:
            raise Skip(SkipReason.BAD_TIME) from None

    return parse


def parse_squid(line: str) -> Request:
    """`time elapsed client result/status bytes method URL ...`, Squid's native format."""
    match = _SQUID.match(line)
    if not match:
        raise Skip(SkipReason.NOT_A_REQUEST)
    time, client, status, sent, method, url = match.groups()
    return float(time), url, least_size(method, status, int(sent)), client, NO_VERSION
