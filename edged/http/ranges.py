"""Byte ranges (RFC 9110 §14). Spans are half-open: `range(start, stop)`."""

import re

from edged.http.headers import split_list
from edged_compiled import Int, Pointer

_CONTENT_RANGE = re.compile(rb"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE)
_MOST_RANGES = 16


class RangeSpec:
    """`first-last`, `first-`, or, with no `first`, the final `last` bytes."""

    def __init__(self, first: int | None, last: int | None) -> None:
        self.first = first
        self.last = last

    def span(self, total: int) -> range:
        """Empty if it cannot be satisfied."""
        if self.first is None:
            return range(max(0, total - (self.last or 0)), total)
        return range(self.first, total if self.last is None else min(total, self.last + 1))


def parse_range(value: bytes | None) -> list[RangeSpec]:
    """Empty if the header is absent or is to be ignored (§14.2)."""
    if value is None or not (value.startswith(b"bytes=") or value[:6].lower() == b"bytes="):
        return []
    if (simple := _simple(value)) is not None:
        return [simple]
    members: list[bytes] = split_list(value[6:])
    specs: list[RangeSpec] = []
    for member in members if len(members) <= _MOST_RANGES else []:
        first, dash, last = member.partition(b"-")
        if not (dash and (first + last).isdigit()) or len(first) > 18 or len(last) > 20:
            return []
        spec: RangeSpec = RangeSpec(int(first) if first else None, int(last) if last else None)
        if spec.first is not None and spec.last is not None and spec.last < spec.first:
            return []
        specs.append(spec)
    return specs


def _simple(value: bytes) -> RangeSpec | None:
    """`bytes=FIRST-` or `bytes=FIRST-LAST`, which is all that players and downloaders send."""
    text: Pointer = value
    dash: Int = 0
    first: Int = 0
    number: Int = 0
    position: Int
    if len(value) > 40:
        return None
    for position in range(6, len(value)):
        if 48 <= text[position] <= 57 and number < 10**17:
            number = number * 10 + text[position] - 48
        elif text[position] == 45 and dash == 0 and position > 6:
            dash, first, number = position, number, 0
        else:
            return None
    if dash == len(value) - 1 and dash:
        return RangeSpec(first, None)
    return RangeSpec(first, number) if dash and number >= first else None


def spans(specs: list[RangeSpec], total: Int) -> list[range] | None:
    """The satisfiable spans, or None if the whole body is the better answer."""
    found: list[range] = []
    size: Int = 0
    spec: RangeSpec
    for spec in specs:
        if span := spec.span(total):
            found.append(span)
            size += len(span)
    return found if specs and total and size <= total else None


def parse_content_range(value: bytes | None) -> tuple[range, int] | None:
    """A 206's span and the whole length, if both are stated and agree (§14.4)."""
    match = _CONTENT_RANGE.fullmatch(value or b"")
    if match is None:
        return None
    first, last, total = map(int, match.groups())
    return (range(first, last + 1), total) if first <= last < total else None


def content_range(start: Int, stop: Int, total: Int) -> bytes:
    return f"Content-Range: bytes {start}-{stop - 1}/{total}\r\n".encode()
