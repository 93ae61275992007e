"""A fetch's dealings with the other nodes of a mesh: asking them first, and taking a large body from one."""

import contextlib
from collections.abc import AsyncGenerator
from typing import Protocol

import msgspec
import xxhash

from edged import clock
from edged.cache.entry import StoredSlice
from edged.cache.record import WHOLE, Record
from edged.cache.spool import Spool, SpoolSpace
from edged.cache.stored import BodyError, Piece, StoredResponse
from edged.fibers import in_task
from edged.http import validators
from edged.http.outcomes import Outcome
from edged.proxy import peer_stream
from edged.proxy.fetch import Fetch
from edged.proxy.resume import from_origin
from policies import Source

_SMALL = 8 << 20
"""A body up to this size comes from a peer in moments: it is taken whole, and even if no client needs it."""


class PeerQuery(msgspec.Struct, array_like=True, gc=False):
    url: bytes
    headers: bytes | None = None
    """The request's. With None, only a stamp is wanted."""
    part: int = WHOLE
    largest: int = 0
    """The largest body to stream."""
    stale_size: int | None = None
    """The size of the copy that has expired here, if one has."""


class PeerReply(msgspec.Struct, array_like=True, gc=False):
    stamp: int = 0
    """For `Peers.announce`."""
    claim: int = 0
    """Other nodes may be waiting for this fetch until `Peers.release`."""
    peer: str = ""
    record: Record | None = None
    body: bytes | peer_stream.StreamTicket = b""


class Peers(Protocol):
    """The other nodes of the mesh."""

    async def ask(self, query: PeerQuery) -> PeerReply: ...

    def announce(self, response: StoredResponse, stamp: int) -> None: ...

    def release(self, claim: int, key: int, unshared: bool) -> None:
        """`key` is the response's, or 0. If it is `unshared`, nobody should wait for this URL."""

    def stream_failed(self, peer: str, cause: str, unreachable: bool) -> None: ...


async def ask(fetch: Fetch, peers: Peers, space: SpoolSpace, unanswered: bool) -> "PeerBody | None":
    """Shares a peer's response through `fetch`, if one has it. Returns a body that is still arriving."""
    reply = await peers.ask(_query(fetch, space) if unanswered else PeerQuery(fetch.asked.url))
    fetch.stamp, fetch.claim = reply.stamp, reply.claim
    if (record := reply.record) is None or not fetch.asked.is_held_by(StoredSlice.of(record)):
        return None
    arriving = None
    if isinstance(reply.body, bytes):
        response = StoredResponse(record, reply.body, record.size)
    else:
        body = PeerBody(fetch, peers, space, reply.peer, record, reply.body)
        try:
            await in_task(body.begin())
        except BodyError:
            return None
        response, arriving = body.response, None if body.spool.done else body
    fetch.outcome = Outcome.PEER
    if fetch.source is Source.FETCHED:
        fetch.source = Source.PEER
    fetch.share(response)
    return arriving


def release(fetch: Fetch, peers: Peers, conclusive: bool) -> None:
    """`conclusive` says whether the reason for not storing it would hold for other clients too."""
    if fetch.response is None:
        peers.release(fetch.claim, 0, fetch.reason is not None and conclusive)
    else:
        peers.release(fetch.claim, fetch.response.record.key, not fetch.response.record.freshness.lifetime)


def _query(fetch: Fetch, space: SpoolSpace) -> PeerQuery:
    asked, stale = fetch.asked, fetch.stale
    directives, part = asked.directives, asked.part
    picky = directives.no_cache or directives.max_age is not None or directives.min_fresh is not None
    # To a policy that refreshes early, a peer's copy may be no newer than the one here.
    early = stale is not None and (stale.entry is None or clock.now() < stale.entry.item.expires)
    if not fetch.shared or picky or early or (part is not None and part.spec.first is None):
        return PeerQuery(asked.url)
    bodiless = fetch.for_head or asked.has(validators.CONDITIONALS)
    return PeerQuery(
        asked.url,
        asked.request.forwarded().block,
        WHOLE if part is None else part.number,
        min(space.largest, _SMALL) if bodiless else space.largest,
        None if stale is None else stale.record.size,
    )


class PeerBody:
    """Spools a body from a peer, so that the peer's death fails no request.

    Clients read it as it arrives only if the origin could supply the rest. Otherwise they wait for all.
    """

    def __init__(
        self,
        fetch: Fetch,
        peers: Peers,
        space: SpoolSpace,
        peer: str,
        record: Record,
        ticket: peer_stream.StreamTicket,
    ) -> None:
        self.spool = Spool(space)
        self.response = StoredResponse(record, self.spool, record.size)
        self._fetch = fetch
        self._space = space
        self._validator = None
        if record.size > _SMALL and record.status == 200 and not record.codings:
            self._validator = validators.strong_validator(self.response.headers(), clock.wall())
        self._hash = xxhash.xxh3_64()
        self._pieces = self._read(peers, peer, ticket)

    async def begin(self) -> None:
        """Takes as much as clients must wait for. Raises BodyError."""
        if self._validator is not None:
            self._append(await anext(self._pieces))
        else:
            await self.fill()
            self.spool.finish()

    async def fill(self) -> None:
        """Raises BodyError."""
        spool, response = self.spool, self.response
        async with contextlib.aclosing(self._pieces):
            async for piece in self._pieces:
                if spool.is_crowded() and not await spool.make_way():
                    raise BodyError("there is no room for the body")
                if self._validator is not None:
                    self._fetch.reason = spool.overflowed
                self._append(piece)
                if spool.size < response.length:
                    spool.wake_readers()
        if response.length <= self._space.largest_in_memory and spool.overflowed is None:
            response.body = await response.whole()

    def _append(self, piece: Piece) -> None:
        record = self.response.record
        self._hash.update(piece)
        if self.spool.size + len(piece) == record.size and self._hash.intdigest() != record.digest:
            raise BodyError("the body fails its checksum")
        self.spool.append(bytes(piece))

    async def _read(
        self, peers: Peers, peer: str, ticket: peer_stream.StreamTicket
    ) -> AsyncGenerator[Piece, None]:
        size = self.response.length
        try:
            async with contextlib.aclosing(peer_stream.receive(ticket, size)) as frames:
                async for frame in frames:
                    yield frame
            return
        except BodyError as error:
            peers.stream_failed(peer, str(error), isinstance(error, peer_stream.Unreachable))
            if self._validator is None or not self.spool.size:
                raise
        rest = from_origin(self._fetch.asked, self._validator, self.spool.size, size, size)
        async with contextlib.aclosing(rest):
            async for piece in rest:
                yield piece
