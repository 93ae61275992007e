"""The head of an origin's response, taken whenever its meaning and its end are clear (RFC 9112 §2 to §6).

docs/http.md lists what is refused.
"""

from __future__ import annotations

import re

from edged.http.headers import TOKEN, UNEVEN, Headers, Line, mask, scan, split_list, value_end
from edged.http.messages import CHUNKED, UNTIL_CLOSE, ResponseHead
from edged.net.chunked import LAST_CHUNK
from edged.net.stream import FramingError
from edged_compiled import COMPILED, Int, Pointer

_HEAD_END = re.compile(rb"\n\r?\n")
_STATUS_LINE = re.compile(rb"HTTP/(\d+(?:\.\d+)?)[ \t]+([1-9]\d\d)(?!\d)(?:\.\d+)?[ \t]?(.*)", re.I | re.S)
_NAME = re.compile(TOKEN)
_LENGTH = re.compile(rb"\+?0*(\d{1,18})")
# Control characters, other than the tab, become spaces (RFC 9110 §5.5).
_SPACES = bytes(32 if (byte < 32 and byte != 9) or byte == 127 else byte for byte in range(256))
_NO_NUMBER = bytes(63 if _SPACES[byte] != byte else byte for byte in range(256))
_COMPRESSIONS = frozenset({b"gzip", b"x-gzip", b"deflate", b"compress", b"x-compress", b"br", b"zstd"})
_CONTENT_LENGTH: Int = mask([b"content-length"])
_CODING: Int = mask([b"transfer-encoding"])
_UPGRADE: Int = mask([b"upgrade"])
_TRAILER: Int = mask([b"trailer"])
_UNEVEN: Int = UNEVEN


def head_end(data: bytes, start: Int, stop: Int) -> Int:
    """Where the first empty line between these positions ends, or 0."""
    if not COMPILED:
        found = _HEAD_END.search(data, start, stop)
        return found.end() if found else 0
    text: Pointer = data
    stop = min(stop, len(data))
    while start + 1 < stop:
        if text[start] == 10:
            if text[start + 1] == 10:
                return start + 2
            if text[start + 1] == 13 and start + 2 < stop and text[start + 2] == 10:
                return start + 3
        start += 1
    return 0


def could_start_a_response(data: bytes) -> bool:
    return data.startswith(b"HTTP/") or b"HTTP/".startswith(data[:5].upper())


def is_shaped_like_a_head(data: bytes) -> bool:
    """Tells a malformed response from the surplus of the body before it."""
    return data.endswith(b"\r\n\r\n") and not data.endswith(LAST_CHUNK) and b"HTTP/1." not in data


class ParsedResponse:
    """A head in clean form, and what it says of its connection."""

    def __init__(self, data: bytes, method: bytes) -> None:
        """`data` runs from the status line to the empty line. Raises `FramingError`."""
        self.status: Int = 0
        self.reason = b""
        self.modern = True
        """Its version is at least HTTP/1.1."""
        self.framing: Int = 0
        self.reusable = False
        """After the body, the connection is open and nothing more will arrive on it."""
        headers: Headers | None = self._read_tidy(data)
        if headers is None:
            headers = self._read_untidy(data)
        self.upgrade: bytes | None = headers.get(b"upgrade") if headers.present & _UPGRADE else None
        self.trailer_names: bytes | None = headers.get(b"trailer") if headers.present & _TRAILER else None
        options: bytes | None = headers.get(b"connection")
        self.head: ResponseHead = ResponseHead(
            self.status, self.reason, self._frame(headers, method).end_to_end()
        )
        if self.framing >= 0 and method != b"HEAD" and self.head.headers().present & _CONTENT_LENGTH:
            self.head.stated_length = self.framing
        if not self.modern or not (
            options is None or options == b"keep-alive" or b"close" not in headers.tokens(b"connection")
        ):
            self.reusable = False

    def _read_tidy(self, data: bytes) -> Headers | None:
        text: Pointer = data
        if len(data) < 17 or not data.startswith(b"HTTP/1.1 ") or not data.endswith(b"\r\n\r\n"):
            return None
        if not (49 <= text[9] <= 57 and 48 <= text[10] <= 57 and 48 <= text[11] <= 57 and text[12] == 32):
            return None
        end: Int = value_end(data, 13)
        if text[end] != 13 or text[end + 1] != 10:
            return None
        self.status = (text[9] - 48) * 100 + (text[10] - 48) * 10 + text[11] - 48
        self.reason = data[13:end]
        headers: Headers | None = scan(data, end + 2, len(data) - 2)
        return None if headers is None or headers.present & _UNEVEN else headers

    def _read_untidy(self, data: bytes) -> Headers:
        lines = [line.rstrip(b"\r \t") for line in data.split(b"\n")]
        match = _STATUS_LINE.fullmatch(lines[0])
        if match is None:
            raise FramingError(f"bad status line {lines[0][:40]!r}")
        if b"\r" in b"".join(lines):
            raise FramingError("a line of the response's head holds a bare CR, which may or may not end it")
        self.status, self.reason = int(match[2]), match[3].translate(_SPACES)
        self.modern = not match[1].startswith((b"0", b"1.0"))
        return Headers(_clean_lines(lines[1:]))

    def _frame(self, headers: Headers, method: bytes) -> Headers:
        """Sets `framing` and `reusable`. Returns the headers with at most one Content-Length, a true one."""
        status: Int = self.status
        stated: bytes | None = headers.get(b"content-length")
        length: Int = -1 if stated is None else _plain_length(stated)
        plain: bool = length > 0
        if stated is not None and not plain:
            length = _agreed_length(stated)
        if (
            plain
            and 200 <= status != 204
            and status != 304
            and method != b"HEAD"
            and not headers.present & _CODING
        ):
            self.framing, self.reusable = length, True
            return headers
        codings = [name.partition(b";")[0].strip() for name in headers.tokens(b"transfer-encoding")]
        chunked: bool = len(codings) > 0 and codings[-1] == b"chunked"
        if stated is not None and (length < 0 or chunked or status < 200 or status == 204):
            headers = headers.drop(_CONTENT_LENGTH)
        elif stated is not None and not plain and stated != b"0":
            headers = headers.drop(_CONTENT_LENGTH).plus([(b"Content-Length", b"%d" % length)])
        if status == 101:
            self.framing = UNTIL_CLOSE
        elif status < 200 or status == 204 or status == 304:
            # Some servers send the body that these headers promise.
            self.reusable = not codings and (stated is None or length == 0)
        elif method == b"HEAD":
            self.reusable = not codings and length == 0
        elif codings and (
            not _COMPRESSIONS.isdisjoint(codings) or (not chunked and b"chunked" in b"".join(codings))
        ):
            raise FramingError(f"the transfer coding {b', '.join(codings)[:40]!r} was not offered")
        elif chunked:
            self.framing, self.reusable = CHUNKED, stated is None and len(codings) == 1
        elif stated is None:
            self.framing = UNTIL_CLOSE
        elif length < 0:
            raise FramingError(f"Content-Length is not one number: {stated[:40]!r}")
        else:
            self.framing, self.reusable = length, not codings
        return headers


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
        name = name.translate(_SPACES).strip(b" \t")
        if colon and _NAME.fullmatch(name):
            # A control character in a length may be a damaged digit, so it must spoil the length.
            table = _NO_NUMBER if name.lower() == b"content-length" else _SPACES
            clean.append((name, value.translate(table).strip(b" \t")))
    return clean


def _plain_length(stated: bytes) -> Int:
    """0 unless it is only digits, and starts with no zero."""
    length: Int = 0
    digit: Int
    for digit in stated:
        if len(stated) > 18 or digit > 57 or digit < (48 if length else 49):
            return 0
        length = 10 * length + digit - 48
    return length


def _agreed_length(stated: bytes) -> Int:
    """Negative if there is none."""
    matches = [_LENGTH.fullmatch(member) for member in split_list(stated)]
    lengths = {int(match[1]) if match else -1 for match in matches}
    return lengths.pop() if len(lengths) == 1 else -1
