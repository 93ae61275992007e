"""Cache-Control (RFC 9111 §5.2) and CDN-Cache-Control (RFC 9213)."""

import functools
import re

import http_sf

from edged.http.headers import Headers, mask, split_list
from edged_compiled import Int

MOST_SECONDS = 2**31
_MOST_KEPT = 256
_TARGETED: Int = mask([b"cdn-cache-control"])
_RESTRICTION = re.compile(rb"(?:^|[;\s])(private|no-store|no-cache|must-revalidate|max-age)(?![\w-])")
_TAKES_SECONDS = ("max-age", "s-maxage", "stale-while-revalidate", "stale-if-error")


def parse_seconds(value: bytes) -> int | None:
    """delta-seconds (§1.2.2): digits only, clamped."""
    if not value.isdigit():
        return None
    return min(int(value.lstrip(b"0")[:11] or b"0"), MOST_SECONDS)


class Directives:
    """The directives of one header, read once."""

    def __init__(self, arguments: dict[str, bytes | None], text: bytes, targeted: bool = False) -> None:
        self.arguments = arguments
        self.text = text
        self.targeted = targeted
        """They came from CDN-Cache-Control, which also replaces Expires."""
        self.no_store: bool = "no-store" in arguments
        self.no_cache: bool = "no-cache" in arguments
        self.private: bool = "private" in arguments
        self.public: bool = "public" in arguments
        self.must_revalidate: bool = "must-revalidate" in arguments
        self.proxy_revalidate: bool = "proxy-revalidate" in arguments
        self.must_understand: bool = "must-understand" in arguments
        self.only_if_cached: bool = "only-if-cached" in arguments
        self.max_age: int | None = self.seconds("max-age")
        self.s_maxage: int | None = self.seconds("s-maxage")
        self.min_fresh: int | None = self.seconds("min-fresh")
        self.stale_while_revalidate: int | None = self.seconds("stale-while-revalidate")
        self.stale_if_error: int | None = self.seconds("stale-if-error")

    def has(self, name: str) -> bool:
        return name in self.arguments

    def seconds(self, name: str) -> int | None:
        """None if absent. An invalid argument counts as 0, so that it grants nothing (§4.2.1)."""
        if name not in self.arguments:
            return None
        return parse_seconds(self.arguments[name] or b"") or 0


NONE: Directives = Directives({}, b"")


_parsed: dict[bytes | None, Directives] = {}
"""A site has few different values."""


def parse_cache_control(value: bytes | None) -> Directives:
    directives: Directives | None = _parsed.get(value)
    if directives is None:
        if len(_parsed) >= _MOST_KEPT:
            _parsed.clear()
        directives = _parsed[value] = _parse(value)
    return directives


def _parse(value: bytes | None) -> Directives:
    """The first of a repeated directive counts (§4.2.1)."""
    arguments: dict[str, bytes | None] = {}
    for member in split_list(value or b""):
        name, equals, argument = member.partition(b"=")
        if len(argument) >= 2 and argument[0] == argument[-1] == ord('"'):
            argument = argument[1:-1]
        arguments.setdefault(name.lower().decode("latin-1"), argument if equals else None)
        # A typo such as `private; max-age=0` spoils what a member grants, but not what it forbids.
        for found in _RESTRICTION.findall(member.partition(b'"')[0].lower()):
            arguments.setdefault(found.decode(), None)
    return Directives(arguments, value or b"")


@functools.lru_cache(maxsize=256)
def _parse_targeted(value: bytes) -> Directives | None:
    try:
        members = http_sf.parse(value, tltype="dictionary")
    except ValueError:
        return None
    if not isinstance(members, dict) or not members:
        return None
    arguments: dict[str, bytes | None] = {}
    for name, member in members.items():
        argument = member[0] if isinstance(member, tuple) else member
        if name in _TAKES_SECONDS:
            arguments[name] = b"%d" % argument if type(argument) is int else None
        elif argument is not False:
            arguments[name] = None
    return Directives(arguments, value, True)


def of_request(headers: Headers) -> Directives:
    value: bytes | None = headers.get(b"cache-control")
    return NONE if value is None else parse_cache_control(value)


def of_response(headers: Headers) -> Directives:
    """A valid, non-empty CDN-Cache-Control wholly replaces Cache-Control (RFC 9213 §2.2)."""
    targeted: bytes | None = headers.get(b"cdn-cache-control") if headers.present & _TARGETED else None
    return (_parse_targeted(targeted) if targeted else None) or of_request(headers)
