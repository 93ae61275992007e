"""Between HTTP/2's lists of fields and edged's messages (RFC 9113 §8.2 and §8.3)."""

from __future__ import annotations

from typing import Any, Final

from edged.http.headers import Headers, Line, scan, token_end, value_end
from edged.http.messages import CHUNKED, Request
from edged.net.request_parser import BadRequest, RequestParser
from edged_compiled import Int

VERSION: bytes = b"2.0"

_MOST_KEPT: Final = 4096
_LONGEST_KEPT: Final = 1024
_KEPT: dict[bytes, list[Line]] = {}
_OF_HTTP1 = frozenset({b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"})


def read_request(parser: RequestParser, fields: Any, has_body: bool) -> Request:
    """nghttp2 has checked their characters, and that the pseudo-headers come first. Raises `BadRequest`."""
    method: bytes = b""
    target: bytes = b""
    authority: bytes | None = None
    cookies: list[bytes] | None = None
    pieces: list[bytes] = []
    name: bytes
    value: bytes
    for name, value in fields:
        if name[0] == 58:
            if name == b":path":
                target = value
            elif name == b":method":
                method = value
            elif name == b":authority":
                authority = value
                _add_line(pieces, b"host", value)
        elif name == b"cookie":
            if cookies is None:
                cookies = []
            if value:
                cookies.append(value)
        elif name != b"host" or authority is None or value.lower() != authority.lower():
            _add_line(pieces, name, value)
    if cookies is not None:
        _add_line(pieces, b"cookie", b"; ".join(cookies))
    block: bytes = b"".join(pieces)
    limit: Int = parser.max_head_size
    if len(block) + len(target) > limit:
        raise BadRequest(
            414 if len(target) > limit else 431, f"the request's head is longer than {limit} bytes"
        )
    headers: Headers | None = scan(block, 0, len(block))
    request: Request = parser.assemble(method, target, VERSION, headers)
    if has_body and request.headers.get(b"content-length") is None:
        request.framing = CHUNKED
    return request


def _add_line(pieces: list[bytes], name: bytes, value: bytes) -> None:
    pieces.append(name)
    pieces.append(b": ")
    pieces.append(value)
    pieces.append(b"\r\n")


def response_fields(lines: bytes) -> list[Line]:
    """Of well-formed header lines, which may follow a status line."""
    fields: list[Line] = []
    start: Int = 0
    if lines.startswith(b"HTTP/"):
        fields.append((b":status", lines[9:12]))
        start = value_end(lines, 12) + 2
    while start < len(lines):
        colon: Int = token_end(lines, start)
        end: Int = value_end(lines, colon)
        name: bytes = lines[start:colon].lower()
        if name not in _OF_HTTP1:
            fields.append((name, lines[colon + 1 : end].strip()))
        start = end + 2
    return fields


def kept_fields(lines: bytes) -> list[Line]:
    """As `response_fields`, for lines that are sent again and again. The result must not be changed."""
    fields: list[Line] | None = _KEPT.get(lines)
    if fields is None:
        fields = response_fields(lines)
        if len(_KEPT) >= _MOST_KEPT:
            _KEPT.clear()
        if len(lines) <= _LONGEST_KEPT:
            _KEPT[lines] = fields
    return fields
