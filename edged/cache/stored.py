"""A stored response in hand: its record, and some way to read its body."""

from __future__ import annotations

import mmap
import os
from collections.abc import AsyncGenerator
from typing import Final, Protocol

from edged.cache.entry import IndexEntry
from edged.cache.record import CHUNK_SIZE, Record
from edged.http.headers import Headers
from edged.http.messages import ResponseHead, unpack_head
from edged_compiled import Int, untracked
from policies import Item

Piece = bytes | memoryview

_MOST_MEMORY_FILES: Final = 2048
"""Each takes two descriptors."""
_memory_files: Int = 0


class BodyError(Exception):
    """The rest of a body cannot be had."""


class LargeBody(Protocol):
    """A body that is read in pieces."""

    def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        """Yields exactly the bytes asked for, or raises `BodyError`. No `stop` means to the end."""


class FileBody:
    """A large body in a file, from which the kernel can send it."""

    descriptor: Int

    async def ready(self, start: int) -> int:
        """Returns a place up to which the file can be sent from `start`, sound and without blocking."""
        raise NotImplementedError


class MemoryFile:
    """A large body in the hot tier, as a file in memory, so that the kernel sends it without a copy."""

    def __init__(self, body: bytes) -> None:
        """Raises OSError."""
        global _memory_files
        self.descriptor: Int = -1
        if _memory_files >= _MOST_MEMORY_FILES:
            raise OSError("too many files in memory")
        self.descriptor = os.memfd_create("edged-body")
        _memory_files += 1
        if os.write(self.descriptor, body) != len(body):
            raise OSError("a file in memory was written only in part")
        self.view = memoryview(mmap.mmap(self.descriptor, len(body), prot=mmap.PROT_READ))

    def __del__(self) -> None:
        global _memory_files
        if self.descriptor >= 0:
            _memory_files -= 1
            os.close(self.descriptor)

    def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        return _pieces(self.view, start, stop)


@untracked
class StoredResponse:
    """A response that is in the cache, or on its way there."""

    def __init__(self, record: Record, body: bytes | LargeBody, length: Int) -> None:
        self.record = record
        self.body = body
        self.length = length
        """Negative while a body of unstated length is arriving."""
        self.head: ResponseHead = unpack_head(record.status, record.head)
        self.file: FileBody | None = None
        self.entry: IndexEntry | None = None
        self.item: Item | None = None
        """Set once it is in the index; and its item, once it is in the hot tier."""
        # A hit reads these, and need not reach into the record for them.
        self.origin: bytes = record.origin
        self.variant = record.variant

        # Derived when they are first sent, and then kept.
        self.head_of_304: ResponseHead | None = None
        self.etag: bytes | None = None
        """Set with `head_of_304`."""
        self.head_of_206: ResponseHead | None = None
        self.hit_lines = b""
        self.hit_lines_until = 0.0
        """Age is among them, so they hold for a second at most."""
        self.views: list[StoredResponse] | None = None
        """One for each of its record's `codings`."""
        self.coding = b""
        self.offset: Int = 0
        """A view's coding, and where that starts in `body`."""

        # The hot tier's own.
        self.hits: Int = 0
        self.hits_when_spared: Int = 0
        self.slot: Int = 0
        self.cost: Int = 0
        self.other_variant: StoredResponse | None = None

    def headers(self) -> Headers:
        return self.head.headers()

    def preload(self) -> Int:
        """Reads the parts that a hit needs, so that the processor fetches them together and not in turn."""
        item: Item | None = self.item
        size: Int = len(self.hit_lines) + (0 if item is None else item.size)
        if self.head_of_304 is not None:
            size += len(self.etag or b"") + self.head_of_304.status
        return size + self.in_memory() + len(self.head.pack())

    def in_memory(self) -> bool:
        return isinstance(self.body, bytes) or isinstance(self.body, MemoryFile)  # noqa: SIM101

    def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        body = self.body
        if self.coding:
            start, stop = self.offset + start, self.offset + (self.length if stop is None else stop)
        return _pieces(memoryview(body), start, stop) if isinstance(body, bytes) else body.read(start, stop)

    async def whole(self) -> bytes:
        if isinstance(self.body, bytes):
            return self.body
        return b"".join(
            [piece async for piece in self.body.read(0, None if self.length < 0 else self.length)]
        )


async def _pieces(body: memoryview, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
    stop = len(body) if stop is None else stop
    for position in range(start, stop, CHUNK_SIZE):
        yield body[position : min(stop, position + CHUNK_SIZE)]
