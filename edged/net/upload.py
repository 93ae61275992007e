"""A client's chunked body, held until its length is known. An HTTP/1.0 server would take it for empty."""

import tempfile
from typing import ClassVar

from edged.http.exchange import Readable
from edged.http.headers import Line
from edged.net.origin import UploadError
from edged.net.stream import FramingError

IN_MEMORY = 1024 * 1024
_ROOM = 1024**3
"""For all the uploads that one process holds."""
_PIECE = 256 * 1024


class HeldUpload:
    """Reads as the whole body: first what was gathered, then whatever the client has yet to send."""

    _held_by_all: ClassVar[int] = 0

    def __init__(self, source: Readable) -> None:
        self.size = 0
        self.done = False
        self._source = source
        self._file = tempfile.SpooledTemporaryFile(2 * IN_MEMORY)  # noqa: SIM115
        self._position = 0

    def __del__(self) -> None:
        HeldUpload._held_by_all -= self.size
        self._file.close()

    @property
    def whole(self) -> bool:
        return self._source.done

    def trailers(self) -> list[Line]:
        return self._source.trailers()

    async def gather(self, most: int = _ROOM) -> None:
        """Read until the body ends or has `most` bytes. May be cancelled, and called again."""
        while not self._source.done and self.size < most:
            try:
                data = await self._source.read()
            except (OSError, FramingError) as error:
                raise UploadError.of(error) from None
            self.size += len(data)
            HeldUpload._held_by_all += len(data)
            try:
                if self.size > 2 * IN_MEMORY and HeldUpload._held_by_all >= _ROOM:
                    raise OSError(f"uploads of unstated length may fill only {_ROOM >> 20} MiB")
                self._file.write(data)
            except OSError as error:
                raise UploadError(411, f"the origin needs Content-Length, and {error}") from None

    async def read(self) -> bytes:
        if self._position < self.size:
            self._file.seek(self._position)
            data = self._file.read(_PIECE)
            self._position += len(data)
        else:
            data = await self._source.read()
        self.done = self._position == self.size and self._source.done
        return data
