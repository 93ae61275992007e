"""One request and the writer of its response, as the proxy sees them under any version of HTTP."""

from __future__ import annotations

from collections.abc import Coroutine
from http import HTTPStatus
from typing import Any, Protocol

from edged.http.dates import format_date
from edged.http.edits import HeaderEdits, ResponseEdits, lines_without
from edged.http.headers import Headers, Line
from edged.http.messages import Request, ResponseHead, usual_head
from edged.http.outcomes import Outcome, cache_status
from edged_compiled import Int

_ERROR = Outcome.ERROR


class Readable(Protocol):
    """A body that is arriving."""

    done: bool

    async def read(self) -> bytes:
        """The next piece, or nothing at the end. A body that is cut off raises."""

    def trailers(self) -> list[Line]:
        """Once it is done: those that may be passed on."""


class OpenFile(Protocol):
    """It stays open for as long as something refers to it."""

    descriptor: int


class MappedFile(OpenFile, Protocol):
    """A file that never changes."""

    view: memoryview


class Exchange:
    """A response is `begin`, any number of `write`s, and `finish`. One that is not finished is cut off.

    Each version of HTTP has a subclass. Writing to a client that has left raises `ConnectionError`.
    """

    def open(self, request: Request, body: Readable | None, began: float) -> None:
        """A subclass's constructor calls this."""
        self.request = request
        self.body = body
        self.began = began
        """By `time.monotonic`."""
        self.outcome: Outcome | None = _ERROR
        """None if another worker accounts for this request."""
        self.lru_misses: int | None = None
        """For a storable response that is no fresh hit: how many misses of the shadow LRU it stands for."""
        self.stored: Any = None
        """The storable response that it was answered from, for the access log."""
        self.status: Int = 0
        self.length: Int = 0
        """Of the body to be sent, if known."""
        self.sent: Int = 0
        self.latency = 0.0
        self.finished = False
        self.endless = False
        """The response is an event stream, which the client ends by closing."""
        self.shielded = False
        """What is being done for it matters to others, and goes on if the client leaves."""
        self.relayed = False
        """It came from another worker, and so goes to no further one."""
        self.trailers: list[Line] | None = None
        """Set before `finish`, for a body of unknown length."""
        self.sign_in: Any = None
        """The origin connections that are this client's alone, if it has signed any in."""
        self.edits: ResponseEdits | None = None

    def begin(self, head: ResponseHead, added: bytes, length: Int) -> None:
        """`start`, under the route's `response_headers`."""
        edits: HeaderEdits | None = None if self.edits is None else self.edits.for_status(head.status)
        if edits is None:
            self.start(head, added, length)
        else:
            self.start(head.edited(edits), lines_without(added, edits.names), length)

    def wants_body(self) -> bool:
        return self.status != 204 and self.status != 304 and self.request.method != b"HEAD"

    def interim(self, head: ResponseHead) -> None:
        """Relay a 1xx (RFC 9110 §15.2)."""
        raise NotImplementedError

    def start(self, head: ResponseHead, added: bytes, length: Int) -> None:
        """`added` are further header lines, and an unknown `length` is negative. It leaves with the body."""
        raise NotImplementedError

    def flush(self) -> None:
        """Send the head now."""
        raise NotImplementedError

    def write(self, data: bytes | memoryview) -> None:
        raise NotImplementedError

    def takes_at_once(self, size: Int) -> bool:
        """Whether so many bytes can wait for a slow client without a copy being made of them."""
        raise NotImplementedError

    def send_file(self, file: MappedFile, start: Int, stop: Int) -> None:
        """As `write`, and by sendfile if it can."""
        self.write(file.view[start:stop])

    def takes_files(self) -> bool:
        """After `begin`: whether `write_file` can be used."""
        return False

    async def write_file(self, file: OpenFile, start: Int, stop: Int) -> Int:
        """Part of the body, by sendfile. Returns how much was sent, which is less if the file ends early."""
        raise NotImplementedError

    async def drain(self) -> None:
        """Returns once the client is ready for more."""
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def respond(self, head: ResponseHead, added: bytes, body: bytes) -> None:
        self.begin(head, added, len(body))
        if self.wants_body():
            self.write(body)
        self.finish()

    def fail(self, status: Int, text: str, parameters: str, now: float, added: bytes = b"") -> None:
        """Answer with an error of edged's own. `parameters` are for Cache-Status."""
        self.outcome = Outcome.REJECTED if status < 500 else Outcome.ERROR
        lines = [
            (b"Date", format_date(int(now))),
            (b"Content-Type", b"text/plain; charset=utf-8"),
            (b"X-Content-Type-Options", b"nosniff"),
            (b"Cache-Control", b"no-store"),
        ]
        body = f"{status} {HTTPStatus(status).phrase}: {text}\n".encode()
        self.respond(usual_head(status, Headers(lines)), cache_status(parameters) + added, body)


class Handler:
    """What answers requests."""

    def handle(self, exchange: Exchange) -> Coroutine[Any, Any, None] | None:
        """Answer at once, or return the work that is left."""
        raise NotImplementedError
