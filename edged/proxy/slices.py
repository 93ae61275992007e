"""Ranges of objects that are not cached whole, fetched and stored a slice at a time.

Pieces are joined only if they have the same strong validator and total length (RFC 9111 §3.4).
"""

from __future__ import annotations

import contextlib
from collections.abc import AsyncGenerator

from edged import clock
from edged.cache.entry import IndexEntry, StoredSlice
from edged.cache.record import resource_key
from edged.cache.spool import Spool
from edged.cache.stored import BodyError, Piece, StoredResponse
from edged.http import ranges, validators
from edged.http.exchange import Exchange
from edged.http.headers import mask
from edged.http.outcomes import Outcome, Reason
from edged.http.ranges import RangeSpec
from edged.net.origin import OriginError, OriginResponse
from edged.proxy import filters
from edged.proxy.cache_request import SLICE_SIZE, CacheRequest, WantedSlice
from edged.proxy.lookup import HIT_FOR_MISS_SECONDS, Lookup, NotCached, Sources
from edged.proxy.respond import Result, age_line, wanted_spans
from edged.proxy.resume import from_origin
from edged_compiled import Int

_UNSLICEABLE = (
    Reason.NO_STORE,
    Reason.PRIVATE,
    Reason.SET_COOKIE,
    Reason.NO_LIFETIME,
    Reason.VARY,
    Reason.COOKIE,
)
_GONE = (404, 410, 416)
_RANGE: Int = mask([b"range"])


class VersionChanged(BodyError):
    """The origin's object is no longer the one that the response began with."""


class NotASlice(BodyError):
    """The origin answered the request for a slice with something else."""


def may_be_sliced(sources: Sources, exchange: Exchange, asked: CacheRequest) -> bool:
    return exchange.request.method == b"GET" and (
        asked.has(_RANGE) or sources.owner.may_have_slices(asked.resource())
    )


async def find(sources: Sources, exchange: Exchange, asked: CacheRequest) -> Result | None:
    """None if the origin should get the request as it is."""
    specs, whole = ranges.parse_range(exchange.request.headers.get(b"range")), asked.resource()
    stored = await sources.owner.find(whole) if sources.owner.may_have(whole) else []
    if len(specs) > 1 or _selected(asked, stored) or _arriving(sources, whole, specs):
        return await Lookup(sources, exchange, asked).run()
    return await Sliced(sources, exchange, asked).answer(specs[0] if specs else None)


def _selected(asked: CacheRequest, entries: list[IndexEntry]) -> list[IndexEntry]:
    return [entry for entry in entries if entry.url == asked.url and asked.selects(entry.variant)]


def _arriving(sources: Sources, whole: int, specs: list[RangeSpec]) -> bool:
    """Whether a whole body under way is the best source: it is near the range, or ranges are ignored."""
    first = specs[0].first if specs else 0
    for fetch in sources.fetcher.fetches.get(whole, ()):
        if fetch.response is not None and isinstance(spool := fetch.response.body, Spool):
            return fetch.asked.part is not None or (first is not None and first < spool.size + SLICE_SIZE)
    return False


def _within_slice(first: int, stop: int | None) -> RangeSpec:
    slice_stop = (first // SLICE_SIZE + 1) * SLICE_SIZE
    return RangeSpec(first, min(stop or slice_stop, slice_stop) - 1)


def _starts(span: range) -> list[int]:
    return [span.start, *range((span.start // SLICE_SIZE + 1) * SLICE_SIZE, span.stop, SLICE_SIZE)]


def _covers(piece: StoredSlice | None, part: WantedSlice) -> bool:
    return piece is not None and part.held_by(piece) and piece.same_version(part.version or piece)


class Sliced:
    """One request's way through the slices, and then the body that they make up."""

    def __init__(self, sources: Sources, exchange: Exchange, asked: CacheRequest) -> None:
        self._sources = sources
        self._exchange = exchange
        self._asked = asked
        self._note_key = resource_key(asked.route.origin, asked.url, 0)
        self._stored: dict[int, IndexEntry] = {}
        """By number, as of the last `_refresh`."""
        self._in_hand: dict[int, StoredResponse] = {}
        self._version: StoredSlice | None = None

    async def answer(self, spec: RangeSpec | None) -> Result | None:
        """`spec` is None for the whole object."""
        known = self._version = await self._refresh()
        if spec is None:
            joinable = known is not None and known.validator is not None
            space = self._sources.fetcher.space
            if (
                known
                and joinable
                and (
                    space.largest < known.total <= space.largest_sliced
                    or self._first_missing(range(known.total)) is None
                )
            ):
                return await self._attempt(RangeSpec(0, None), known) or await self._whole()
            return await self._whole()
        if self._lately_failed():
            return None
        result = await self._attempt(spec, known)
        # Players open with this range. If its slices cannot be joined, the whole object can still be stored.
        storable = self._version is not None and self._version.total <= self._sources.fetcher.space.largest
        if result is None and (spec.first, spec.last) == (0, None) and storable:
            return await self._whole()
        return result

    async def answer_whole(self) -> Result | None:
        """From slices alone, stored or not."""
        known = self._version = await self._refresh()
        return None if self._lately_failed() else await self._attempt(RangeSpec(0, None), known)

    def _lately_failed(self) -> bool:
        return (
            self._sources.owner.tables.reason(self._note_key, clock.now(), HIT_FOR_MISS_SECONDS)
            is Reason.PARTIAL
        )

    async def _search(self, left_out: Int, part: WantedSlice | None) -> Result:
        return await Lookup(self._sources, self._exchange, self._asked.changed(left_out, part)).run()

    async def _whole(self) -> Result:
        return await self._search(validators.RANGES, None)

    async def _attempt(self, spec: RangeSpec, known: StoredSlice | None) -> Result | None:
        with contextlib.suppress(VersionChanged):
            return await self._answer(spec, known)
        with contextlib.suppress(VersionChanged):
            return await self._answer(spec, await self._refresh())
        return None

    async def _refresh(self) -> StoredSlice | None:
        """Learn which slices are stored. Returns one of them."""
        owner, whole = self._sources.owner, self._asked.resource()
        entries = _selected(self._asked, await owner.slices(whole)) if owner.may_have_slices(whole) else []
        self._stored = {entry.piece.start // SLICE_SIZE: entry for entry in entries if entry.piece}
        return entries[0].piece if entries else None

    async def _answer(self, spec: RangeSpec, known: StoredSlice | None) -> Result | None:
        part = self._first_part(spec, known)
        result = await self._search(0, part)
        first = result.response
        if isinstance(first, OriginResponse):
            for entry in self._stored.values() if first.status in _GONE else ():
                self._sources.owner.discard(entry)
            # These answer the range that we asked for, which was not the client's.
            if first.status in (206, 416) and part.aligned:
                first.close()
                return None
            return result
        piece = self._version = StoredSlice.of(first.record)
        if piece is None:
            return result

        self._in_hand = {first.record.part: first}
        result.response = joined = StoredResponse(first.record, self, piece.total)
        spans = wanted_spans(self._exchange, joined)
        span = range(piece.total) if spans is None else next(iter(spans), range(0))
        if not span or (piece.start <= span.start and span.stop <= piece.stop):
            return result
        if piece.validator is None:
            return None
        # Fetch the first missing slice before any head goes out: a new version can still be served cleanly.
        missing = self._first_missing(span)
        if missing is not None:
            try:
                self._in_hand[missing // SLICE_SIZE] = await self._piece(missing, span.stop)
            except VersionChanged:
                raise
            except BodyError:
                return None
            if result.outcome is Outcome.HIT:
                result.outcome = Outcome.MISS
                result.added = age_line(first, clock.now()) + filters.to_client("fwd=partial")
        return result

    def _first_part(self, spec: RangeSpec, known: StoredSlice | None) -> WantedSlice:
        """A short first range goes to the origin unchanged, since nothing says yet that it can be stored."""
        if spec.first is None and known is not None and (span := spec.span(known.total)):
            spec = RangeSpec(span.start, None)
        if spec.first is not None and known is not None and spec.first >= known.total:
            spec = RangeSpec(known.total - 1, None)  # Any piece shows whether that length is still true.
        if spec.first is None:
            return WantedSlice(spec, False)
        needed = _within_slice(spec.first, None if spec.last is None else spec.last + 1)
        reason = self._sources.owner.tables.reason(self._note_key, clock.now(), 86400.0)
        doubtful = reason in _UNSLICEABLE or b"authorization" in self._exchange.request.headers
        return WantedSlice(needed, known is not None or (needed.last != spec.last and not doubtful))

    def _part(self, start: int, stop: int) -> WantedSlice:
        return WantedSlice(_within_slice(start, stop), True, self._version)

    def _first_missing(self, span: range) -> int | None:
        for start in _starts(span):
            part = self._part(start, span.stop)
            response, entry = self._in_hand.get(part.number), self._stored.get(part.number)
            in_hand = response is not None and _covers(StoredSlice.of(response.record), part)
            if not (in_hand or (entry is not None and not entry.removed and _covers(entry.piece, part))):
                return start
        return None

    async def _piece(self, start: int, stop: int) -> StoredResponse:
        part = self._part(start, stop)
        held = self._in_hand.pop(part.number, None)
        if held is not None and _covers(StoredSlice.of(held.record), part):
            return held
        try:
            response = (await self._search(validators.CONDITIONALS, part)).response
        except (OriginError, NotCached) as error:
            raise BodyError(f"a slice could not be fetched: {error}") from None
        if isinstance(response, OriginResponse):
            response.close()
            raise NotASlice(f"the origin answered the request for a slice with {response.status}")
        if (piece := StoredSlice.of(response.record)) is None:
            validator = validators.strong_validator(response.headers(), clock.wall())
            if part.version is not None and validator == part.version.validator:
                raise NotASlice("the origin answered the request for a slice with the whole object")
        if not _covers(piece, part):
            raise VersionChanged("the object changed at the origin")
        return response

    async def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        assert self._version is not None
        stop = self._version.total if stop is None else stop
        failed_at = None
        while start < stop:
            try:
                response = self._containing(start) or await self._piece(start, stop)
            except VersionChanged:
                # Perhaps every fetch gives another validator. Then only passing can serve this URL.
                self._sources.owner.tables.note(self._note_key, Reason.PARTIAL, clock.now())
                raise
            except NotASlice:
                if (validator := self._version.validator) is None:
                    raise
                async with contextlib.aclosing(
                    from_origin(self._asked, validator, start, stop, self._version.total)
                ) as rest:
                    async for piece in rest:
                        yield piece
                return
            offset = response.record.offset
            end = min(stop, offset + response.record.size)
            try:
                async with contextlib.aclosing(response.read(start - offset, end - offset)) as pieces:
                    async for piece in pieces:
                        start += len(piece)
                        yield piece
            except BodyError:
                # Redis or the origin failed within this slice, and a new look-up may find it elsewhere.
                if failed_at == start // SLICE_SIZE:
                    raise
                failed_at = start // SLICE_SIZE

    def _containing(self, position: int) -> StoredResponse | None:
        for number, response in self._in_hand.items():
            if response.record.offset <= position < response.record.offset + response.record.size:
                return self._in_hand.pop(number)
        return None
