"""Reads the head of an HTTP/1 request, strictly: whatever is ambiguous is refused (RFC 9112 §2 to §6)."""

from __future__ import annotations

import re
from typing import Final

from edged.http import forwarding, urls
from edged.http.headers import EXTENSION, Headers, mask, scan, token_end
from edged.http.messages import CHUNKED, Request
from edged.http.purge_protocols import PURGE_METHODS, Networks, among
from edged_compiled import COMPILED, Int, Pointer

_END: bytes = b"\r\n\r\n"
_TARGET_RUN = re.compile(rb"[\x21-\x7e\x80-\xff]*")
_VERSION = re.compile(rb" HTTP/(\d\.\d)\r\n")
_MOST_SITES: Final = 1024
_LONGEST_PURGE: Final = 256 * 1024
"""Shops name thousands of tags in one."""
_PURGES = tuple([method + b" " for method in PURGE_METHODS])
_FRAMING: Int = mask([b"content-length", b"transfer-encoding"])
_CONNECTION: Int = mask([b"connection"])
_FORWARDED: Int = mask([b"forwarded"]) | EXTENSION
# Tunnelling these would let a client speak to the origin around every rule here.
_REFUSED_UPGRADES = (b"h2", b"http/", b"tls/")


class BadRequest(Exception):
    """The request gets this status, and its connection is closed."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


class Sites:
    """The sites that hosts name on one listener. The latest are kept, for new connections."""

    def __init__(self, scheme: bytes, default_host: bytes) -> None:
        """`default_host` stands in for an HTTP/1.0 client's Host."""
        self.scheme = scheme
        self.default_host = default_host
        self._known: dict[bytes, bytes] = {}

    def of(self, host: bytes) -> bytes | None:
        """None if it is invalid."""
        site: bytes | None = self._known.get(host)
        if site is None and (site := urls.site(self.scheme, host)) is not None:
            if len(self._known) >= _MOST_SITES:
                self._known.clear()
            self._known[host] = site
        return site


class RequestParser:
    """The requests of one connection. After `parse`, `used` and `keep_alive` describe the one it returned."""

    def __init__(self, sites: Sites, peer: bytes, trusted: bool) -> None:
        self.max_head_size: Int = 32 * 1024
        self.max_header_count: Int = 100
        self.purge_from: Networks = ()
        self.trusted = trusted
        self.used: Int = 0
        self.keep_alive = False
        self._sites = sites
        self._peer = peer
        self._searched: Int = 0
        self._pipelines = False
        self._host: bytes | None = None
        self._site: bytes | None = None

    def parse(self, data: bytes) -> Request | None:
        """The request at the start of `data`, or None if more is needed. Raises `BadRequest`."""
        # Most reads are exactly one head. If this is not, it breaks the grammar at its first empty line.
        if len(data) <= self.max_head_size and data.endswith(_END) and not self._pipelines:
            try:
                return self._parse(data, len(data) - 4)
            except BadRequest:
                self._pipelines = True
        limit: Int = self.max_head_size
        if len(data) >= limit and self.may_be_a_purge(data):
            limit = _LONGEST_PURGE
        end: Int = data.find(_END, self._searched, limit)
        if end < 0:
            self._check_beginning(data, limit)
            return None
        return self._parse(data, end)

    def may_be_a_purge(self, data: bytes) -> bool:
        """Whether `data` starts with one, from a peer that may send them or pass them on."""
        if not (self.purge_from and data.startswith(_PURGES)):
            return False
        return self.trusted or among(self._peer, self.purge_from)

    def _parse(self, data: bytes, end: Int) -> Request:
        self._searched, self.used = 0, end + 4
        text: Pointer = data
        space: Int = token_end(data, 0)
        stop: Int = _target_end(data, space + 1)
        if space == 0 or text[space] != 32 or stop == space + 1:
            raise BadRequest(400, "the request line is malformed")
        version: bytes = b"1.1" if data.startswith(b" HTTP/1.1\r\n", stop) else _version(data, stop)
        method: bytes = b"GET" if data.startswith(b"GET ") else data[:space]
        return self.assemble(method, data[space + 1 : stop], version, scan(data, stop + 11, end + 2))

    def assemble(self, method: bytes, target: bytes, version: bytes, headers: Headers | None) -> Request:
        """The checks that hold in every version of HTTP. Raises `BadRequest`."""
        if headers is None:
            raise BadRequest(400, "a header line is malformed")
        if headers.count > self.max_header_count:
            raise BadRequest(431, f"the request has more than {self.max_header_count} headers")
        if method == b"CONNECT":
            raise BadRequest(405, "this is a reverse proxy, and does not take CONNECT")
        request: Request = Request(method, target, headers)
        request.version, request.peer, request.trusted = version, self._peer, self.trusted
        modern: bool = version != b"1.0"
        self._find_site(request, modern, target.startswith(b"/"))
        if headers.present & _FRAMING:
            request.framing = _framing(headers, modern)
        self._read_connection(request, modern)
        return request

    def _check_beginning(self, data: bytes, limit: Int) -> None:
        if len(data) >= limit:
            status = 414 if data.find(b"\n", 0, limit) < 0 else 431
            raise BadRequest(status, f"the request's head is longer than {limit} bytes")
        method: Int = token_end(data, 0)
        plausible = data == b"\r" or (method > 0 and data[method : method + 1] in (b"", b" "))
        if not plausible or data.find(b"\n\n", self._searched) >= 0:
            raise BadRequest(400, "this is not HTTP/1.1")
        self._searched = max(0, len(data) - 3)

    def _find_site(self, request: Request, modern: bool, is_path: bool) -> None:
        # Repeated Host lines are joined by a comma, which no valid authority holds.
        host: bytes | None = request.headers.get(b"host")
        if host is None and not modern:
            host = self._sites.default_host
        if host != self._host:
            self._host, self._site = host, None if host is None else self._sites.of(host)
        site: bytes | None = self._site
        if site is not None and host is not None:
            if not is_path and (request.method, request.target) != (b"OPTIONS", b"*"):
                absolute = urls.split(request.target)
                if absolute is None:
                    raise BadRequest(400, "the target is neither a path nor an http URL")
                host, request.target = urls.authority(absolute[0]), absolute[1]
                site = self._sites.of(host)
            if self.trusted and request.headers.present & _FORWARDED:
                site = forwarding.site_of_request(request.headers, self._sites.scheme, host)
        if site is None:
            raise BadRequest(400, "the request needs exactly one valid host")
        request.site = site

    def _read_connection(self, request: Request, modern: bool) -> None:
        headers: Headers = request.headers
        value: bytes | None = headers.get(b"connection") if headers.present & _CONNECTION else None
        if value is None or value == b"keep-alive" or value == b"close":
            self.keep_alive = modern if value is None else value != b"close"
            return
        options: list[bytes] = headers.tokens(b"connection")
        self.keep_alive = b"close" not in options and (modern or b"keep-alive" in options)
        if modern and b"upgrade" in options:
            refused = [name for name in headers.tokens(b"upgrade") if name.startswith(_REFUSED_UPGRADES)]
            request.upgrade = None if refused else headers.get(b"upgrade") or None


def _target_end(data: bytes, position: Int) -> Int:
    if not COMPILED:
        return _TARGET_RUN.match(data, position).end()  # type: ignore[union-attr]
    text: Pointer = data
    stop: Int = len(data)
    while position < stop and text[position] > 32 and text[position] != 127:
        position += 1
    return position


def _version(data: bytes, position: Int) -> bytes:
    match = _VERSION.match(data, position)
    if match is None:
        raise BadRequest(400, "the request line is malformed")
    if not match[1].startswith(b"1"):
        raise BadRequest(505, "this connection takes only HTTP/1.0 and HTTP/1.1")
    return b"1.0" if match[1] == b"1.0" else b"1.1"


def _framing(headers: Headers, modern: bool) -> Int:
    coding: bytes | None = headers.get(b"transfer-encoding")
    length: bytes | None = headers.get(b"content-length")
    if coding is None and length is not None:
        digits: bytes = length.lstrip(b"0")
        if not length.isdigit() or len(digits) > 18:
            raise BadRequest(400, "Content-Length is not one number")
        return int(digits or b"0")
    if not modern or length is not None or coding is None or coding.lower() != b"chunked":
        raise BadRequest(
            400, "the only transfer coding taken is chunked, in HTTP/1.1 and without Content-Length"
        )
    return CHUNKED
