"""Message bodies (RFC 9112 §6)."""

from __future__ import annotations

from edged.http.headers import Line
from edged.http.messages import CHUNKED, UNTIL_CLOSE
from edged.http.trailers import passable
from edged.net.chunked import Dechunker
from edged.net.stream import EndedEarly, Stream
from edged_compiled import Int


class BodyReader:
    """Reads one body. `framing` is its length, `CHUNKED` or `UNTIL_CLOSE`."""

    def __init__(self, stream: Stream, framing: Int, timeout: float, strict: bool) -> None:
        self.done: bool = framing == 0
        self.timeout = timeout
        self._stream = stream
        self._left = framing
        self._strict = strict
        self._chunks: Dechunker | None = Dechunker(strict) if framing == CHUNKED else None

    def trailers(self) -> list[Line]:
        return [] if self._chunks is None else passable(self._chunks.trailers)

    def take(self) -> bytes:
        """What has arrived of it, which may be nothing."""
        stream: Stream = self._stream
        data: bytes
        if self.done or not stream.buffer:
            return b""
        if self._chunks is not None:
            data = self._chunks.feed(stream.buffer)
            stream.take(self._chunks.used)
            self.done = self._chunks.done()
        elif self._left < 0:
            data = stream.take(len(stream.buffer))
        else:
            data = stream.take(self._left)
            self._left -= len(data)
            self.done = self._left == 0
        return data

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. A body that is cut off raises."""
        while not (data := self.take()) and not self.done:
            if not await self._stream.fill(self.timeout):
                # A response is whole once its last chunk has come (RFC 9112 §8).
                last_chunk = self._chunks is not None and self._chunks.saw_last_chunk() and not self._strict
                if self._left != UNTIL_CLOSE and not last_chunk:
                    raise EndedEarly("the body ended early")
                self.done = True
        return data
