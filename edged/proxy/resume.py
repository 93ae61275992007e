"""If Redis fails in the middle of a large download, the rest comes from the origin."""

import contextlib
from collections.abc import AsyncGenerator

from edged import clock
from edged.origin.call import OriginError
from edged.proxy.ask import Ask
from edged.rules import ranges, validators
from edged.store.copy import BodyError, Copy, LargeBody

_REPLACED = validators.CONDITIONALS | {b"range", b"if-range"}


class Resuming:
    def __init__(self, stored: Copy, body: LargeBody, ask: Ask) -> None:
        self._stored = stored
        self._body = body
        self._ask = ask

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[bytes, None]:
        total = self._stored.record.size
        stop = total if stop is None else stop
        try:
            async with contextlib.aclosing(self._body.read(start, stop)) as pieces:
                async for piece in pieces:
                    start += len(piece)
                    yield piece
            return
        except BodyError:
            validator = validators.strong_validator(self._stored.fields, clock.wall())
            if validator is None:
                raise
        request = self._ask.outgoing(b"GET", _REPLACED, [(b"Range", b"bytes=%d-%d" % (start, stop - 1))])
        try:
            with contextlib.closing(await self._ask.way.upstream.call(request)) as reply:
                span = ranges.parse_content_range(reply.fields.get(b"content-range"))
                whole = reply.status == 200 and reply.length in (None, total)
                same = validators.strong_validator(reply.fields, clock.wall()) == validator
                if not (same and (whole or (reply.status, span) == (206, (range(start, stop), total)))):
                    raise BodyError("the origin cannot supply the rest of this version")
                position = 0 if whole else start
                while position < stop:
                    if not (piece := await reply.read()):
                        raise BodyError("the origin's body ended early")
                    yield piece[max(0, start - position) : stop - position]
                    position += len(piece)
        except OriginError as error:
            raise BodyError(str(error)) from None
