"""What `compress` does to responses.

Text is stored once, as one body that holds each coding after the other, so purges, revalidation, capacity and
peers treat its codings as one object. A response that is not stored so is recoded on its way to each client.
"""

from __future__ import annotations

import asyncio
import operator
from collections.abc import AsyncGenerator

import msgspec
from xxhash import xxh3_64_intdigest as checksum

from edged.cache.record import WHOLE
from edged.cache.spool import Spool
from edged.cache.stored import Piece, StoredResponse
from edged.http import codings, urls
from edged.http.credentials import identifies_a_user
from edged.http.exchange import Exchange
from edged.http.headers import Headers, mask
from edged.http.messages import Request, ResponseHead
from edged.http.routes import Route
from edged.net.origin import OriginResponse
from edged.proxy import compressors
from edged.proxy.respond import Work, relay, send_stored, send_whole
from edged_compiled import Int

_RANGE: Int = mask([b"range"])
_CODED: Int = mask([b"content-encoding"])
_IDENTITY: bytes = codings.IDENTITY
_LENGTH = operator.attrgetter("length")
_GZIP: bytes = codings.GZIP
_turns = asyncio.Semaphore(compressors.THREADS)
"""A large body is read into memory only when a thread is free for it."""


def is_wanted(request: Request, route: Route, response: StoredResponse) -> bool:
    """Whether a response that is being stored should be in every coding."""
    record = response.record
    if record.part != WHOLE or response.length > compressors.LARGEST:
        return False
    if not _compresses(record.status, response.headers(), response.length):
        return False
    for_one: bool = urls.KEYED in record.url or record.variant is not None
    return route.settings.compress_personal or not (for_one and identifies_a_user(request.forwarded()))


def _compresses(status: Int, headers: Headers, length: Int) -> bool:
    small: bool = 0 <= length < codings.SMALLEST and codings.coding_of(headers) == _IDENTITY
    return not small and codings.is_text(headers) and codings.may_recode(status, headers)


async def in_every_coding(response: StoredResponse, largest: Int) -> StoredResponse:
    """For a whole response. Returns the same one if its codings gain nothing, or are too large in all."""
    if response.length > compressors.LARGEST or not _compresses(200, response.headers(), response.length):
        return response
    async with _turns:
        bodies = await compressors.in_thread(
            compressors.every_coding, await response.whole(), codings.coding_of(response.headers())
        )
    body: bytes = b"".join(bodies.values())
    if len(bodies) < 2 or len(body) > largest:
        return response
    lengths = tuple([(name, len(each)) for name, each in bodies.items()])
    record = msgspec.structs.replace(response.record, size=len(body), digest=checksum(body), codings=lengths)
    return StoredResponse(record, body, len(body))


def send(exchange: Exchange, route: Route, response: StoredResponse, added: bytes) -> Work:
    """`send_stored`, in the coding that suits the client."""
    request: Headers = exchange.request.headers
    if response.views is not None or response.record.codings:
        view: StoredResponse = _choose(_views(response), request)
        view.body = response.body
        # By a date or a weak ETag, the client could be asking for the rest of any coding.
        if request.present & _RANGE and view.coding != _IDENTITY and not _continues(request, view):
            return send_whole(exchange, view, added)
        return send_stored(exchange, view, added)
    headers: Headers = response.headers()
    arriving: bool = isinstance(response.body, Spool) and is_wanted(exchange.request, route, response)
    if not (arriving or (headers.present & _CODED and _is_decodable(response))):
        return send_stored(exchange, response, added)
    coding: bytes = _live_coding(request, headers, arriving)
    if coding == codings.coding_of(headers):
        view = StoredResponse(response.record, response.body, response.length)
    else:
        view = StoredResponse(response.record, _Recoded(response, coding), -1)
    view.head = codings.head_in(response.head, coding)
    return send_stored(exchange, view, added)


def _is_decodable(response: StoredResponse) -> bool:
    headers: Headers = response.headers()
    whole: bool = response.record.part == WHOLE
    return whole and codings.coding_of(headers) == _GZIP and codings.may_recode(response.head.status, headers)


def _views(response: StoredResponse) -> list[StoredResponse]:
    """The origin's own coding, and then each that may be sent, from the smallest."""
    if response.views is None:
        views: list[StoredResponse] = []
        offset: Int = 0
        for name, length in response.record.codings:
            view: StoredResponse = StoredResponse(response.record, response.body, length)
            view.head, view.coding, view.offset = codings.head_in(response.head, name), name, offset
            views.append(view)
            offset += length
        # A revalidation may have brought no-transform.
        sent = views if codings.may_recode(response.head.status, response.headers()) else views[:1]
        response.views = [views[0], *sorted(sent, key=_LENGTH)]
    return response.views


def _choose(views: list[StoredResponse], request: Headers) -> StoredResponse:
    """The smallest that the client takes. A range is of the plain body, unless it continues the origin's."""
    own: StoredResponse = views[0]
    wanted: tuple[bytes, ...] = codings.accepted(request)
    ranged: bool = request.present & _RANGE != 0
    if ranged or codings.says_no_transform(request):
        if (not ranged or _continues(request, own)) and (
            own.coding == _IDENTITY or codings.takes_gzip(request)
        ):
            return own
        if not ranged or request.get(b"if-range") is None:
            wanted = ()
    plain: StoredResponse = own
    place: Int
    for place in range(1, len(views)):
        view: StoredResponse = views[place]
        if view.coding in wanted:
            return view
        if view.coding == _IDENTITY:
            plain = view
    return plain


def _continues(request: Headers, view: StoredResponse) -> bool:
    tag: bytes | None = request.get(b"if-range")
    return tag is not None and tag.startswith(b'"') and tag == view.headers().first(b"etag")


def _live_coding(request: Headers, response: Headers, compresses: bool) -> bytes:
    if codings.coding_of(response) == _GZIP:
        return _GZIP if codings.takes_gzip(request) else _IDENTITY
    if not compresses or request.present & _RANGE or codings.says_no_transform(request):
        return _IDENTITY
    wanted = codings.accepted(request)
    return wanted[0] if wanted else _IDENTITY


class _Recoded:
    """A stored body, as it is read in another coding."""

    def __init__(self, source: StoredResponse, coding: bytes) -> None:
        self._source = source
        self._coding = coding

    def read(self, start: int, stop: int | None) -> AsyncGenerator[Piece, None]:
        length = self._source.length
        return compressors.recoded(self._source.read(0, None if length < 0 else length), self._coding)


def pass_on(exchange: Exchange, route: Route, response: OriginResponse, added: bytes) -> Work:
    """`relay`, in the coding that suits the client."""
    request: Request = exchange.request
    head: ResponseHead = response.head
    headers: Headers = head.headers()
    length: Int = head.stated_length if request.method == b"HEAD" else response.length
    compresses: bool = _compresses(head.status, headers, length) and (
        route.settings.compress_personal or not codings.is_personal(request.forwarded(), headers)
    )
    sent_in: bytes = codings.coding_of(headers)
    if not (compresses or (sent_in == _GZIP and codings.may_recode(head.status, headers))):
        return relay(exchange, response, added)
    coding: bytes = _live_coding(request.headers, headers, compresses)
    response.head = codings.head_in(head, coding)
    if coding == sent_in:
        return relay(exchange, response, added)
    return _relay_recoded(exchange, response, coding, added)


async def _relay_recoded(exchange: Exchange, response: OriginResponse, coding: bytes, added: bytes) -> None:
    pieces = compressors.recoded(_pieces(response), coding)
    try:
        exchange.begin(response.head, added, -1)
        if exchange.wants_body():
            exchange.flush()
            async for piece in pieces:
                exchange.write(piece)
                await exchange.drain()
            exchange.trailers = Headers(response.body.trailers()).without(codings.OF_ONE_CODING).lines
        exchange.finish()
    finally:
        response.close()
        await pieces.aclose()


async def _pieces(response: OriginResponse) -> AsyncGenerator[Piece, None]:
    while not response.body.done:
        if data := await response.read():
            yield data
