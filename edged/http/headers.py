"""Header fields, kept as the bytes that were sent."""

from __future__ import annotations

import re
from collections.abc import Container

Line = tuple[bytes, bytes]

# RFC 9110 §7.6.1, and RFC 9111 §3.1 for the proxy authentication fields. Trailers are not relayed.
HOP_BY_HOP = frozenset(
    {
        b"connection",
        b"keep-alive",
        b"proxy-authenticate",
        b"proxy-authentication-info",
        b"proxy-authorization",
        b"proxy-connection",
        b"te",
        b"trailer",
        b"transfer-encoding",
        b"upgrade",
    }
)

_MEMBER = re.compile(rb'(?:[^,"]|"(?:[^"\\]|\\.)*+"?)++', re.DOTALL)


def split_list(value: bytes) -> list[bytes]:
    """The non-empty members of a list (RFC 9110 §5.6.1). A comma in a quoted string divides nothing."""
    parts = _MEMBER.findall(value) if b'"' in value else value.split(b",")
    return [member for part in parts if (member := part.strip(b" \t"))]


class Headers:
    """An immutable header section. Look-ups take lower-case names."""

    __slots__ = ("lines", "values")

    def __init__(self, lines: list[Line]) -> None:
        self.lines = lines
        self.values = {name.lower(): value for name, value in lines}
        """Each name's lines, joined by commas (RFC 9110 §5.3)."""
        if len(self.values) != len(lines):
            grouped: dict[bytes, list[bytes]] = {}
            for name, value in lines:
                grouped.setdefault(name.lower(), []).append(value)
            self.values = {name: b", ".join(values) for name, values in grouped.items()}

    @classmethod
    def parse(cls, block: bytes) -> Headers:
        """The inverse of `serialize`. Not for bytes from the network."""
        return cls([line.partition(b": ")[::2] for line in block.split(b"\r\n") if line])

    def __contains__(self, name: bytes) -> bool:
        return name in self.values

    def get(self, name: bytes) -> bytes | None:
        return self.values.get(name)

    def all(self, name: bytes) -> list[bytes]:
        if name not in self.values:
            return []
        return [value for spelled, value in self.lines if spelled.lower() == name]

    def first(self, name: bytes) -> bytes | None:
        return next(iter(self.all(name)), None)

    def tokens(self, name: bytes) -> list[bytes]:
        """The members of a case-insensitive list, in lower case."""
        value = self.values.get(name)
        return split_list(value.lower()) if value else []

    def without(self, names: Container[bytes]) -> Headers:
        kept = [line for line in self.lines if line[0].lower() not in names]
        return self if len(kept) == len(self.lines) else Headers(kept)

    def plus(self, *lines: Line) -> Headers:
        return Headers([*self.lines, *lines])

    def end_to_end(self) -> Headers:
        """What a proxy may forward (RFC 9110 §7.6.1)."""
        return self if HOP_BY_HOP.isdisjoint(self.values) else self.without(self.hop_by_hop())

    def hop_by_hop(self) -> frozenset[bytes]:
        usual = self.values.get(b"connection", b"keep-alive") == b"keep-alive"
        return HOP_BY_HOP if usual else HOP_BY_HOP.union(self.tokens(b"connection"))

    def serialize(self, omit: Container[bytes] = ()) -> bytes:
        return b"".join([b"%b: %b\r\n" % line for line in self.lines if line[0].lower() not in omit])
