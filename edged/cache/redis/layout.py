"""The names of a node's keys in Redis. The braces put all of an object's keys in one cluster slot."""

import re
from binascii import hexlify
from typing import NamedTuple

from edged.cache.record import FORMAT, chunk_count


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
        self._name = re.compile(re.escape(prefix) + rb"\{([0-9a-f]{16})\}(?:(:soft)|:([0-9a-f]+):\d+)?")

    def record(self, key: int) -> bytes:
        return self._opening + hexlify(key.to_bytes(8)) + b"}"

    def soft(self, key: int) -> bytes:
        return self.record(key) + b":soft"

    def chunk(self, key: int, chunks: int, index: int) -> bytes:
        return self.record(key) + b":%x:%d" % (chunks, index)

    def all_chunks(self, key: int, chunks: int, size: int) -> list[bytes]:
        return [self.chunk(key, chunks, index) for index in range(chunk_count(size))]

    def parse(self, name: bytes) -> KeyName | None:
        match = self._name.fullmatch(name)
        return KeyName(int(match[1], 16), bool(match[2]), int(match[3] or b"0", 16)) if match else None
