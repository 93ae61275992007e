"""The body of a request in HTTP/2."""

from time import monotonic

from edged.fibers import Signal
from edged.http.headers import Line
from edged.net.http2.session import Http2Session


class Http2Upload:
    """Holds what has arrived. The client may send more only as this is read, which bounds it."""

    def __init__(self, ended: bool, session: Http2Session, stream: int) -> None:
        self.done = ended
        self.ended = ended
        """The client has sent all of it."""
        self.waiting_since = 0.0
        """When its reader began to wait, or 0."""
        self._session = session
        self._stream = stream
        self._arrived = bytearray()
        self._trailers: list[Line] = []
        self._error: Exception | None = None
        self._changed = Signal()

    def receive(self, data: bytes, ended: bool) -> None:
        self.ended = ended
        if self._error is None:
            self._arrived += data
            self._changed.notify()
        else:
            self._session.acknowledge(self._stream, len(data))

    def receive_trailers(self, trailers: list[Line]) -> None:
        self._trailers = trailers
        self.receive(b"", True)

    def fail(self, error: Exception) -> None:
        """Its reader gets `error`, and the rest is discarded."""
        if self._error is None:
            self._error = error
            self._take()
            self._changed.notify()

    def trailers(self) -> list[Line]:
        return self._trailers

    async def read(self) -> bytes:
        while not self.done:
            if self._error is not None:
                raise self._error
            if self._arrived or self.ended:
                self.done = self.ended
                return self._take()
            self.waiting_since = monotonic()
            try:
                await self._changed
            finally:
                self.waiting_since = 0.0
        return b""

    def _take(self) -> bytes:
        data = bytes(self._arrived)
        self._arrived.clear()
        self._session.acknowledge(self._stream, len(data))
        return data
