"""Message bodies (RFC 9112 §6)."""

import httptools

from edged.wire.heads import END, FramingError
from edged.wire.stream import Stream

CHUNKED = -1
UNTIL_CLOSE = -2
LAST_CHUNK = b"0\r\n\r\n"


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


class _Dechunker:
    """llhttp's chunked coding. Trailers are discarded."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.on_body = self.pieces.append
        self._ends: list[None] = []
        ends = self._ends
        self.on_message_complete = lambda: ends.append(None)
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")

    @property
    def done(self) -> bool:
        return bool(self._ends)

    def feed(self, stream: Stream) -> bytes:
        """Decode what is buffered, and nothing past the body's end.

        A body ends with an empty line, so llhttp is fed up to each one in turn. The first bytes go singly,
        as they may finish an empty line that an earlier read began.
        """
        buffer, fed = stream.buffer, 0
        while fed < len(buffer) and not self._ends:
            if fed < len(END):
                stop = fed + 1
            else:
                found = buffer.find(END, fed - len(END) + 1)
                stop = len(buffer) if found < 0 else found + len(END)
            try:
                self._parser.feed_data(buffer[fed:stop])
            except httptools.HttpParserError as error:
                raise FramingError(f"bad chunked body: {error}") from None
            fed = stop
        stream.take(fed)
        data = b"".join(self.pieces)
        self.pieces.clear()
        return data


class BodyReader:
    """Reads one body. `framing` is its length, `CHUNKED` or `UNTIL_CLOSE`."""

    __slots__ = ("_chunks", "_left", "_stream", "done", "timeout")

    def __init__(self, stream: Stream, framing: int, timeout: float) -> None:
        self._stream = stream
        self._left = framing
        self._chunks = _Dechunker() if framing == CHUNKED else None
        self.done = framing == 0
        self.timeout = timeout

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. A body that is cut off raises."""
        stream = self._stream
        while not self.done:
            if not stream.buffer and not await stream.fill(self.timeout):
                if self._left != UNTIL_CLOSE:
                    raise FramingError("the body ended early")
                self.done = True
            elif self._chunks is not None:
                data = self._chunks.feed(stream)
                self.done = self._chunks.done
                if data:
                    return data
            elif self._left == UNTIL_CLOSE:
                return stream.take(len(stream.buffer))
            else:
                data = stream.take(self._left)
                self._left -= len(data)
                self.done = not self._left
                return data
        return b""
