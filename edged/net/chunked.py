"""The chunked transfer coding (RFC 9112 §7.1). Extensions are checked and discarded."""

import re

from edged.http.headers import TOKEN, Headers, Line
from edged.http.trailers import MOST_TRAILERS
from edged.net.stream import FramingError
from edged_compiled import Int

LAST_CHUNK = b"0\r\n\r\n"
_LONGEST_LINE = 16 * 1024
_MOST_TRAILER_BYTES = 256 * 1024
_QUOTED = rb'"(?:[\t !#-\[\]-~\x80-\xff]|\\[\t -~\x80-\xff])*"'
_STRICT_SIZE = re.compile(rb"0*([0-9A-Fa-f]{1,15})(?:;%b(?:=(?:%b|%b))?)*\r" % (TOKEN, TOKEN, _QUOTED))
_TOLERANT_SIZE = re.compile(rb"[ \t]*0*([0-9A-Fa-f]{1,15})(?:[ \t;].*|\r*)")
_STRICT_TRAILER = re.compile(rb"(?!(?i:content-length|transfer-encoding):)%b:[\t -~\x80-\xff]*\r" % TOKEN)

_TRAILER = re.compile(rb"(%b):[ \t]*+([\t -~\x80-\xff]*)\r*" % TOKEN)

_SIZE, _DATA, _DATA_END, _TRAILERS, _DONE = range(5)


def chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data)


def last_chunk(trailers: list[Line]) -> bytes:
    return b"0\r\n%b\r\n" % Headers(trailers).block if trailers else LAST_CHUNK


class Dechunker:
    """Decodes one body. A request's must keep to the grammar; a response's need only be unambiguous."""

    def __init__(self, strict: bool) -> None:
        self._strict = strict
        self.used: Int = 0
        """How many bytes the last `feed` took. An unfinished line, and what follows the body, are left."""
        self.trailers: list[Line] = []
        """Those that are well formed."""
        self._state: Int = _SIZE
        self._left: Int = 0
        """Of the chunk's data, or of the room for trailers."""

    def done(self) -> bool:
        return self._state == _DONE

    def saw_last_chunk(self) -> bool:
        return self._state >= _TRAILERS

    def feed(self, buffer: bytes) -> bytes:
        pieces: list[bytes] = []
        position: Int = 0
        while position < len(buffer) and self._state != _DONE:
            if self._state == _DATA:
                pieces.append(piece := buffer[position : position + self._left])
                position += len(piece)
                self._left -= len(piece)
                if not self._left:
                    self._state = _DATA_END
                continue
            longest = self._left if self._state == _TRAILERS else _LONGEST_LINE
            end = buffer.find(b"\n", position, position + longest)
            if end < 0:
                if len(buffer) - position >= longest:
                    raise FramingError("bad chunked body: a chunk's size line or the trailers are too long")
                break
            self._take_line(buffer[position:end])
            position = end + 1
        self.used = position
        return b"".join(pieces)

    def _take_line(self, line: bytes) -> None:
        empty = line == b"\r" or not (self._strict or line.strip(b"\r"))
        if self._state == _SIZE:
            match = (_STRICT_SIZE if self._strict else _TOLERANT_SIZE).fullmatch(line)
            if match is None:
                raise FramingError(f"bad chunked body: {line[:20]!r} is not a chunk's size")
            size = int(match[1], 16)
            self._state, self._left = (_DATA, size) if size else (_TRAILERS, _MOST_TRAILER_BYTES)
        elif self._state == _DATA_END:
            if not empty:
                raise FramingError("bad chunked body: a chunk is longer than its size")
            self._state = _SIZE
        elif empty:
            self._state = _DONE
        elif self._strict and not _STRICT_TRAILER.fullmatch(line):
            raise FramingError("bad chunked body: a trailer is malformed")
        else:
            self._left -= len(line) + 1
            if len(self.trailers) < MOST_TRAILERS and (match := _TRAILER.fullmatch(line)):
                self.trailers.append((match[1], match[2].rstrip(b" \t")))
