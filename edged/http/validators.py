"""Conditional requests, to the origin and from clients (RFC 9111 §4.3, RFC 9110 §13)."""

import re

from edged.http.dates import parse_date
from edged.http.headers import Headers, Line, mask
from edged_compiled import Int

CONDITIONALS: Int = mask([b"if-none-match", b"if-modified-since"])
RANGES: Int = mask([b"range", b"if-range"])
_ENTITY_TAG = re.compile(rb'(?:W/)?("[^"]*"|[^,\s]+)')
# Checksums of one message's own bytes (RFC 9530 §2, RFC 1864, and object stores' own). Repr-Digest is not.
_CHECKSUMS = {b"content-digest", b"content-md5", b"x-ms-content-crc64"} | {
    b"x-amz-checksum-" + name for name in (b"crc32", b"crc32c", b"crc64nvme", b"sha1", b"sha256", b"type")
}
OF_ONE_MESSAGE = frozenset(_CHECKSUMS | {b"content-range"})
"""These stop being true when a body is cut or joined."""
# The stored body depends on these, so a 304 does not replace them (§3.2).
_OF_THE_BODY = OF_ONE_MESSAGE | {b"content-length", b"content-encoding"}
# RFC 9110 §15.4.5: a 304 leaves out what describes the body that it does not carry.
NOT_IN_304 = _OF_THE_BODY | {b"content-type", b"content-language", b"content-disposition"}


def _opaque(tag: bytes) -> bytes:
    return tag.removeprefix(b"W/")


def conditions(stored: Headers) -> list[Line]:
    """§4.3.1."""
    pairs = (
        (b"If-None-Match", stored.first(b"etag")),
        (b"If-Modified-Since", stored.first(b"last-modified")),
    )
    return [(name, value) for name, value in pairs if value]


def confirms(stored: Headers, reply: Headers) -> bool:
    """Whether a 304 is about the stored response (§4.3.4)."""
    ours, theirs = stored.first(b"etag"), reply.first(b"etag")
    if ours and theirs:
        return _opaque(ours) == _opaque(theirs)
    ours, theirs = stored.first(b"last-modified"), reply.first(b"last-modified")
    return not (ours and theirs) or ours == theirs


def freshened(stored: Headers, reply: Headers) -> Headers:
    """§3.2."""
    updates = reply.without(_OF_THE_BODY)
    return stored.without(updates.values).plus(updates.lines)


def not_modified(request: Headers, status: Int, stored: Headers, now: float) -> bool:
    """§4.3.2. If-None-Match compares weakly, and overrides If-Modified-Since."""
    if not 200 <= status < 300:
        return False
    if (listed := request.get(b"if-none-match")) is not None:
        tag = stored.first(b"etag")
        if listed == b"*" or listed == tag:
            return True
        return tag is not None and _opaque(tag) in _ENTITY_TAG.findall(listed)
    since = parse_date(request.get(b"if-modified-since"), now)
    modified = parse_date(stored.first(b"last-modified") or stored.first(b"date"), now)
    return since is not None and modified is not None and modified <= since


def _strong_date(stored: Headers, now: float) -> bytes | None:
    """RFC 9110 §8.8.2.2: Last-Modified is strong if it is at least a second before Date."""
    value = stored.first(b"last-modified")
    modified, date = parse_date(value, now), parse_date(stored.first(b"date"), now)
    return value if modified is not None and date is not None and date - modified >= 1 else None


def strong_validator(stored: Headers, now: float) -> bytes | None:
    """What two ranges must share before they are joined (§3.4)."""
    tag = stored.first(b"etag")
    if tag is None:
        return _strong_date(stored, now)
    return None if tag.startswith(b"W/") else tag


def range_applies(request: Headers, stored: Headers, now: float) -> bool:
    """If-Range (RFC 9110 §13.1.5)."""
    condition = request.get(b"if-range")
    return condition is None or condition in (strong_validator(stored, now), _strong_date(stored, now))
