"""What a policy is told of a request and its response, besides the key and the size."""

from typing import Final

from edged.compiled import Int

_MOST_TYPES: Final = 1024
_LONGEST_TYPE: Final = 100
_NAME: Final = b"\ncontent-type:"
_types: dict[bytes, str] = {}


def type_line(head: bytes) -> bytes:
    """As much of a stored head as `content_type` reads."""
    start: Int = head.find(b"\nContent-Type:")
    if start < 0:
        start = head.lower().find(_NAME)
    if start < 0:
        return b""
    end: Int = head.find(b"\r", start)
    return head[start : min(start + _LONGEST_TYPE, end if end > 0 else len(head))]


def content_type(head: bytes) -> str:
    """The media type. Equal ones are mostly one object."""
    line: bytes = type_line(head)
    found = _types.get(line)
    if found is None:
        if len(_types) >= _MOST_TYPES:
            _types.clear()
        found = _types[line] = line[len(_NAME) :].partition(b";")[0].strip().lower().decode("latin-1")
    return found
