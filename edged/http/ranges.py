"""Byte ranges (RFC 9110 §14). Spans are half-open: `range(start, stop)`."""

import re
from typing import NamedTuple

from edged.http.headers import split_list

_SPEC = re.compile(rb"(\d{1,18})-(\d{1,20})?|-(\d{1,20})")
_CONTENT_RANGE = re.compile(rb"bytes (\d{1,18})-(\d{1,18})/(\d{1,18})", re.IGNORECASE)
_MOST_RANGES = 16


class RangeSpec(NamedTuple):
    """`first-last`, `first-`, or, with no `first`, the final `last` bytes."""

    first: int | None
    last: int | None

    def span(self, total: int) -> range:
        """Empty if it cannot be satisfied."""
        if self.first is None:
            return range(max(0, total - (self.last or 0)), total)
        return range(self.first, total if self.last is None else min(total, self.last + 1))


def parse_range(value: bytes | None) -> list[RangeSpec]:
    """Empty if the field is absent or is to be ignored (§14.2)."""
    unit, _, listed = (value or b"").partition(b"=")
    members = split_list(listed)
    if unit.lower() != b"bytes" or len(members) > _MOST_RANGES:
        return []
    specs = []
    for member in members:
        match = _SPEC.fullmatch(member)
        if match is None:
            return []
        first, last, suffix = (None if group is None else int(group) for group in match.groups())
        if first is not None and last is not None and last < first:
            return []
        specs.append(RangeSpec(first, suffix if first is None else last))
    return specs


def spans(specs: list[RangeSpec], total: int) -> list[range] | None:
    """The satisfiable spans, or None if the whole body is the better answer."""
    found = [span for spec in specs if (span := spec.span(total))]
    return found if specs and total and sum(map(len, found)) <= total else None


def parse_content_range(value: bytes | None) -> tuple[range, int] | None:
    """A 206's span and the whole length, if both are stated and agree (§14.4)."""
    match = _CONTENT_RANGE.fullmatch(value or b"")
    if match is None:
        return None
    first, last, total = map(int, match.groups())
    return (range(first, last + 1), total) if first <= last < total else None


def content_range(span: range, total: int) -> bytes:
    return b"Content-Range: bytes %d-%d/%d\r\n" % (span.start, span.stop - 1, total)
