"""What a policy is told of a request and its response, besides the key and the size."""

import secrets
from typing import Final

from xxhash import xxh3_64_intdigest

from edged.http.headers import value_end
from edged.http.messages import Request
from edged_compiled import COMPILED, Int, Pointer, Unsigned

_MOST_TYPES: Final = 1024
_LONGEST_TYPE: Final = 100
_NAME: Final = b"\ncontent-type:"
_types: dict[bytes, str] = {}
_key = secrets.randbits(64)
"""It lives only in memory, so a restart makes strangers of all clients."""


def client_key() -> int:
    return _key


def use_client_key(key: int) -> None:
    """Know clients as another process of this node does."""
    global _key
    _key = key


def client_of(request: Request) -> Int:
    """A keyed hash of its address, or of the addresses that a trusted proxy names. 0 if it has none."""
    address: bytes = (request.trusted and request.forwarded_for()) or request.peer
    if len(address) < 2:
        return 0
    bits: Unsigned = xxh3_64_intdigest(address, _key)
    return bits >> 34 or 1


def type_line(head: bytes) -> bytes:
    """As much of a stored head as `content_type` reads."""
    start: Int = _find_name(head)
    return b"" if start < 0 else head[start : min(start + _LONGEST_TYPE, value_end(head, start + 1))]


def _find_name(head: bytes) -> Int:
    if not COMPILED:
        return head.lower().find(_NAME)
    text: Pointer = head
    name: Pointer = _NAME
    start: Int
    for start in range(len(head) - len(_NAME) + 1):
        if text[start] == 10:
            same: Int = 1
            while same < len(_NAME) and text[start + same] | 32 == name[same]:
                same += 1
            if same == len(_NAME):
                return start
    return -1


def content_type(head: bytes) -> str:
    """The media type. Equal ones are mostly one object."""
    line: bytes = type_line(head)
    found = _types.get(line)
    if found is None:
        if len(_types) >= _MOST_TYPES:
            _types.clear()
        found = _types[line] = line[len(_NAME) :].partition(b";")[0].strip().lower().decode("latin-1")
    return found
