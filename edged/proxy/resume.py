"""If Redis or a slice fails in the middle of a large download, the rest comes from the origin."""

import contextlib
from collections.abc import AsyncGenerator

from edged import clock
from edged.cache.stored import BodyError, Piece, StoredResponse
from edged.http import ranges, validators
from edged.net.origin import OriginError
from edged.proxy.cache_request import CacheRequest

_REPLACED = validators.CONDITIONALS | validators.RANGES


class Resuming:
    """A body in Redis, with the origin behind it."""

    def __init__(self, stored: StoredResponse, asked: CacheRequest) -> None:
        self._stored = stored
        self._asked = asked

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        total = self._stored.record.size
        stop = total if stop is None else stop
        try:
            async with contextlib.aclosing(self._stored.read(start, stop)) as pieces:
                async for piece in pieces:
                    start += len(piece)
                    yield piece
            return
        except BodyError:
            validator = validators.strong_validator(self._stored.headers(), clock.wall())
            if validator is None:
                raise
        async with contextlib.aclosing(from_origin(self._asked, validator, start, stop, total)) as pieces:
            async for piece in pieces:
                yield piece


async def from_origin(
    asked: CacheRequest, validator: bytes, start: int, stop: int, total: int
) -> AsyncGenerator[Piece, None]:
    """These bytes of one version, from an origin that may send more or less than the range asked for."""
    try:
        while start < stop:
            request = asked.to_origin(b"GET", _REPLACED, b"Range: bytes=%d-%d\r\n" % (start, stop - 1))
            with contextlib.closing(await asked.send(request)) as response:
                sent = ranges.parse_content_range(response.head.headers().get(b"content-range"))
                if response.status == 200 and (response.length < 0 or response.length == total):
                    sent = range(total), total
                same = validators.strong_validator(response.head.headers(), clock.wall()) == validator
                if not (
                    same and sent and response.status in (200, 206) and sent[1] == total and start in sent[0]
                ):
                    raise BodyError("the origin cannot supply the rest of this version")
                position, end = sent[0].start, min(stop, sent[0].stop)
                while position < end:
                    if not (piece := await response.read()):
                        raise BodyError("the origin's body ended early")
                    yield piece[max(0, start - position) : end - position]
                    position += len(piece)
                start = end
    except OriginError as error:
        raise BodyError(str(error)) from None
