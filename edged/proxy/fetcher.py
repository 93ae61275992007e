"""Flies the flights: asks a peer or the origin, judges the answer, and stores it."""

import asyncio
import sys
from typing import Protocol

from edged import clock
from edged.cache.engine import Engine
from edged.cache.purge.purger import Purger
from edged.cache.record import Record
from edged.cache.spool import Spool, SpoolSpace
from edged.cache.stored import StoredResponse
from edged.http import freshness, validators
from edged.http.headers import Line
from edged.http.outcomes import Outcome, Reason
from edged.net.exchange import status_line
from edged.net.origin import OriginError, OriginRequest, OriginResponse, UploadError
from edged.proxy import admission
from edged.proxy.cache_request import SLICE_SIZE, CacheRequest
from edged.proxy.fetch import Fetch, FetchState
from edged.tasks import Tasks
from policies import Removal, Source

_RANGE_FIELDS = frozenset({b"range", b"if-range"})
# A request that we make on many clients' behalf must not carry one client's limits.
_CLIENTS_OWN = validators.CONDITIONALS | _RANGE_FIELDS
# These say nothing of what the next client would get.
_INCONCLUSIVE = (
    Reason.AUTHORIZATION,
    Reason.COOKIE,
    Reason.PARTIAL,
    Reason.NOT_MODIFIED,
    Reason.ORIGIN_ERROR,
)
_LARGEST_FOR_HEAD = 8 * 1024 * 1024


class Peers(Protocol):
    def stamp(self) -> int: ...

    def announce(self, copy: StoredResponse, stamp: int) -> None: ...

    async def fetch(self, ask: CacheRequest, resource: int) -> StoredResponse | None: ...


class Fetcher:
    def __init__(self, engine: Engine, purger: Purger, room: SpoolSpace) -> None:
        self.fetches: dict[int, list[Fetch]] = {}
        """By resource: the flights that are open to others."""
        self.peers: Peers | None = None
        self.tasks = Tasks()
        self._engine = engine
        self._purger = purger
        self._room = room

    def launch(self, fetch: Fetch) -> asyncio.Task[None]:
        """The flight outlives its leader, and others may join it."""
        self._open(fetch)
        self._list(fetch)
        return self.tasks.spawn(self._fly(fetch))

    async def fly_alone(self, fetch: Fetch) -> None:
        """In the leader's own task, as the response is not expected to be storable."""
        self._open(fetch)
        try:
            reply = await self._get_head(fetch)
        except BaseException:
            self._close(fetch)
            raise
        self._go_on(fetch, reply)

    def adopt(self, fetch: Fetch, reply: OriginResponse, sent_at: float) -> None:
        """Store a reply that was not fetched by a flight."""
        self._open(fetch)
        fetch.sent_at = sent_at
        self._go_on(fetch, self._take_head(fetch, reply))

    def _open(self, fetch: Fetch) -> None:
        self._purger.tickets.add(fetch.ticket)
        if fetch.ask.site not in self._engine.recent_sites:
            self._engine.recent_sites.append(fetch.ask.site)
        fetch.stamp = self.peers.stamp() if self.peers else 0

    def _list(self, fetch: Fetch) -> None:
        self.fetches.setdefault(fetch.resource, []).append(fetch)

    def _unlist(self, fetch: Fetch) -> None:
        listed = self.fetches.get(fetch.resource)
        if listed is not None and fetch in listed:
            listed.remove(fetch)
            if not listed:
                del self.fetches[fetch.resource]

    def _close(self, fetch: Fetch) -> None:
        fetch.end()
        self._unlist(fetch)
        self._purger.tickets.discard(fetch.ticket)

    def _go_on(self, fetch: Fetch, reply: OriginResponse | None) -> None:
        if reply is None:
            self._close(fetch)
        else:
            self.tasks.spawn(self._fly(fetch, reply))

    async def _fly(self, fetch: Fetch, reply: OriginResponse | None = None) -> None:
        try:
            if reply is None and not await self._from_peer(fetch):
                reply = await self._get_head(fetch)
            if reply is not None:
                await self._take_body(fetch, reply)
        finally:
            self._close(fetch)

    async def _from_peer(self, fetch: Fetch) -> bool:
        if self.peers is None or fetch.stale is not None or fetch.ask.part is not None:
            return False
        copy = await self.peers.fetch(fetch.ask, fetch.resource)
        if copy is None:
            return False
        fetch.outcome = Outcome.PEER
        if fetch.source is Source.FETCHED:
            fetch.source = Source.PEER
        fetch.share(copy)
        self._commit(fetch, copy)
        return True

    async def _get_head(self, fetch: Fetch) -> OriginResponse | None:
        """Decides the flight. Returns the reply if its body is still to be taken."""
        while True:
            fetch.sent_at = clock.now()
            try:
                reply = await fetch.ask.call(_request(fetch))
            except OriginError as error:
                fetch.fail(error)
                return None
            fetch.origin_status, stale = reply.status, fetch.stale
            if reply.status == 101:
                reply.close()
                fetch.fail(OriginError("protocol", "the origin switched protocols unasked"))
                return None
            if stale is None or reply.status != 304 or fetch.unchanged:
                return self._take_head(fetch, reply)
            reply.close()
            if validators.confirms(stale.headers, reply.headers):
                self._renew(fetch, reply)
                return None
            self._discard_stale(fetch)

    def _take_head(self, fetch: Fetch, reply: OriginResponse) -> OriginResponse | None:
        ask, engine = fetch.ask, self._engine
        headers = reply.headers = admission.dated(reply.headers)
        if reply.status == 206:
            verdict = admission.assess_partial(ask, headers, reply.length, fetch.sent_at)
        else:
            verdict = admission.assess(
                ask, reply.status, status_line(reply.status, reply.reason), headers, fetch.sent_at
            )
        if fetch.stale is not None and reply.status in freshness.ERROR_STATUSES:
            stale = fetch.stale.record
            if freshness.usable_on_error(stale.freshness, clock.now() - stale.expires, 0):
                verdict = Reason.STATUS
        if isinstance(verdict, Record) and (reply.length or 0) > engine.largest:
            verdict = Reason.TOO_LARGE
        elif isinstance(verdict, Record) and fetch.for_head and (reply.length or 0) > _LARGEST_FOR_HEAD:
            verdict = Reason.HEAD
        if isinstance(verdict, Reason):
            self._refuse(fetch, verdict, reply)
            return None
        fetch.own_lines = admission.first_client_only(ask, headers)
        length = verdict.size if reply.status == 206 else reply.length
        fetch.share(StoredResponse(verdict, Spool(self._room, engine.largest), length))
        self._unlist(fetch)
        fetch.resource = verdict.resource
        self._list(fetch)
        engine.notes.discard(ask.note_key())
        return reply

    def _refuse(self, fetch: Fetch, reason: Reason, response: OriginResponse | StoredResponse) -> None:
        engine, ask = self._engine, fetch.ask
        if (fetch.origin_status or 0) >= 500:
            reason = Reason.ORIGIN_ERROR
        engine.stats.not_stored[reason] += 1
        if reason not in _INCONCLUSIVE:
            self._discard_stale(fetch)
        if reason is not Reason.PARTIAL or (ask.part and ask.part.aligned):
            engine.note(ask.note_key(), reason)
        fetch.keep_private(response, reason)

    def _discard_stale(self, fetch: Fetch) -> None:
        """The origin has something else now, so an error must not bring this back. A fresh copy stays."""
        stale, fetch.stale = fetch.stale, None
        item = self._engine.objects.get(stale.record.key) if stale is not None else None
        if (
            stale
            and item
            and item.value.generation == stale.record.generation
            and clock.now() >= item.expires
        ):
            self._engine.remove(item.key, Removal.REPLACED)

    def _renew(self, fetch: Fetch, reply: OriginResponse) -> None:
        """RFC 9111 §4.3.4."""
        assert fetch.stale is not None
        stale, old = fetch.stale, fetch.stale.record
        headers = validators.freshened(stale.headers, admission.dated(reply.headers))
        line = old.head[: old.head.index(b"\n") + 1]
        fetch.outcome = Outcome.REVALIDATED
        record = admission.assess(fetch.ask, old.status, line, headers, fetch.sent_at)
        if isinstance(record, Reason):
            self._refuse(
                fetch,
                record,
                StoredResponse(admission.unstorable_copy(old, line, headers), stale.body, stale.length),
            )
            return
        record.size, record.digest = old.size, old.digest
        record.part, record.offset, record.total, record.validator = (
            old.part,
            old.offset,
            old.total,
            old.validator,
        )
        if record.variant and old.variant and record.variant.names == old.variant.names:
            record.variant = old.variant
        record.chunks = old.chunks
        fetch.own_lines = admission.first_client_only(fetch.ask, headers)
        fetch.share(copy := StoredResponse(record, stale.body, stale.length))
        self._commit(fetch, copy)

    async def _take_body(self, fetch: Fetch, reply: OriginResponse) -> None:
        copy = fetch.copy
        assert copy is not None and isinstance(copy.body, Spool)
        spool = copy.body
        try:
            while not reply.body.done:
                data = await reply.read()
                if copy.length is not None and spool.size + len(data) > copy.length:
                    raise OriginError("protocol", "the body is longer than its Content-Range")
                spool.append(data)
                if fetch.for_head and spool.size > _LARGEST_FOR_HEAD:
                    fetch.reason = Reason.HEAD
                    break
                if spool.overflowed is not None:
                    fetch.reason = spool.overflowed
                    if not await spool.make_way():
                        break
            if reply.body.done and copy.length in (None, spool.size):
                spool.finish()
        except (OriginError, UploadError) as error:
            spool.fail(str(error))
        finally:
            reply.close()
            spool.fail("the origin's body was not whole")
        if not spool.done or fetch.reason is not None or reply.may_be_cut_off:
            self._give_up(fetch, fetch.reason or Reason.CUT_OFF)
            return
        # Readers wake only after this turn, so none sees the last byte before the response is stored.
        copy.length = copy.record.size = spool.size
        copy.record.digest = spool.digest
        if spool.size <= self._engine.hot.largest or spool.in_memory is not None:
            copy.body = await copy.whole()
        self._commit(fetch, copy)

    def _commit(self, fetch: Fetch, copy: StoredResponse) -> None:
        engine, record = self._engine, copy.record
        if fetch.count_request:
            misses = engine.requested(record.key, record, record.size)
            if fetch.leader is not None and fetch.leader.lru_misses is None:
                fetch.leader.lru_misses = misses
        if not fetch.ticket.valid(record.tags):
            self._give_up(fetch, Reason.PURGED)
            return
        reason = engine.store(copy, fetch.source)
        fetch.stored = reason is None
        if reason is not None:
            self._give_up(fetch, reason)
        if self.peers is not None and fetch.outcome is not Outcome.PEER and reason is not Reason.SUPERSEDED:
            self.peers.announce(copy, fetch.stamp)

    def _give_up(self, fetch: Fetch, reason: Reason) -> None:
        assert fetch.state is FetchState.SHARING
        fetch.reason = reason
        self._engine.stats.not_stored[reason] += 1
        self._engine.note(fetch.resource, reason)


def _request(fetch: Fetch) -> OriginRequest:
    ask, part = fetch.ask, fetch.ask.part
    omit = frozenset[bytes]() if fetch.unchanged else _CLIENTS_OWN
    extra: list[Line] = []
    if fetch.stale is not None and not fetch.unchanged:
        extra += validators.conditions(fetch.stale.headers)
    if part is not None and part.aligned:
        omit |= _RANGE_FIELDS
        # Some servers ignore a range that ends past the file.
        stop = min((part.number + 1) * SLICE_SIZE, part.version.total if part.version else sys.maxsize)
        extra.append((b"Range", b"bytes=%d-%d" % (part.number * SLICE_SIZE, stop - 1)))
    elif part is not None:
        omit -= _RANGE_FIELDS
    elif fetch.for_head:
        omit |= _RANGE_FIELDS
    request = ask.outgoing(b"GET", omit, extra)
    if part is not None:
        # Servers may give one file different validators, and then their slices could not be joined.
        request.affinity = ask.note_key()
    if fetch.leader is not None:
        request.on_interim = fetch.leader.interim
    return request
