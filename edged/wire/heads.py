"""Header sections, parsed by llhttp.

llhttp is given one whole head at a time, under a start line of our own. That way it never meets a method
that it does not know, and the caller always knows where a message ends.
"""

import contextlib

import httptools

from edged.rules.fields import Fields, Line

END = b"\r\n\r\n"


class FramingError(Exception):
    """The peer broke HTTP/1.1's syntax, or ended a message early."""


class FieldParser:
    """Reusable, since each call is complete in itself."""

    def __init__(self, *, responses: bool) -> None:
        self._kind = httptools.HttpResponseParser if responses else httptools.HttpRequestParser
        self._start = b"HTTP/1.1 304 x\r\n" if responses else b"GET / HTTP/1.1\r\n"
        self._parser: httptools.HttpRequestParser | httptools.HttpResponseParser | None = None
        self._lines: list[Line] = []
        self._complete = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self._lines.append((name, value.rstrip(b" \t")))

    def on_message_complete(self) -> None:
        self._complete = True

    def parse(self, block: bytes) -> Fields:
        """`block` is the field lines and the empty line after them."""
        parser, self._parser = self._parser or self._kind(self), None
        self._lines, self._complete = [], False
        try:
            with contextlib.suppress(httptools.HttpParserUpgrade):
                parser.feed_data(self._start + block)
        except httptools.HttpParserError as error:
            raise FramingError(str(error)) from None
        fields = Fields(self._lines)
        if self._complete and b"close" not in fields.values.get(b"connection", b"").lower():
            self._parser = parser if b"proxy-connection" not in fields.values else None
        return fields
