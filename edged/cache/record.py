"""A stored response, and its bytes in Redis. docs/storage.md states the format."""

import functools
import hashlib
import struct
from typing import Final

import msgspec
from xxhash import xxh3_64_intdigest as checksum

from edged.cache.frames import Corrupt as Corrupt
from edged.http.freshness import Freshness
from edged.http.vary import Variant
from edged_compiled import Int, Pointer, Unsigned

FORMAT: Final = 1
SECOND_FORMAT: Final = 2
"""Of a record with `codings` or `on_disk`, whose body a reader of the first format would misread."""
WHOLE: Final = -1
CHUNK_SIZE: Final = 256 * 1024

_PREAMBLE = struct.Struct(">BQI")
_PREAMBLE_SIZE: Final = 13
_CHECKSUM = struct.Struct(">Q")
_pack_preamble, _unpack_preamble = _PREAMBLE.pack, _PREAMBLE.unpack_from
_new_hash = hashlib.blake2b(digest_size=8).copy
_KEYS_IN_USE: Final = 256


class _KeyInUse:
    """A miss needs its key half a dozen times."""

    def __init__(self) -> None:
        self.url: bytes | None = None
        self.origin = b""
        self.key: int = 0


_keys_in_use: list[_KeyInUse] = [_KeyInUse() for _ in range(_KEYS_IN_USE)]
"""By the URL's hash."""


class Record(msgspec.Struct, array_like=True, gc=False):
    """Everything but the body. Stored as an array, so a new field goes last and has a default."""

    url: bytes
    origin: bytes
    status: int
    head: bytes
    """The status line and headers, without Age and Content-Length."""
    freshness: Freshness
    born: float
    """When its age was zero."""
    fetched_at: float
    """When the request that fetched or confirmed it was sent."""
    keep_until: float
    variant: Variant | None = None
    tags: tuple[bytes, ...] = ()
    size: int = 0
    digest: int = 0
    generation: int = 0
    """Rises with every write and every purge on a node."""
    chunks: int = 0
    """The generation under which the body's chunks were written, or 0 for a body kept with the record."""
    part: int = WHOLE
    """For a piece of a larger object, the number of the slice in which it starts."""
    offset: int = 0
    total: int = 0
    validator: bytes | None = None
    codings: tuple[tuple[bytes, int], ...] = ()
    """If the body is several codings in a row, their names and lengths. The first is the origin's."""
    on_disk: bool = False
    """Its chunks are one file, and are not in Redis."""

    @property
    def format(self) -> int:
        return SECOND_FORMAT if self.codings or self.on_disk else FORMAT

    @property
    def expires(self) -> float:
        return self.born + self.freshness.lifetime

    @property
    def resource(self) -> int:
        return resource_key(self.origin, self.url, self.part)

    @property
    def key(self) -> int:
        return key_of(self)


def _hash(data: bytes) -> Int:
    """The first 63 bits of its BLAKE2b."""
    state = _new_hash()
    state.update(data)
    digest: bytes = state.digest()
    byte: Pointer = digest
    key: Int = 0
    place: Int
    for place in range(7):
        key = key << 8 | byte[place]
    return key << 7 | byte[7] >> 1


def _whole_key(origin: bytes, url: bytes) -> Int:
    return _hash(b"%b\n-1\n%b" % (origin, url))


def resource_key(origin: bytes, url: bytes, part: int = WHOLE) -> int:
    """Shared by a URL's variants. Users of a key compare the URL too, so a collision is only a miss."""
    if part != WHOLE:
        return _hash(b"%b\n%d\n%b" % (origin, part, url))
    place: Int = hash(url)
    known: _KeyInUse = _keys_in_use[place & (_KEYS_IN_USE - 1)]
    if known.url != url or known.origin != origin:
        known.key, known.url, known.origin = _whole_key(origin, url), url, origin
    return known.key


def key_of(record: Record) -> int:
    return variant_key(resource_key(record.origin, record.url, record.part), record.variant)


def has_key(record: Record, key: Int) -> bool:
    """For a key that is needed only once."""
    if record.variant is None and record.part == WHOLE:
        return _whole_key(record.origin, record.url) == key
    return key_of(record) == key


def variant_key(resource: int, variant: Variant | None) -> int:
    if variant is None:
        return resource
    return _hash(msgspec.msgpack.encode((resource, variant.names, variant.values)))


@functools.lru_cache(maxsize=1024)
def shared(variant: Variant | None) -> Variant | None:
    """One instance for equal variants, of which a site has few."""
    return variant


pack = msgspec.msgpack.Encoder().encode
_unpack = msgspec.msgpack.Decoder(Record).decode


def unpack(packed: bytes) -> Record:
    try:
        return _unpack(packed)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Corrupt(str(error)) from None


def encode(record: Record, inline_body: bytes) -> bytes:
    packed: bytes = pack(record)
    version = SECOND_FORMAT if record.codings or record.on_disk else FORMAT
    return b"".join([_pack_preamble(version, checksum(packed), len(packed)), packed, inline_body])


def record_length(value: bytes) -> int:
    """How much of a value `decode_record` needs."""
    return _PREAMBLE_SIZE + (_unpack_preamble(value)[2] if len(value) >= _PREAMBLE_SIZE else 0)


def decode_record(value: bytes) -> tuple[Record, int]:
    """The record at the start of a value, and where it ends."""
    if len(value) < _PREAMBLE_SIZE:
        raise Corrupt("the record is cut short")
    byte: Pointer = value
    version: Int = byte[0]
    expected: Unsigned = 0
    end: Int = 0
    place: Int
    for place in range(1, 9):
        expected = expected << 8 | byte[place]
    for place in range(9, _PREAMBLE_SIZE):
        end = end << 8 | byte[place]
    end += _PREAMBLE_SIZE
    packed: bytes = value[_PREAMBLE_SIZE:end]
    found: Unsigned = checksum(packed)
    if found != expected:
        raise Corrupt("the record fails its checksum")
    record = unpack(packed)
    if version != (SECOND_FORMAT if record.codings or record.on_disk else FORMAT):
        raise Corrupt("the record is in an unknown format")
    return record, end


def decode(value: bytes) -> tuple[Record, bytes]:
    end: Int
    record, end = decode_record(value)
    body: bytes = value[end:]
    if not record.chunks and checksum(body) != record.digest:
        raise Corrupt("the body fails its checksum")
    return record, body


def chunk_count(size: int) -> int:
    return -(-size // CHUNK_SIZE)


def _chunk_checksum(chunks: int, index: int, data: bytes | memoryview) -> bytes:
    """The seed ties a chunk to its place in one body."""
    return _CHECKSUM.pack(checksum(data, checksum(b"%d %d" % (chunks, index))))


def encode_chunk(chunks: int, index: int, data: bytes) -> bytes:
    return _chunk_checksum(chunks, index, data) + data


def decode_chunk(chunks: int, index: int, value: bytes) -> memoryview:
    data = memoryview(value)[_CHECKSUM.size :]
    if value[: _CHECKSUM.size] != _chunk_checksum(chunks, index, data):
        raise Corrupt("a chunk fails its checksum")
    return data
