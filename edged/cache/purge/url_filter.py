"""A set of URLs in a fixed space: a Bloom filter that puts all of a URL's bits in one byte."""

import itertools
import zlib
from typing import Final

from xxhash import xxh3_64_intdigest

from edged_compiled import Int, Unsigned

_PLACE_BITS: Final = 22
_SIZE: Final = 1 << _PLACE_BITS
_MASKS: bytes = bytes([sum([1 << bit for bit in bits]) for bits in itertools.combinations(range(8), 3)])


class UrlFilter:
    """A Bloom filter of URLs. With a million in it, it wrongly claims about one other in a hundred."""

    def __init__(self, packed: bytes | None = None) -> None:
        """Raises ValueError if `packed` is not from `pack`."""
        try:
            self._bytes = bytearray(
                _SIZE if packed is None else zlib.decompressobj().decompress(packed, _SIZE)
            )
        except zlib.error as error:
            raise ValueError(error) from None
        if len(self._bytes) != _SIZE:
            raise ValueError("a filter of URLs is cut short")

    def add(self, url: bytes) -> None:
        digest: Unsigned = xxh3_64_intdigest(url)
        place: Int = digest & (_SIZE - 1)
        mask: Int = digest >> _PLACE_BITS
        bits: Int = _MASKS[mask % len(_MASKS)]
        held: Int = self._bytes[place]
        self._bytes[place] = held | bits

    def __contains__(self, url: bytes) -> bool:
        mask, place = divmod(xxh3_64_intdigest(url), _SIZE)
        return not _MASKS[mask % len(_MASKS)] & ~self._bytes[place]

    def pack(self) -> bytes:
        return zlib.compress(self._bytes, 1)
