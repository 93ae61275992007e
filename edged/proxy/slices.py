"""Ranges of objects that are not cached whole, fetched and stored a slice at a time.

Pieces are joined only if they have the same strong validator and total length (RFC 9111 §3.4).
"""

import contextlib
import dataclasses
from collections.abc import AsyncGenerator, Callable, Iterator

from edged import clock
from edged.cache.engine import Engine
from edged.cache.index import StoredSlice
from edged.cache.record import resource_key
from edged.cache.stored import BodyError, StoredResponse
from edged.http import validators
from edged.http.outcomes import Outcome, Reason
from edged.http.ranges import RangeSpec
from edged.net.exchange import Exchange
from edged.net.origin import OriginError, OriginResponse
from edged.proxy.cache_request import SLICE_SIZE, CacheRequest, WantedSlice
from edged.proxy.lookup import Lookup, LookupResult, NotCached
from edged.proxy.respond import wanted_spans
from edged.proxy.resume import from_origin
from policies import Item, Removal

_UNSLICEABLE = (
    Reason.NO_STORE,
    Reason.PRIVATE,
    Reason.SET_COOKIE,
    Reason.NO_LIFETIME,
    Reason.VARY,
    Reason.COOKIE,
)


_UNJOINABLE_SECONDS = 120.0
_GONE = (404, 410, 416)


class VersionChanged(BodyError):
    """The origin's object is no longer the one that the response began with."""


class NotASlice(BodyError):
    """The origin answered the request for a slice with something else."""


def _within_slice(first: int, stop: int | None) -> RangeSpec:
    slice_stop = (first // SLICE_SIZE + 1) * SLICE_SIZE
    return RangeSpec(first, min(stop or slice_stop, slice_stop) - 1)


class Sliced:
    """One request's way through the slices, and then the body that they make up."""

    def __init__(
        self, engine: Engine, exchange: Exchange, ask: CacheRequest, search: Callable[[CacheRequest], Lookup]
    ) -> None:
        self._engine = engine
        self._exchange = exchange
        self._ask = ask
        self._search = search
        self._note_key = resource_key(ask.route.origin, ask.url, 0)
        self._in_hand: dict[int, StoredResponse] = {}
        self._version: StoredSlice | None = None

    async def answer(self, spec: RangeSpec | None) -> LookupResult | None:
        """`spec` is None for the whole object. Returns None if the origin should get the request as it is."""
        engine, note = self._engine, self._engine.notes.get(self._note_key)
        known = self._version = self._known_piece()
        if spec is None:
            complete = (
                known
                and known.validator
                and all(self._held(at, known.total) for at in self._starts(range(known.total)))
            )
            return (complete and await self._attempt(RangeSpec(0, None))) or await self._whole()
        if note is not None and note.reason is Reason.PARTIAL and clock.now() - note.at < _UNJOINABLE_SECONDS:
            return None
        answer = await self._attempt(spec)
        # Players open with this range. If its slices cannot be joined, the whole object can still be stored.
        if answer is None and spec == (0, None) and self._version and self._version.total <= engine.largest:
            return await self._whole()
        return answer

    async def _whole(self) -> LookupResult:
        headers = self._ask.headers.without({b"range", b"if-range"})
        return await self._search(dataclasses.replace(self._ask, headers=headers)).run()

    async def _attempt(self, spec: RangeSpec) -> LookupResult | None:
        for _ in range(2):
            with contextlib.suppress(VersionChanged):
                return await self._answer(spec, self._known_piece())
        return None

    def _stored_pieces(self) -> Iterator[Item]:
        items = map(self._engine.objects.get, self._engine.index.pieces(self._ask.resource()))
        return (item for item in items if item is not None and self._ask.selects(item.value.variant))

    def _known_piece(self) -> StoredSlice | None:
        return next((item.value.piece for item in self._stored_pieces()), None)

    async def _answer(self, spec: RangeSpec, known: StoredSlice | None) -> LookupResult | None:
        part = self._first_part(spec, known)
        answer = await self._search(dataclasses.replace(self._ask, part=part)).run()
        first = answer.response
        if isinstance(first, OriginResponse):
            if first.status in _GONE:
                for item in list(self._stored_pieces()):
                    self._engine.remove(item.key, Removal.REPLACED)
            # These answer the range that we asked for, which was not the client's.
            if first.status in (206, 416) and part.aligned:
                first.close()
                return None
            return answer
        piece = self._version = StoredSlice.of(first.record)
        if piece is None:
            return answer

        self._in_hand = {first.record.part: first}
        answer.response = joined = StoredResponse(first.record, self, piece.total)
        spans = wanted_spans(self._exchange, joined)
        span = range(piece.total) if spans is None else next(iter(spans), range(0))
        if not span or (piece.start <= span.start and span.stop <= piece.stop):
            return answer
        if piece.validator is None:
            return None
        # Fetch the first missing slice before any head goes out: a new version can still be served cleanly.
        missing = next((at for at in self._starts(span) if not self._held(at, span.stop)), None)
        if missing is not None:
            try:
                self._in_hand[missing // SLICE_SIZE] = await self._piece(missing, span.stop)
            except VersionChanged:
                raise
            except BodyError:
                return None
            if answer.outcome is Outcome.HIT:
                answer.outcome, answer.status = Outcome.MISS, ["fwd=partial"]
        return answer

    def _first_part(self, spec: RangeSpec, known: StoredSlice | None) -> WantedSlice:
        """A short first range goes to the origin unchanged, since nothing says yet that it can be stored."""
        if spec.first is None and known is not None and (span := spec.span(known.total)):
            spec = RangeSpec(span.start, None)
        if spec.first is not None and known is not None and spec.first >= known.total:
            spec = RangeSpec(known.total - 1, None)  # Any piece shows whether that length is still true.
        if spec.first is None:
            return WantedSlice(spec, aligned=False)
        needed = _within_slice(spec.first, None if spec.last is None else spec.last + 1)
        note = self._engine.notes.get(self._note_key)
        doubtful = (note is not None and note.reason in _UNSLICEABLE) or b"authorization" in self._ask.headers
        return WantedSlice(needed, aligned=known is not None or (needed != spec and not doubtful))

    def _starts(self, span: range) -> list[int]:
        return [span.start, *range((span.start // SLICE_SIZE + 1) * SLICE_SIZE, span.stop, SLICE_SIZE)]

    def _part(self, start: int, stop: int) -> WantedSlice:
        return WantedSlice(_within_slice(start, stop), aligned=True, version=self._version)

    def _covers(self, piece: StoredSlice | None, part: WantedSlice) -> bool:
        return piece is not None and part.held_by(piece) and piece.same_version(part.version or piece)

    def _held(self, start: int, stop: int) -> bool:
        ask, part = self._ask, self._part(start, stop)
        if (copy := self._in_hand.get(part.number)) is not None and self._covers(
            StoredSlice.of(copy.record), part
        ):
            return True
        item = self._engine.find(resource_key(ask.route.origin, ask.url, part.number), ask.url, ask.selects)
        return item is not None and self._covers(item.value.piece, part)

    async def _piece(self, start: int, stop: int) -> StoredResponse:
        part = self._part(start, stop)
        if (copy := self._in_hand.pop(part.number, None)) is not None and self._covers(
            StoredSlice.of(copy.record), part
        ):
            return copy
        headers = self._ask.headers.without(validators.CONDITIONALS)
        try:
            response = (
                await self._search(dataclasses.replace(self._ask, headers=headers, part=part)).run()
            ).response
        except (OriginError, NotCached) as error:
            raise BodyError(f"a slice could not be fetched: {error}") from None
        if isinstance(response, OriginResponse):
            response.close()
            raise NotASlice(f"the origin answered the request for a slice with {response.status}")
        if (piece := StoredSlice.of(response.record)) is None:
            validator = validators.strong_validator(response.headers, clock.wall())
            if part.version is not None and validator == part.version.validator:
                raise NotASlice("the origin answered the request for a slice with the whole object")
        if not self._covers(piece, part):
            raise VersionChanged("the object changed at the origin")
        return response

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[bytes, None]:
        assert self._version is not None
        stop = self._version.total if stop is None else stop
        failed_at = None
        while start < stop:
            try:
                copy = self._containing(start) or await self._piece(start, stop)
            except VersionChanged:
                # Perhaps every fetch gives another validator. Then only passing can serve this URL.
                self._engine.note(self._note_key, Reason.PARTIAL)
                raise
            except NotASlice:
                if (validator := self._version.validator) is None:
                    raise
                rest = from_origin(self._ask, validator, start, stop, self._version.total)
                async with contextlib.aclosing(rest) as pieces:
                    async for piece in pieces:
                        yield piece
                return
            offset = copy.record.offset
            end = min(stop, offset + copy.record.size)
            try:
                async with contextlib.aclosing(copy.read(start - offset, end - offset)) as pieces:
                    async for piece in pieces:
                        start += len(piece)
                        yield piece
            except BodyError:
                # Redis or the origin failed within this slice, and a new look-up may find it elsewhere.
                if failed_at == start // SLICE_SIZE:
                    raise
                failed_at = start // SLICE_SIZE

    def _containing(self, position: int) -> StoredResponse | None:
        for number, copy in self._in_hand.items():
            if copy.record.offset <= position < copy.record.offset + copy.record.size:
                return self._in_hand.pop(number)
        return None
