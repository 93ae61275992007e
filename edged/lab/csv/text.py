"""The lines of a file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from typing import Any, BinaryIO

from edged.errors import UserError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 1 << 17
LONGEST_LINE = 1 << 20

_DECOMPRESSORS: dict[bytes, Callable[[Any], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # pzstd begins with a frame to skip.
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV",
}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,40}m")
# A spreadsheet's error, such as #DIV/0! or ####, is a value and not a comment.
_FILLER = re.compile(r"""\s*+(?:#(?![A-Z/0]++[!?]|N/A|#++[,;\t])|//|```|[\s,;|"\[\]\x1a]*+$)""")
_WINDOWS_1252 = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS_1252[error.object[error.start]], error.start + 1


codecs.register_error("edged.windows-1252", _as_windows_1252)


class OpenLine(str):
    """A last line with no line end. It may be whole, or cut short."""


class TextFile:
    """A file, or standard input for `-`, read once from start to end."""

    def __init__(self, path: str, progress: Callable[[int], None] | None = None) -> None:
        self.path = path
        self.name = "standard input" if path == "-" else printable(path, 300)
        self.truncated = False
        """Whether a compressed file turned out to lack its end."""
        self.guessed_encoding = False
        """Whether it had bytes that are not UTF-8, which were read as Windows-1252."""
        self._progress = progress

    def blocks(self) -> Generator[list[str], None, None]:
        """The lines without their ends, a few thousand at a time."""
        rest = ""
        for text in self._decoded():
            # Rotation by truncating leaves NULs, and joining files leaves byte-order marks.
            text = rest + text.replace("\0", "").replace("\ufeff", "")
            lines = (_COLOUR.sub("", text) if "\x1b" in text else text).split("\n")
            rest = lines.pop()[:LONGEST_LINE]
            if lines:
                yield lines
        if rest and not self.truncated:
            yield [OpenLine(rest)]

    def _decoded(self) -> Iterator[str]:
        chunks = self._chunks()
        start = next(chunks, b"")
        for magic, advice in _NOT_TEXT.items():
            if start.startswith(magic):
                raise UserError(f"{self.name} is {advice}")
        encoding = _encoding_of(start)
        codec = codecs.getincrementaldecoder(encoding)("strict" if encoding == "utf-8" else "replace")
        decoder = io.IncrementalNewlineDecoder(codec, translate=True)
        for chunk in itertools.chain([start], chunks, [b""]):
            try:
                yield decoder.decode(chunk, final=not chunk)
            except UnicodeDecodeError:
                self.guessed_encoding, codec.errors = True, "edged.windows-1252"
                yield decoder.decode(chunk, final=not chunk)

    def _chunks(self) -> Iterator[bytes]:
        chunk = bytearray()
        try:
            with ExitStack() as stack:
                stream = self._open(stack)
                # Unlike read, read1 hands over all that precedes the break in a truncated archive.
                while part := stream.read1(BLOCK_BYTES - len(chunk)):
                    chunk += part
                    if len(chunk) == BLOCK_BYTES:
                        yield bytes(chunk)
                        chunk.clear()
        except EOFError:
            self.truncated = True
        except (gzip.BadGzipFile, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
            raise UserError(f"{self.name} is a damaged archive: {error}") from error
        except OSError as error:
            raise UserError(f"cannot read {self.name}: {error.strerror or error}") from error
        if chunk:
            yield bytes(chunk)

    def _open(self, stack: ExitStack) -> io.BufferedIOBase:
        if self.path == "-" and sys.stdin is None:
            raise UserError("cannot read standard input: it is closed")
        file = sys.stdin.buffer if self.path == "-" else stack.enter_context(open(self.path, "rb"))  # noqa: SIM115
        stream = io.BufferedReader(_Metered(file, self._progress), BLOCK_BYTES)
        start = stream.peek()
        for magic, decompressor in _DECOMPRESSORS.items():
            if start.startswith(magic):
                return stack.enter_context(decompressor(stream))
        return stream


class _Metered(io.RawIOBase):
    """Reports how many bytes each read took from the file."""

    def __init__(self, file: BinaryIO, progress: Callable[[int], None] | None) -> None:
        self._file = file
        self._progress = progress

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        if self._progress and data:
            self._progress(len(data))
        return len(data)


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 with no mark: in mostly ASCII text, every other byte is zero.
    even, odd = start[0:256:2], start[1:256:2]
    if odd.count(0) > 0.8 * len(odd) and even.count(0) < 0.1 * len(even):
        return "utf-16-le"
    if even.count(0) > 0.8 * len(even) and odd.count(0) < 0.1 * len(odd):
        return "utf-16-be"
    return "utf-8"


def is_filler(line: str) -> bool:
    """Whether a line is blank, a comment, a code fence or bare separators."""
    return _FILLER.match(line) is not None


def printable(text: str, longest: int = 200) -> str:
    """Text from a file, fit to quote in a one-line message on a terminal."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:longest])
    return shown + "..." if len(text) > longest else shown
