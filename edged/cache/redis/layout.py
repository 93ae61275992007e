"""The names of a node's keys in Redis. The braces put all of an object's keys in one cluster slot."""

import re
from typing import NamedTuple

from edged.cache.record import FORMAT, chunk_count
from edged_compiled import Int

SOFT = b":soft"
"""After a record's name."""
_DIGITS: bytes = bytes([b"0123456789abcdef".find(byte) & 255 for byte in range(256)])


class KeyName(NamedTuple):
    key: int
    soft: bool
    chunks: int
    """0 unless this is a chunk."""


class KeyLayout:
    """Makes and reads one node's key names."""

    def __init__(self, node: str) -> None:
        prefix = b"edged:%d:%b:" % (FORMAT, node.encode())
        self.pattern = prefix + b"*"
        self.witness = prefix + b"purged"
        """Holds a generation up to which this Redis has carried out every purge."""
        self._opening: bytes = prefix + b"{"
        self._name = re.compile(re.escape(prefix) + rb"\{([0-7][0-9a-f]{15})\}(?:(:soft)|:([0-9a-f]+):\d+)?")

    def record(self, key: int) -> bytes:
        return b"%b%016x}" % (self._opening, key)

    def soft(self, key: int) -> bytes:
        return self.record(key) + SOFT

    def chunk(self, key: int, chunks: int, index: int) -> bytes:
        return self.record(key) + b":%x:%d" % (chunks, index)

    def all_chunks(self, key: int, chunks: int, size: int) -> list[bytes]:
        return [self.chunk(key, chunks, index) for index in range(chunk_count(size))]

    def key_of_record(self, name: bytes) -> Int:
        """-1 for any other name. It is several times quicker than `parse`."""
        start: Int = len(self._opening)
        if len(name) != start + 17 or not name.startswith(self._opening) or not name.endswith(b"}"):
            return -1
        key: Int = 0
        place: Int
        for place in range(start, start + 16):
            digit: Int = _DIGITS[name[place]]
            if digit > 15 or key >> 59:
                return -1
            key = key << 4 | digit
        return key

    def parse(self, name: bytes) -> KeyName | None:
        match = self._name.fullmatch(name)
        return KeyName(int(match[1], 16), bool(match[2]), int(match[3] or b"0", 16)) if match else None
