"""Header sections, kept as the bytes that were sent.

One pass checks a section's syntax and picks out the headers that edged acts on. The others cost no object
until something asks for them.
"""

from __future__ import annotations

import re
from collections.abc import Container, Iterable

from edged_compiled import COMPILED, Int, Pointer, untracked

Line = tuple[bytes, bytes]

# RFC 9110 §7.6.1, and RFC 9111 §3.1 for the proxy authentication headers.
OF_ONE_HOP = b"""
    connection keep-alive proxy-authenticate proxy-authentication-info proxy-authorization proxy-connection te
    trailer transfer-encoding upgrade
""".split()
_END_TO_END = b"""
    accept-encoding age authorization cache-control cache-tag cdn-cache-control cdn-loop content-digest
    content-encoding content-language content-length content-location content-range content-type cookie date
    etag expect expires forwarded front-end-https host if-match if-modified-since if-none-match if-range
    if-unmodified-since last-modified location max-forwards range refresh set-cookie set-cookie2
    surrogate-key true-client-ip vary via x-http-method x-http-method-override x-method-override
    cache-tags x-cache-tags x-magento-tags xkey
""".split()
"""With those above, the headers that are picked out. Each has a bit, so there is room for 60."""

EXTENSION: Int = 1
"""In `Headers.present`: some other header's name starts with `X-`, or has an underscore."""
UNEVEN: Int = 2
"""In `Headers.present`: some value has other space around it than one after the colon."""

TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_TOKEN_RUN = re.compile(TOKEN[:-1] + b"*")
_VALUE_RUN = re.compile(rb"[\t\x20-\x7e\x80-\xff]*")
_IN_TOKEN: bytes = bytes(bool(re.fullmatch(TOKEN, bytes([byte]))) for byte in range(256))
_IN_VALUE: bytes = bytes(bool(_VALUE_RUN.fullmatch(bytes([byte]))) for byte in range(256))
_MEMBER = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*+"?)++', re.DOTALL)


class _Name:
    """A header that is picked out. `other` is the next one with the same length and first letter."""

    def __init__(self, text: bytes, bit: Int, other: _Name | None) -> None:
        self.text = text
        self.bit = bit
        self.other = other


_NAMES: dict[bytes, _Name] = {}
_BY_SHAPE: list[_Name | None] = [None] * 1024
for _number, _text in enumerate(OF_ONE_HOP + _END_TO_END):
    _shape = len(_text) << 5 | _text[0] & 31
    _NAMES[_text] = _BY_SHAPE[_shape] = _Name(_text, 4 << _number, _BY_SHAPE[_shape])


def mask(names: Iterable[bytes]) -> Int:
    """The bits of `Headers.present` for these names, which must be among those picked out."""
    bits: Int = 0
    for text in names:
        name: _Name = _NAMES[text]
        bits |= name.bit
    return bits


HOP_BY_HOP: Int = mask(OF_ONE_HOP)


def split_list(value: bytes) -> list[bytes]:
    """The non-empty members of a list (RFC 9110 §5.6.1). A comma in a quoted string divides nothing."""
    if value.find(b",") < 0:
        value = value.strip(b" \t")
        return [value] if value else []
    parts = _MEMBER.findall(value) if b'"' in value else value.split(b",")
    return list(filter(None, [part.strip(b" \t") for part in parts]))


def token_end(data: bytes, position: Int) -> Int:
    if not COMPILED:
        return _TOKEN_RUN.match(data, position).end()  # type: ignore[union-attr]
    return _run_end(data, position, _IN_TOKEN)


def value_end(data: bytes, position: Int) -> Int:
    """Where the first control character other than a tab is."""
    if not COMPILED:
        return _VALUE_RUN.match(data, position).end()  # type: ignore[union-attr]
    return _run_end(data, position, _IN_VALUE)


def _run_end(data: bytes, position: Int, table: bytes) -> Int:
    """Four bytes at a time, while that many are left."""
    text: Pointer = data
    takes: Pointer = table
    stop: Int = len(data)
    while position + 4 <= stop and (
        takes[text[position]]
        & takes[text[position + 1]]
        & takes[text[position + 2]]
        & takes[text[position + 3]]
    ):
        position += 4
    while position < stop and takes[text[position]]:
        position += 1
    return position


def _identify(data: bytes, start: Int, stop: Int) -> _Name | None:
    if not COMPILED:
        return _NAMES.get(data[start:stop].lower())
    text: Pointer = data
    length: Int = stop - start
    name: _Name | None = _BY_SHAPE[length << 5 | text[start] & 31] if length < 32 else None
    while name is not None:
        wanted: Pointer = name.text
        same: Int = 0
        while same < length and text[start + same] | 32 == wanted[same]:
            same += 1
        if same == length:
            return name
        name = name.other
    return None


def _is_extension(data: bytes, start: Int, stop: Int) -> bool:
    if not COMPILED:
        return data[start : start + 2] in (b"x-", b"X-") or data.find(b"_", start, stop) >= 0
    text: Pointer = data
    if text[start] | 32 == 120 and text[start + 1] == 45:
        return True
    while start < stop and text[start] != 95:
        start += 1
    return start < stop


@untracked
class Headers:
    """An immutable header section. Look-ups take lower-case names.

    `block` has the lines as `Name: value` and CRLF, which is also how they are stored.
    """

    def __init__(self, lines: list[Line] | None = None) -> None:
        self.block = b""
        self.present: Int = 0
        """A bit for each header that was picked out; see `mask`."""
        self.repeated: Int = 0
        self.count: Int = 0
        self._picked: dict[bytes, bytes] | None = None
        """May also hold values that were dropped, which `present` rules out."""
        self._lines: list[Line] | None = None
        self._values: dict[bytes, bytes] | None = None
        if lines:
            self.block = block = b"".join([b"%b: %b\r\n" % line for line in lines])
            if not _scan(self, block, 0, len(block)):
                raise ValueError("a header's name or value has a character that HTTP forbids")

    def __contains__(self, name: bytes) -> bool:
        return self.get(name) is not None

    @property
    def lines(self) -> list[Line]:
        if self._lines is None:
            parts = [line.partition(b":") for line in self.block.split(b"\r\n")[:-1]]
            self._lines = [(part[0], part[2].strip(b" \t")) for part in parts]
        return self._lines

    @property
    def values(self) -> dict[bytes, bytes]:
        """Each name's lines, joined by commas (RFC 9110 §5.3)."""
        if self._values is None:
            grouped: dict[bytes, list[bytes]] = {}
            for name, value in self.lines:
                grouped.setdefault(name.lower(), []).append(value)
            self._values = {name: b", ".join(values) for name, values in grouped.items()}
        return self._values

    def get(self, name: bytes) -> bytes | None:
        known: _Name | None = _NAMES.get(name)
        if known is None:
            return self.values.get(name)
        return self._picked[known.text] if self._picked is not None and self.present & known.bit else None

    def all(self, name: bytes) -> list[bytes]:
        value: bytes | None = self.get(name)
        if value is None:
            return []
        if not self.repeated and name in _NAMES:
            return [value]
        return [each for spelled, each in self.lines if spelled.lower() == name]

    def first(self, name: bytes) -> bytes | None:
        value: bytes | None = self.get(name)
        return value if value is None or (not self.repeated and name in _NAMES) else self.all(name)[0]

    def tokens(self, name: bytes) -> list[bytes]:
        """The members of a case-insensitive list, in lower case."""
        value: bytes | None = self.get(name)
        return split_list(value.lower()) if value else []

    def drop(self, bits: Int) -> Headers:
        """Without the headers of a `mask`."""
        if not self.present & bits:
            return self
        kept: Headers = Headers()
        kept.block = self.block_without(bits)
        kept.present, kept.repeated, kept.count = self.present & ~bits, self.repeated & ~bits, self.count
        kept._picked = self._picked
        return kept

    def block_without(self, bits: Int) -> bytes:
        block: bytes = self.block
        if not self.present & bits:
            return block
        pieces: list[bytes] = []
        kept_from: Int = 0
        start: Int = 0
        left: Int = self.present & bits
        while left and start < len(block):
            colon: Int = token_end(block, start)
            name: _Name | None = _identify(block, start, colon)
            end: Int = value_end(block, colon) + 2
            if name is not None and name.bit & bits:
                pieces.append(block[kept_from:start])
                kept_from = end
                left &= ~name.bit | self.repeated
            start = end
        pieces.append(block[kept_from:])
        return b"".join(pieces)

    def without(self, names: Container[bytes]) -> Headers:
        """Slower than `drop`, and takes any names."""
        kept = [line for line in self.lines if line[0].lower() not in names]
        return self if len(kept) == len(self.lines) else Headers(kept)

    def plus(self, lines: list[Line]) -> Headers:
        return parse(self.block + Headers(lines).block)

    def names_own_hop(self) -> bool:
        """Whether Connection may name headers beyond the usual ones."""
        options: bytes | None = self.get(b"connection") if self.present & HOP_BY_HOP else None
        return options is not None and options != b"keep-alive" and options != b"close"

    def end_to_end(self) -> Headers:
        """What a proxy may forward (RFC 9110 §7.6.1)."""
        named: Headers = self.without(self.tokens(b"connection")) if self.names_own_hop() else self
        return named.drop(HOP_BY_HOP)


def scan(data: bytes, start: Int, stop: Int) -> Headers | None:
    """The header lines from `start` up to `stop`, or None if they break the grammar of RFC 9112 §5."""
    headers: Headers = Headers()
    if not _scan(headers, data, start, stop):
        return None
    headers.block = data[start:stop]
    return headers


def parse(block: bytes) -> Headers:
    """The inverse of `Headers.block`. Raises ValueError."""
    headers: Headers | None = scan(block, 0, len(block))
    if headers is None:
        raise ValueError("these are not header lines")
    return headers


def _scan(headers: Headers, data: bytes, start: Int, stop: Int) -> bool:
    text: Pointer = data
    picked: dict[bytes, bytes] = {}
    headers._picked = picked
    repeats: dict[bytes, list[bytes]] | None = None
    while start < stop:
        colon: Int = token_end(data, start)
        if colon == start or colon >= stop or text[colon] != 58:
            return False
        end: Int = value_end(data, colon)
        if end + 2 > stop or text[end] != 13 or text[end + 1] != 10:
            return False
        first: Int = colon + 1
        last: Int = end
        while first < last and (text[first] == 32 or text[first] == 9):
            first += 1
        while last > first and (text[last - 1] == 32 or text[last - 1] == 9):
            last -= 1
        if first != colon + 2 or last != end or text[colon + 1] != 32:
            headers.present |= UNEVEN
        name: _Name | None = _identify(data, start, colon)
        if name is None:
            if _is_extension(data, start, colon):
                headers.present |= EXTENSION
        elif headers.present & name.bit:
            headers.repeated |= name.bit
            repeats = repeats or {}
            repeats.setdefault(name.text, [picked[name.text]]).append(data[first:last])
        else:
            headers.present |= name.bit
            picked[name.text] = data[first:last]
        headers.count += 1
        start = end + 2
    if repeats is not None:
        for repeated, values in repeats.items():
            picked[repeated] = b", ".join(values)
    return True
