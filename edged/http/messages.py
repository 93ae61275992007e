"""Requests and responses, apart from the version of HTTP that carries them."""

from __future__ import annotations

from http import HTTPStatus
from typing import Final

from edged.http import forwarding
from edged.http.edits import HeaderEdits, RequestEdits
from edged.http.headers import EXTENSION, HOP_BY_HOP, Headers, mask, parse
from edged_compiled import Int, untracked

CHUNKED: Final = -1
UNTIL_CLOSE: Final = -2
"""With a length, the ways in which a body's end may be marked."""

_OF_THE_HOP: Int = HOP_BY_HOP | mask([b"host", b"content-length"])
_PHRASES: dict[int, bytes] = {status.value: status.phrase.encode() for status in HTTPStatus}
_NO_NAMES: frozenset[bytes] = frozenset()
_MAY_FORWARD: Int = EXTENSION | mask([b"forwarded", b"front-end-https", b"true-client-ip"])


@untracked
class Request:
    """A client's request, without its body."""

    def __init__(self, method: bytes, target: bytes, headers: Headers) -> None:
        self.method = method
        self.target = target
        self.headers = headers
        """As they arrived."""
        self.site = b""
        """`scheme://host[:port]`, in normal form."""
        self.version = b"1.1"
        self.framing: Int = 0
        """The length of the body, or `CHUNKED`."""
        self.upgrade: bytes | None = None
        """The protocols that it asks to switch to, if edged would tunnel them."""
        self.peer = b"-"
        self.trusted = False
        """The peer is one of `trusted_proxies`."""
        self.edits: RequestEdits | None = None
        """Its route's."""
        self.changed: Headers | None = None
        """What a plugin has made of `received`."""
        self.plugin_key = b""
        self._received: Headers | None = None
        self._forwarded: Headers | None = None

    def for_rules(self) -> Headers:
        return self.headers if self.changed is None else self.changed

    def received(self) -> Headers:
        """The headers that are end-to-end, and that this peer may send."""
        if self._received is None:
            headers: Headers = self.headers
            vouched = _NO_NAMES if self.edits is None else self.edits.vouched
            if headers.names_own_hop():
                headers = headers.end_to_end()
            if headers.present & _MAY_FORWARD or vouched:
                headers = headers.without(forwarding.untrusted_names(headers, self.trusted, vouched))
            self._received = headers.drop(_OF_THE_HOP)
        return self._received

    def forwarded(self) -> Headers:
        """The client's headers that go to the origin, and so those that Vary may select by."""
        if self._forwarded is None:
            headers: Headers = self.received() if self.changed is None else self.changed
            self._forwarded = headers if self.edits is None else self.edits.apply(headers)
        return self._forwarded

    def selecting(self, names: tuple[bytes, ...]) -> Headers:
        """As `forwarded`, for a look at these names only."""
        usual: bool = len(names) == 1 and names[0] == b"accept-encoding" and not self.headers.names_own_hop()
        if usual and (self.edits is None or not self.edits.removes_codings):
            return self.for_rules()
        return self.forwarded()

    def forwarded_for(self) -> bytes | None:
        """The addresses before the peer's, by a trusted proxy's word."""
        return forwarding.addresses_passed(self.headers) if self.trusted else None


@untracked
class ResponseHead:
    """A response's status and headers. Framing is left to whatever writes it."""

    def __init__(self, status: Int, reason: bytes, headers: Headers | None) -> None:
        self.status = status
        self._reason = reason
        self._headers = headers
        self._packed: bytes | None = None
        self.stated_length: Int = -1
        """Its Content-Length, if it has one that frames its body."""
        self._length: Int = -1
        self._length_line = b""
        self._edits: HeaderEdits | None = None
        self._edited: ResponseHead | None = None

    def headers(self) -> Headers:
        if self._headers is None:
            packed: bytes = self.pack()
            end: Int = packed.index(b"\r\n")
            self._reason, self._headers = packed[13:end], parse(packed[end + 2 :])
        return self._headers

    def with_headers(self, headers: Headers) -> ResponseHead:
        if headers is self.headers():
            return self
        head: ResponseHead = ResponseHead(self.status, self._reason, headers)
        head.stated_length = self.stated_length
        return head

    def without(self, names: Int) -> ResponseHead:
        """`names` is a `mask`."""
        return unpack_head(self.status, self.pack_without(names)) if self.headers().present & names else self

    def edited(self, edits: HeaderEdits) -> ResponseHead:
        """Kept, since a stored response is sent many times on one route."""
        if self._edited is None or self._edits is not edits:
            packed: bytes = self.pack()
            lines: Int = packed.index(b"\r\n") + 2
            head: ResponseHead = unpack_head(self.status, packed[:lines] + edits.applied(packed[lines:]))
            head.stated_length = self.stated_length
            self._edits, self._edited = edits, head
        return self._edited

    def pack(self) -> bytes:
        """The stored form, which is also HTTP/1.1's without the empty line."""
        if self._packed is None:
            self._packed = self.pack_without(0)
        return self._packed

    def pack_without(self, names: Int) -> bytes:
        lines: bytes = self.headers().block_without(names)
        if self.status == 200 and self._reason == b"OK":
            return b"HTTP/1.1 200 OK\r\n" + lines
        return b"HTTP/1.1 %d %b\r\n%b" % (self.status, self._reason, lines)

    def length_line(self, length: Int) -> bytes:
        """Kept, since a stored response is sent many times with one length."""
        if length != self._length:
            self._length, self._length_line = length, b"Content-Length: %d\r\n" % length
        return self._length_line


def unpack_head(status: Int, packed: bytes) -> ResponseHead:
    """The inverse of `ResponseHead.pack`. The headers are read only when they are wanted."""
    head: ResponseHead = ResponseHead(status, b"", None)
    head._packed = packed
    return head


def usual_head(status: Int, headers: Headers) -> ResponseHead:
    return ResponseHead(status, _PHRASES.get(status, b""), headers)
