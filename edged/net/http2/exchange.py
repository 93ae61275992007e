"""Writes a response in HTTP/2."""

from __future__ import annotations

from collections import deque
from time import monotonic
from typing import Any

from ngh2 import ErrorCode

from edged.fibers import Fiber, Signal
from edged.http.exchange import Exchange
from edged.http.headers import Headers, Line
from edged.http.messages import Request, ResponseHead
from edged.http.outcomes import Outcome
from edged.net.http2.fields import kept_fields, response_fields
from edged.net.http2.session import Http2Session
from edged.net.http2.upload import Http2Upload
from edged.net.request_parser import BadRequest
from edged_compiled import Int

_HIT = Outcome.HIT


class Http2Exchange(Exchange):
    """One stream. The codec keeps `bytes` without a copy; views wait here until the client reads."""

    def __init__(
        self,
        request: Request,
        upload: Http2Upload | None,
        began: float,
        session: Http2Session,
        stream: object,
    ) -> None:
        self.open(request, upload, began)
        self.upload: Http2Upload | None = upload
        self.stream = stream
        self.fiber: Fiber | None = None
        self.refusal: BadRequest | None = None
        self.closed = False
        """The stream takes nothing more."""
        self._session = session
        self._fields: list[Line] | None = None
        self._continued = False
        self.ended = False
        """The codec has been given the response's end."""
        self._abandoned = False
        self._waiting: Any = None
        self._room: Signal | None = None
        self._unsent: Int = 0
        self._unsent_since = 0.0

    def interim(self, head: ResponseHead) -> None:
        if not (self.status or self.closed or (head.status == 100 and self._continued)):
            self._continued |= head.status == 100
            self._session.codec.send_informational_response(self.stream, response_fields(head.pack()))
            self._session.wake()

    def start(self, head: ResponseHead, added: bytes, length: Int) -> None:
        self._require_open()
        status: Int = head.status
        self.status, self.latency = status, monotonic() - self.began
        repeated: bool = self.outcome is _HIT
        fields: list[Line] = kept_fields(head.pack()) if repeated else response_fields(head.pack())
        fields = fields + kept_fields(added)
        if length >= 0 and status != 204 and status != 304:
            if head.stated_length != length:
                fields += kept_fields(head.length_line(length))
            self.length = length if self.wants_body() else 0
        self._fields = fields

    def flush(self) -> None:
        if self._fields is not None:
            self._require_open()
            fields, self._fields = self._fields, None
            self._session.codec.send_response(self.stream, fields)
            self._session.wake()

    def write(self, data: bytes | memoryview) -> None:
        size: Int = len(data)
        if size == 0:
            return
        self._require_open()
        self.flush()
        self.sent += size
        session: Http2Session = self._session
        session.allowance.replies += 2  # For the stream's window and the connection's.
        if self._waiting or not isinstance(data, bytes):
            self._waiting = self._waiting or deque()
            self._waiting.append(memoryview(data))
            session.backlog[self] = None
        else:
            self._give(data, self.sent == self.length)
        session.wake()

    def takes_at_once(self, size: Int) -> bool:
        return True

    async def drain(self) -> None:
        while not self.closed and (self._waiting or self._session.codec.queued_body_size(self.stream)):
            self._room = self._room or Signal()
            self._session.backlog[self] = None
            await self._room

    def finish(self) -> None:
        if not (self.ended or self._waiting):
            self._require_open()
            self._end()
            self._session.wake()
        self.finished = True

    def abandon(self) -> None:
        """The response will not be finished. The client gets what was written, and then a reset."""
        if not (self.ended or self.closed):
            self.flush()
            self._abandoned = True
            self._session.backlog[self] = None
            self._session.wake()

    def reset(self, code: ErrorCode) -> None:
        if not self.closed:
            self._session.codec.reset_stream(self.stream, code)
            self._session.wake()
            self.close()

    def close(self) -> None:
        self.closed, self._waiting = True, None
        if self._session.backlog:
            self._session.backlog.pop(self, None)
        if self.upload is not None:
            self.upload.fail(ConnectionResetError("the stream was closed"))
        if self._room is not None:
            self._room.notify()
        if self.fiber is not None and not (self.shielded or self.ended):
            self.fiber.cancel()

    def refill(self, most: Int) -> bool:
        """For one in the backlog. Returns whether the codec was given anything."""
        if self._session.codec.queued_body_size(self.stream):
            return False
        if self._waiting:
            piece = self._waiting.popleft()
            if len(piece) > most:
                self._waiting.appendleft(piece[most:])
            self._give(piece[:most], not self._waiting and self.sent == self.length)
            if self.finished and not (self._waiting or self.ended or self._abandoned):
                self._end()
            return True
        del self._session.backlog[self]
        if self._room is not None:
            self._room.notify()
        if self._abandoned:
            self.reset(ErrorCode.INTERNAL_ERROR)
        return self._abandoned

    def stalled_for(self, now: float) -> float:
        """How long the client has taken none of what is waiting for it. Call it a few times a second."""
        unsent: Int = self._session.codec.queued_body_size(self.stream)
        # Whatever has left makes this smaller, however much has been written since.
        mark: Int = unsent + sum([len(piece) for piece in self._waiting or ()]) - self.sent
        if not unsent or mark != self._unsent or not self._unsent_since:
            self._unsent, self._unsent_since = mark, now if unsent else 0.0
            return 0.0
        return now - self._unsent_since

    def is_sent(self) -> bool:
        codec = self._session.codec
        # Even an empty last frame waits for the window.
        room: bool = min(codec.remote_window_size, codec.stream_remote_window_size(self.stream)) > 0
        return self.ended and room and not codec.queued_body_size(self.stream)

    def _give(self, data: bytes | memoryview, last: bool) -> None:
        self._session.codec.send_data(self.stream, data, end_stream=last)
        self.ended = last

    def _end(self) -> None:
        codec = self._session.codec
        if self._fields is not None and not self.trailers:
            codec.send_response(self.stream, self._fields, end_stream=True)
            self._fields = None
        elif self.trailers:
            self.flush()
            codec.send_trailers(self.stream, response_fields(Headers(self.trailers).block))
        else:
            codec.end_stream(self.stream)
        self.ended = True

    def _require_open(self) -> None:
        if self.closed:
            raise ConnectionResetError("the client has left")
