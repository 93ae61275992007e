"""The head of an origin's response, taken whenever its meaning and its end are clear (RFC 9112 §2 to §6).

docs/http.md lists what is refused.
"""

import re
from typing import NamedTuple

from edged.http.headers import Headers, Line, split_list
from edged.net.bodies import CHUNKED, UNTIL_CLOSE
from edged.net.chunked import LAST_CHUNK
from edged.net.heads import FramingError

HEAD_END = re.compile(rb"\n\r?\n")
_STATUS_LINE = re.compile(rb"HTTP/(\d+(?:\.\d+)?)[ \t]+([1-9]\d\d)(?!\d)(?:\.\d+)?[ \t]?(.*)", re.I | re.S)
_NAME = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_LENGTH = re.compile(rb"\+?0*(\d{1,18})")
# Control characters, other than the tab, become spaces (RFC 9110 §5.5).
_SPACES = bytes(32 if (byte < 32 and byte != 9) or byte == 127 else byte for byte in range(256))
_COMPRESSIONS = frozenset({b"gzip", b"x-gzip", b"deflate", b"compress", b"x-compress", b"br", b"zstd"})
_CONTENT_LENGTH = frozenset({b"content-length"})


class ResponseHead(NamedTuple):
    status: int
    reason: bytes
    modern: bool
    """Its version is at least HTTP/1.1."""
    headers: Headers
    """In clean form, with at most one Content-Length, which is true."""
    framing: int
    reusable: bool
    """After the body, the connection is open and nothing more will arrive on it."""


def could_start_a_response(data: bytes | bytearray) -> bool:
    return b"HTTP/".startswith(data[:5].upper())


def is_shaped_like_a_head(data: bytes | bytearray) -> bool:
    """Tells a malformed response from the surplus of the body before it."""
    return data.endswith(b"\r\n\r\n") and not data.endswith(LAST_CHUNK) and b"HTTP/1." not in data


def parse(head: bytes, method: bytes) -> ResponseHead:
    """`head` runs from the status line to the empty line."""
    first, *rest = [line.rstrip(b"\r \t") for line in head.split(b"\n")]
    match = _STATUS_LINE.fullmatch(first)
    if match is None:
        raise FramingError(f"bad status line {first[:40]!r}")
    if any(b"\r" in line for line in (first, *rest)):
        raise FramingError("a line of the response's head holds a bare CR, which may or may not end it")
    status, modern = int(match[2]), not match[1].startswith((b"0", b"1.0"))
    headers, framing, certain = _frame(Headers(_clean_lines(rest)), status, method)
    reusable = certain and modern and b"close" not in headers.tokens(b"connection")
    return ResponseHead(status, match[3].translate(_SPACES), modern, headers, framing, reusable)


def _clean_lines(lines: list[bytes]) -> list[Line]:
    """Folded lines are joined, and a line that has no valid name is left out."""
    unfolded: list[list[bytes]] = []
    for line in lines:
        if line.startswith((b" ", b"\t")) and unfolded:
            unfolded[-1].append(line.strip(b" \t"))
        elif line:
            unfolded.append([line.strip(b" \t")])
    clean = []
    for parts in unfolded:
        name, colon, value = b" ".join(parts).partition(b":")
        if colon and _NAME.fullmatch(name := name.translate(_SPACES).strip(b" \t")):
            # A control character in a length may be a damaged digit, so it stays, and spoils the length.
            value = value if name.lower() in _CONTENT_LENGTH else value.translate(_SPACES)
            clean.append((name, value.strip(b" \t")))
    return clean


def _frame(headers: Headers, status: int, method: bytes) -> tuple[Headers, int, bool]:
    """The fields without a false length, the body's framing, and whether the next byte is beyond doubt."""
    stated = headers.get(b"content-length")
    length = None if stated is None else _agreed_length(stated)
    codings = [name.partition(b";")[0].strip() for name in headers.tokens(b"transfer-encoding")]
    chunked = codings[-1:] == [b"chunked"]
    if stated is not None and (length is None or chunked or status < 200 or status == 204):
        headers = headers.without(_CONTENT_LENGTH)
    elif stated is not None and stated != b"%d" % (length or 0):
        headers = headers.without(_CONTENT_LENGTH).plus((b"Content-Length", b"%d" % (length or 0)))
    if status == 101:
        return headers, UNTIL_CLOSE, False
    if status < 200 or status in (204, 304):
        # Some servers send the body that these headers promise.
        return headers, 0, not codings and (stated is None or length == 0)
    if method == b"HEAD":
        return headers, 0, not codings and length == 0
    if not _COMPRESSIONS.isdisjoint(codings) or (not chunked and any(b"chunked" in name for name in codings)):
        raise FramingError(f"the transfer coding {b', '.join(codings)[:40]!r} was not offered")
    if chunked:
        return headers, CHUNKED, stated is None and len(codings) == 1
    if stated is None:
        return headers, UNTIL_CLOSE, False
    if length is None:
        raise FramingError(f"Content-Length is not one number: {stated[:40]!r}")
    return headers, length, not codings


def _agreed_length(stated: bytes) -> int | None:
    matches = [_LENGTH.fullmatch(member) for member in split_list(stated)]
    lengths = {int(match[1]) if match else None for match in matches}
    return lengths.pop() if len(lengths) == 1 else None
