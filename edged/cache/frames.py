"""The files in the data directory: a line that names the format, then checksummed MessagePack values."""

import struct
from collections.abc import Iterator

import msgspec
from xxhash import xxh3_64_intdigest as checksum

_PREAMBLE = struct.Struct(">IQ")
OVERHEAD = _PREAMBLE.size


class Corrupt(ValueError):
    """These bytes are not what edged wrote."""


def frame(value: object) -> bytes:
    packed = msgspec.msgpack.encode(value)
    return _PREAMBLE.pack(len(packed), checksum(packed)) + packed


def read(magic: bytes, data: bytes) -> Iterator[memoryview]:
    """The packed values in turn. Raises `Corrupt` on reaching damage."""
    if not data.startswith(magic):
        raise Corrupt(f"it does not start with {magic!r}")
    view, position = memoryview(data), len(magic)
    while position < len(data):
        if position + _PREAMBLE.size > len(data):
            raise Corrupt("it is cut short")
        length, expected = _PREAMBLE.unpack_from(data, position)
        position += _PREAMBLE.size
        packed = view[position : position + length]
        if len(packed) != length or checksum(packed) != expected:
            raise Corrupt("it fails its checksum")
        position += length
        yield packed
