"""Header sections, parsed by llhttp.

llhttp is given one whole head at a time, under a start line of our own. That way it never meets a method
that it does not know, and the caller always knows where a message ends.
"""

import httptools

from edged.rules.fields import Fields, Line

END = b"\r\n\r\n"


class FramingError(Exception):
    """The peer broke HTTP/1.1's syntax, or ended a message early."""


class _Callbacks:
    """llhttp calls only the callbacks that exist, so without `on_header` it checks a head at C speed."""

    def __init__(self, *, collect: bool) -> None:
        self.lines: list[Line] = []
        self.complete = False
        if collect:
            self.on_header = self._add

    def _add(self, name: bytes, value: bytes) -> None:
        self.lines.append((name, value.rstrip(b" \t")))

    def on_message_complete(self) -> None:
        self.complete = True


class FieldParser:
    """Reusable, since each call is complete in itself. One that does not `collect` can only `check`."""

    def __init__(self, *, responses: bool, collect: bool = True) -> None:
        self._kind = httptools.HttpResponseParser if responses else httptools.HttpRequestParser
        self._start = b"HTTP/1.1 304 x\r\n" if responses else b"GET / HTTP/1.1\r\n"
        self._callbacks = _Callbacks(collect=collect)
        self._renew()

    def check(self, block: bytes) -> None:
        """`block` is the field lines and the empty line after them."""
        callbacks = self._callbacks
        callbacks.complete = False
        try:
            self._parser.feed_data(self._start + block)
        except httptools.HttpParserUpgrade:
            callbacks.complete = False
        except httptools.HttpParserError as error:
            self._renew()
            raise FramingError(str(error)) from None
        if not callbacks.complete:
            self._renew()  # llhttp is waiting for a body, which goes elsewhere.

    def parse(self, block: bytes) -> Fields:
        lines: list[Line] = []
        self._callbacks.lines = lines
        self.check(block)
        return Fields(lines)

    def _renew(self) -> None:
        self._parser = self._kind(self._callbacks)
        # This parser serves many connections, so one's "Connection: close" must not end it.
        self._parser.set_dangerous_leniencies(lenient_keep_alive=True)
