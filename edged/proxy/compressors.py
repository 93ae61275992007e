"""The codecs. All but the smallest jobs run in threads, where the libraries do not hold the interpreter."""

import asyncio
import contextlib
import sys
import zlib
from collections.abc import AsyncGenerator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import brotli

from edged import failures
from edged.cache.stored import BodyError, Piece
from edged.http.codings import GZIP, IDENTITY, OFFERED

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

T = TypeVar("T")

THREADS = 4
LARGEST = 8 * 1024 * 1024
"""The most text that is stored in every coding."""
MOST_EXPANSION = 100
"""Past `LARGEST`, gzip may grow only so many times as it is decoded."""

_STORED_LEVELS = {b"zstd": 6, b"br": 5, GZIP: 6}
_LIVE_LEVEL = 3
_GZIP_FRAMING = 31
_STEP = 256 * 1024
_INLINE_BELOW = 2048
"""Handing less than this to a thread costs more than the work."""
_threads = ThreadPoolExecutor(THREADS, "compress")


async def in_thread(work: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(_threads, work, *arguments)


def _encoder(coding: bytes, level: int) -> Callable[[Piece, bool], bytes]:
    """A function of a piece, and whether it is the last. What it returns decodes to all that it was given."""
    if coding == GZIP:
        gzip = zlib.compressobj(level, wbits=_GZIP_FRAMING)
        return lambda data, last: (
            gzip.compress(data) + gzip.flush(zlib.Z_FINISH if last else zlib.Z_SYNC_FLUSH)
        )
    if coding == b"br":
        br = brotli.Compressor(quality=level, lgwin=20)
        return lambda data, last: bytes(br.process(data) + (br.finish() if last else br.flush()))
    z = zstd.ZstdCompressor(level)
    return lambda data, last: z.compress(data, z.FLUSH_FRAME if last else z.FLUSH_BLOCK)


class _Gunzip:
    """Decodes a bounded step at a time. Raises `BodyError`."""

    def __init__(self) -> None:
        self.waiting = b""
        self.more = False
        """The last step may have left output behind."""
        self._decoder = zlib.decompressobj(_GZIP_FRAMING)
        self._read = self._made = 0

    def feed(self, data: Piece) -> None:
        self.waiting += data
        self._read += len(data)

    def step(self) -> bytes:
        if self._decoder.eof and (rest := self.waiting.lstrip(b"\0")):  # RFC 1952 §2.2: another member.
            self._decoder, self.waiting = zlib.decompressobj(_GZIP_FRAMING), rest
        elif self._decoder.eof:
            self.waiting, self.more = b"", False
            return b""
        try:
            data = self._decoder.decompress(self.waiting, _STEP)
        except zlib.error as error:
            raise BodyError(f"the origin's gzip is damaged: {error}") from None
        self.waiting = self._decoder.unused_data if self._decoder.eof else self._decoder.unconsumed_tail
        self.more = len(data) == _STEP
        self._made += len(data)
        if self._made > max(LARGEST, MOST_EXPANSION * self._read):
            raise BodyError(f"the origin's gzip expands more than {MOST_EXPANSION} times")
        return data

    def end(self) -> None:
        if self._read and not self._decoder.eof:
            raise BodyError("the origin's gzip ends early")


def every_coding(body: bytes, sent_in: bytes) -> dict[bytes, bytes]:
    """The origin's own first, and then each that is worth having. Empty if the body cannot be decoded."""
    plain = body if sent_in == IDENTITY else _gunzipped(body)
    if plain is None:
        return {}
    bodies = {sent_in: body, IDENTITY: plain}
    for coding in OFFERED:
        if coding not in bodies and len(made := _encoder(coding, _STORED_LEVELS[coding])(plain, True)) < len(
            plain
        ):
            bodies[coding] = made
    return bodies


def _gunzipped(body: bytes) -> bytes | None:
    decoder, plain = _Gunzip(), bytearray()
    decoder.feed(body)
    try:
        while (decoder.waiting or decoder.more) and len(plain) <= LARGEST:
            plain += decoder.step()
        decoder.end()
    except BodyError:
        return None
    return bytes(plain) if len(plain) <= LARGEST else None


async def recoded(pieces: AsyncGenerator[Piece, None], coding: bytes) -> AsyncGenerator[Piece, None]:
    """Plain pieces in this coding, or gzip in none. Each goes on as soon as it comes."""
    async with contextlib.aclosing(pieces):
        if coding != IDENTITY:
            encode = _encoder(coding, _LIVE_LEVEL)
            async for piece in pieces:
                yield (
                    encode(piece, False)
                    if len(piece) < _INLINE_BELOW
                    else await in_thread(encode, piece, False)
                )
            yield encode(b"", True)
            return
        decoder = _Gunzip()
        async for piece in pieces:
            decoder.feed(piece)
            while decoder.waiting or decoder.more:
                with _reported():
                    plain = await in_thread(decoder.step)
                yield plain
        with _reported():
            decoder.end()


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except BodyError as error:
        failures.report("decompression", failures.Failure(str(error)), "that client's response is cut off")
        raise
