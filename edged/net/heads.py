"""The header section of a request, parsed by llhttp.

llhttp is given one whole head, under a start line of our own. That way it never meets a method that it does
not know, and the caller always knows where a message ends. No parser is used twice.
"""

import httptools

from edged.http.headers import Headers, Line

END = b"\r\n\r\n"


class FramingError(Exception):
    """The peer broke HTTP/1.1's syntax, or ended a message early."""


class _Collector:
    def __init__(self) -> None:
        self.lines: list[Line] = []

    def on_header(self, name: bytes, value: bytes) -> None:
        self.lines.append((name, value.rstrip(b" \t")))


def check_fields(block: bytes, callbacks: _Collector | None = None) -> None:
    """`block` is the field lines and the empty line after them."""
    try:
        httptools.HttpRequestParser(callbacks).feed_data(b"GET / HTTP/1.1\r\n" + block)
    except httptools.HttpParserUpgrade:
        pass
    except httptools.HttpParserError as error:
        raise FramingError(str(error)) from None


def parse_fields(block: bytes) -> Headers:
    check_fields(block, collector := _Collector())
    return Headers(collector.lines)
