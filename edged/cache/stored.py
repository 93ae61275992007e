"""A response in hand: its record, and some way to read its body."""

from collections.abc import AsyncGenerator
from typing import Protocol

from edged.cache.record import CHUNK_SIZE, Record
from edged.http.headers import Headers


class BodyError(Exception):
    """The rest of a body cannot be had."""


class LargeBody(Protocol):
    def read(self, start: int, stop: int | None) -> AsyncGenerator[bytes, None]:
        """Yields exactly the bytes asked for, or raises `BodyError`. No `stop` means to the end."""


class StoredResponse:
    __slots__ = ("_fields", "body", "length", "record")

    def __init__(
        self, record: Record, body: bytes | LargeBody, length: int | None, headers: Headers | None = None
    ) -> None:
        self.record = record
        self.body = body
        self.length = length
        """None while a body of unstated length is arriving."""
        self._fields = headers

    @property
    def headers(self) -> Headers:
        if self._fields is None:
            self._fields = Headers.parse(self.record.head.partition(b"\r\n")[2])
        return self._fields

    def read(self, start: int, stop: int | None) -> AsyncGenerator[bytes, None]:
        return (
            _pieces(self.body, start, stop) if isinstance(self.body, bytes) else self.body.read(start, stop)
        )

    async def whole(self) -> bytes:
        if isinstance(self.body, bytes):
            return self.body
        return b"".join([piece async for piece in self.body.read(0, self.length)])


async def _pieces(body: bytes, start: int, stop: int | None) -> AsyncGenerator[bytes, None]:
    stop = len(body) if stop is None else stop
    for position in range(start, stop, CHUNK_SIZE):
        yield body[position : min(stop, position + CHUNK_SIZE)]
