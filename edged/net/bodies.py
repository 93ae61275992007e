"""Message bodies (RFC 9112 §6)."""

from typing import Protocol

from edged.net.chunked import Dechunker
from edged.net.heads import FramingError
from edged.net.stream import Stream

CHUNKED = -1
UNTIL_CLOSE = -2


class Readable(Protocol):
    done: bool

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. A body that is cut off raises."""


class BodyReader:
    """Reads one body. `framing` is its length, `CHUNKED` or `UNTIL_CLOSE`."""

    __slots__ = ("_chunks", "_left", "_stream", "_strict", "done", "timeout")

    def __init__(self, stream: Stream, framing: int, timeout: float, *, strict: bool) -> None:
        self._stream = stream
        self._left = framing
        self._strict = strict
        self._chunks = Dechunker(strict=strict) if framing == CHUNKED else None
        self.done = framing == 0
        self.timeout = timeout

    async def read(self) -> bytes:
        stream = self._stream
        while not self.done:
            if stream.buffer and ((data := self._take()) or self.done):
                return data
            if not await stream.fill(self.timeout):
                # A response is whole once its last chunk has come (RFC 9112 §8).
                last_chunk = self._chunks is not None and self._chunks.saw_last_chunk and not self._strict
                if self._left != UNTIL_CLOSE and not last_chunk:
                    raise FramingError("the body ended early")
                self.done = True
        return b""

    def _take(self) -> bytes:
        stream = self._stream
        if self._chunks is not None:
            data, used = self._chunks.feed(stream.buffer)
            stream.take(used)
            self.done = self._chunks.done
        elif self._left == UNTIL_CLOSE:
            data = stream.take(len(stream.buffer))
        else:
            data = stream.take(self._left)
            self._left -= len(data)
            self.done = not self._left
        return data
