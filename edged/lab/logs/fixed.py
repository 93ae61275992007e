"""Formats whose fields have fixed places: Common and Combined, and other proxies' defaults."""

import re
from collections.abc import Sequence
from functools import lru_cache

from edged.lab.csv.dates import DateReader
from edged.lab.csv.text import OpenLine
from edged.lab.logs.guessed import HOST, place_of, words
from edged.lab.logs.layout import SAMPLE_RECORDS, groups_of, split_parser
from edged.lab.logs.requests import (
    IN_QUOTES,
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

# The first alternative is the usual request line, which then needs no splitting.
_COMMON = re.compile(
    rf' \[([^\[\]]{{8,48}}+)\] ++(?:"GET ([^ "]++) HTTP/\d\.\d"|"({IN_QUOTES})")'
    r" ++(\d\d\d) ++(\d{1,18}|-)(?!\S)"
)
_REQUEST = f'"(?P<request>{IN_QUOTES})"'
# The groups have the names by which `Layout` knows such fields.
PATTERNS = {
    "an AWS load balancer's log": r"(?:[a-z0-9]++ )?(?P<time>\d{4}-\S++) \S++ (?P<client>\S+):\d++ \S++ \S++ "
    r"(?P<target_processing_time>\S++) \S++ (?P<elb_status_code>\d{1,3}|-) \S++ \S++ (?P<sent_bytes>\d++) "
    + _REQUEST,
    "Squid's native log": r"(?P<time>\d{9,10}(?:\.\d++)?) ++(?P<elapsed_ms>-?\d++) (?P<client>\S++) "
    r"(?P<cache_status>[A-Z_]++)/(?P<status>\d{1,3}) (?P<bytes>\d++) (?P<method>\S++) (?P<url>\S++) "
    r"(?:\S++ \S++ (?P<content_type>\S++))?",
    "HAProxy's HTTP log": r"(?P<client_ip>\S+):\d++ \[(?P<time>[^\]]++)\] \S++ \S++ (?:-?\d++/){3}"
    r"(?P<response_time_ms>-?\d++)/\S++ (?P<status_code>-?\d++) \+?(?P<bytes>\d++) "
    r"(?:\S++ ){5}(?:\{[^}]*+\} )*+" + _REQUEST,
    # Istio puts three more fields after the flags.
    "Envoy's default log": rf"\[(?P<start_time>[^\]]++)\] {_REQUEST} (?P<response_code>\d++) \S++ "
    r'(?:\S++ \S++ "[^"]*+" |"[^"]*+" ){0,2}\d++ (?P<bytes_sent>\d++) (?P<duration_ms>\d++) \S++ '
    r'"(?P<x_forwarded_for>[^"]*+)" "(?:[^"]|"(?! "))*+" "[^"]*+" "(?P<authority>[^"]*+)"',
    "an S3 access log": r"\S++ (?P<bucket>\S++) \[(?P<time>[^\]]++)\] (?P<remote_ip>\S++) "
    rf"\S++ \S++ [A-Z]++\.\S++ \S++ {_REQUEST} (?P<http_status>\d++|-) \S++ (?:\d++|-) "
    r"(?P<object_size>\d++|-) \S++ (?P<turn_around_time_ms>\S++) ",
}
# A name with or without a port, or an address with one. A bare address there is a proxy's or a client's.
_VIRTUAL_HOST = re.compile(r"(?=[\d.-]*+[^\d.:-])[\w.-]++(?::\d+)?|[\d.]++:\d+|\[[\w:.]++\]:\d+")
_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+(?![\w.-])|[0-9a-f]*:[0-9a-f]*:")


def pattern_parser(name: str, lines: Sequence[str], dates: DateReader) -> Parser | None:
    pattern = re.compile(r"\s*+" + PATTERNS[name])
    return split_parser(name, list(pattern.groupindex), groups_of(pattern), lines, dates)


def common_parser(lines: Sequence[str], dates: DateReader) -> Parser:
    """`[host] client ident user [time] "request" status bytes`. The host may also be the ident, or follow."""
    found = [(line, match) for line in lines[:SAMPLE_RECORDS] if (match := _COMMON.search(line))]
    tails = [words(line[match.end() :]) for line, match in found]
    # A referer or a user agent can look like a host, but not in nearly every line.
    host_at = place_of(HOST.fullmatch, tails, range(max(map(len, tails), default=0))[:50])
    hosts: set[str] = set()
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
        host, client, place = _host_and_client(line[:start])
        if host:
            hosts.add(place)
        elif host_at is not None:
            tail = words(line[end:])
            host = "".join(tail[host_at : host_at + 1]).strip("-")
            if isinstance(line, OpenLine) and (len(tail) <= host_at + 1 or not HOST.fullmatch(host)):
                raise Skip(SkipReason.CUT_SHORT)
            hosts.add(f"field {host_at + 1} after the size")
        time, target, request, status, sent = match.groups()
        method = "GET"
        if target is None:
            method, target = split_request_line(request)
        if target.startswith(("http://", "https://")):
            hosts.add("the request's URL")
        size = least_size(method, status, 0 if sent == "-" else int(sent))
        try:
            return read_time(time), key_of(host, target), size, client, NO_VERSION, None
        except ValueError:
            raise Skip(SkipReason.BAD_TIME) from None

    def describe() -> str:
        host = (
            f"host from {' or '.join(sorted(hosts))}" if hosts else "no host, so equal paths are one object"
        )
        return (
            "Common or Combined: client from the first of the three fields before the [time], "
            f"status and size from the two after the request; {host}"
        )

    return Parser(parse, describe)


@lru_cache(maxsize=8192)
def _host_and_client(start: str) -> tuple[str, str, str]:
    """Read the words before the time, which may follow a prefix. The third result says where the host was."""
    fields = start.replace(", ", ",").split()
    if not fields or fields[0].startswith("#"):
        raise Skip(SkipReason.NOT_A_REQUEST)
    # The ident is nearly always "-", while a user's name may be several words.
    ident = fields.index("-", 1) if "-" in fields[1:] else max(len(fields) - 2, 1)
    client, before = fields[ident - 1], fields[ident - 2] if ident > 1 else ""
    # An address with a port is a virtual host's, if the usual three fields follow it.
    after_client = _ADDRESS.match(before) and (
        ident == len(fields) - 1 or not _VIRTUAL_HOST.fullmatch(before)
    )
    if after_client and not _ADDRESS.match(client) and _VIRTUAL_HOST.fullmatch(client):
        return client, client_of(before), "the field after the client"
    if _VIRTUAL_HOST.fullmatch(before):
        return before, client_of(client), "the field before the client"
    if len(fields) > ident + 2 and HOST.fullmatch(fields[-1]):
        return fields[-1], client_of(client), "the field before the time"
    if len(fields) > ident and HOST.fullmatch(fields[ident]):
        return fields[ident], client_of(client), "the field after the client"
    return "", client_of(client), ""
