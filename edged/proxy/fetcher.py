"""Flies the flights: asks a peer or the origin, judges the answer, and stores it."""

import asyncio
import sys
from typing import Protocol

from edged import clock
from edged.cache.engine import Engine
from edged.cache.purge.purger import Purger
from edged.cache.record import Record
from edged.cache.spool import Room, Spool
from edged.cache.stored import Copy
from edged.http import freshness, validators
from edged.http.headers import Line
from edged.http.outcomes import Outcome, Reason
from edged.net.exchange import status_line
from edged.net.origin import OriginError, Outgoing, Reply, UploadError
from edged.proxy import admission
from edged.proxy.cache_request import SLICE_SIZE, Ask
from edged.proxy.fetch import Flight, State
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

    def announce(self, copy: Copy, stamp: int) -> None: ...

    async def fetch(self, ask: Ask, resource: int) -> Copy | None: ...


class Fetcher:
    def __init__(self, engine: Engine, purger: Purger, room: Room) -> None:
        self.flights: dict[int, list[Flight]] = {}
        """By resource: the flights that are open to others."""
        self.peers: Peers | None = None
        self.tasks = Tasks()
        self._engine = engine
        self._purger = purger
        self._room = room

    def launch(self, flight: Flight) -> asyncio.Task[None]:
        """The flight outlives its leader, and others may join it."""
        self._open(flight)
        self._list(flight)
        return self.tasks.spawn(self._fly(flight))

    async def fly_alone(self, flight: Flight) -> None:
        """In the leader's own task, as the response is not expected to be storable."""
        self._open(flight)
        try:
            reply = await self._get_head(flight)
        except BaseException:
            self._close(flight)
            raise
        self._go_on(flight, reply)

    def adopt(self, flight: Flight, reply: Reply, sent_at: float) -> None:
        """Store a reply that was not fetched by a flight."""
        self._open(flight)
        flight.sent_at = sent_at
        self._go_on(flight, self._take_head(flight, reply))

    def _open(self, flight: Flight) -> None:
        self._purger.tickets.add(flight.ticket)
        if flight.ask.site not in self._engine.recent_sites:
            self._engine.recent_sites.append(flight.ask.site)
        flight.stamp = self.peers.stamp() if self.peers else 0

    def _list(self, flight: Flight) -> None:
        self.flights.setdefault(flight.resource, []).append(flight)

    def _unlist(self, flight: Flight) -> None:
        listed = self.flights.get(flight.resource)
        if listed is not None and flight in listed:
            listed.remove(flight)
            if not listed:
                del self.flights[flight.resource]

    def _close(self, flight: Flight) -> None:
        flight.end()
        self._unlist(flight)
        self._purger.tickets.discard(flight.ticket)

    def _go_on(self, flight: Flight, reply: Reply | None) -> None:
        if reply is None:
            self._close(flight)
        else:
            self.tasks.spawn(self._fly(flight, reply))

    async def _fly(self, flight: Flight, reply: Reply | None = None) -> None:
        try:
            if reply is None and not await self._from_peer(flight):
                reply = await self._get_head(flight)
            if reply is not None:
                await self._take_body(flight, reply)
        finally:
            self._close(flight)

    async def _from_peer(self, flight: Flight) -> bool:
        if self.peers is None or flight.stale is not None or flight.ask.part is not None:
            return False
        copy = await self.peers.fetch(flight.ask, flight.resource)
        if copy is None:
            return False
        flight.outcome = Outcome.PEER
        if flight.source is Source.FETCHED:
            flight.source = Source.PEER
        flight.share(copy)
        self._commit(flight, copy)
        return True

    async def _get_head(self, flight: Flight) -> Reply | None:
        """Decides the flight. Returns the reply if its body is still to be taken."""
        while True:
            flight.sent_at = clock.now()
            try:
                reply = await flight.ask.call(_request(flight))
            except OriginError as error:
                flight.fail(error)
                return None
            flight.origin_status, stale = reply.status, flight.stale
            if reply.status == 101:
                reply.close()
                flight.fail(OriginError("protocol", "the origin switched protocols unasked"))
                return None
            if stale is None or reply.status != 304 or flight.unchanged:
                return self._take_head(flight, reply)
            reply.close()
            if validators.confirms(stale.fields, reply.fields):
                self._renew(flight, reply)
                return None
            self._discard_stale(flight)

    def _take_head(self, flight: Flight, reply: Reply) -> Reply | None:
        ask, engine = flight.ask, self._engine
        fields = reply.fields = admission.dated(reply.fields)
        if reply.status == 206:
            verdict = admission.judge_partial(ask, fields, reply.length, flight.sent_at)
        else:
            verdict = admission.judge(
                ask, reply.status, status_line(reply.status, reply.reason), fields, flight.sent_at
            )
        if flight.stale is not None and reply.status in freshness.ERROR_STATUSES:
            stale = flight.stale.record
            if freshness.usable_on_error(stale.terms, clock.now() - stale.expires, 0):
                verdict = Reason.STATUS
        if isinstance(verdict, Record) and (reply.length or 0) > engine.largest:
            verdict = Reason.TOO_LARGE
        elif isinstance(verdict, Record) and flight.for_head and (reply.length or 0) > _LARGEST_FOR_HEAD:
            verdict = Reason.HEAD
        if isinstance(verdict, Reason):
            self._refuse(flight, verdict, reply)
            return None
        flight.own_lines = admission.first_client_only(ask, fields)
        length = verdict.size if reply.status == 206 else reply.length
        flight.share(Copy(verdict, Spool(self._room, engine.largest), length))
        self._unlist(flight)
        flight.resource = verdict.resource
        self._list(flight)
        engine.notes.discard(ask.note_key())
        return reply

    def _refuse(self, flight: Flight, reason: Reason, response: Reply | Copy) -> None:
        engine, ask = self._engine, flight.ask
        if (flight.origin_status or 0) >= 500:
            reason = Reason.ORIGIN_ERROR
        engine.stats.not_stored[reason] += 1
        if reason not in _INCONCLUSIVE:
            self._discard_stale(flight)
        if reason is not Reason.PARTIAL or (ask.part and ask.part.aligned):
            engine.note(ask.note_key(), reason)
        flight.keep_private(response, reason)

    def _discard_stale(self, flight: Flight) -> None:
        """The origin has something else now, so an error must not bring this back. A fresh copy stays."""
        stale, flight.stale = flight.stale, None
        item = self._engine.objects.get(stale.record.key) if stale is not None else None
        if (
            stale
            and item
            and item.value.generation == stale.record.generation
            and clock.now() >= item.expires
        ):
            self._engine.remove(item.key, Removal.REPLACED)

    def _renew(self, flight: Flight, reply: Reply) -> None:
        """RFC 9111 §4.3.4."""
        assert flight.stale is not None
        stale, old = flight.stale, flight.stale.record
        fields = validators.freshened(stale.fields, admission.dated(reply.fields))
        line = old.head[: old.head.index(b"\n") + 1]
        flight.outcome = Outcome.REVALIDATED
        record = admission.judge(flight.ask, old.status, line, fields, flight.sent_at)
        if isinstance(record, Reason):
            self._refuse(
                flight, record, Copy(admission.unstorable_copy(old, line, fields), stale.body, stale.length)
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
        flight.own_lines = admission.first_client_only(flight.ask, fields)
        flight.share(copy := Copy(record, stale.body, stale.length))
        self._commit(flight, copy)

    async def _take_body(self, flight: Flight, reply: Reply) -> None:
        copy = flight.copy
        assert copy is not None and isinstance(copy.body, Spool)
        spool = copy.body
        try:
            while not reply.body.done:
                data = await reply.read()
                if copy.length is not None and spool.size + len(data) > copy.length:
                    raise OriginError("protocol", "the body is longer than its Content-Range")
                spool.append(data)
                if flight.for_head and spool.size > _LARGEST_FOR_HEAD:
                    flight.reason = Reason.HEAD
                    break
                if spool.overflowed is not None:
                    flight.reason = spool.overflowed
                    if not await spool.make_way():
                        break
            if reply.body.done and copy.length in (None, spool.size):
                spool.finish()
        except (OriginError, UploadError) as error:
            spool.fail(str(error))
        finally:
            reply.close()
            spool.fail("the origin's body was not whole")
        if not spool.done or flight.reason is not None or reply.may_be_cut_off:
            self._give_up(flight, flight.reason or Reason.CUT_OFF)
            return
        # Readers wake only after this turn, so none sees the last byte before the response is stored.
        copy.length = copy.record.size = spool.size
        copy.record.digest = spool.digest
        if spool.size <= self._engine.hot.largest or spool.in_memory is not None:
            copy.body = await copy.whole()
        self._commit(flight, copy)

    def _commit(self, flight: Flight, copy: Copy) -> None:
        engine, record = self._engine, copy.record
        if flight.count_request:
            misses = engine.requested(record.key, record, record.size)
            if flight.leader is not None and flight.leader.lru_misses is None:
                flight.leader.lru_misses = misses
        if not flight.ticket.valid(record.tags):
            self._give_up(flight, Reason.PURGED)
            return
        reason = engine.store(copy, flight.source)
        flight.stored = reason is None
        if reason is not None:
            self._give_up(flight, reason)
        if self.peers is not None and flight.outcome is not Outcome.PEER and reason is not Reason.SUPERSEDED:
            self.peers.announce(copy, flight.stamp)

    def _give_up(self, flight: Flight, reason: Reason) -> None:
        assert flight.state is State.SHARING
        flight.reason = reason
        self._engine.stats.not_stored[reason] += 1
        self._engine.note(flight.resource, reason)


def _request(flight: Flight) -> Outgoing:
    ask, part = flight.ask, flight.ask.part
    omit = frozenset[bytes]() if flight.unchanged else _CLIENTS_OWN
    extra: list[Line] = []
    if flight.stale is not None and not flight.unchanged:
        extra += validators.conditions(flight.stale.fields)
    if part is not None and part.aligned:
        omit |= _RANGE_FIELDS
        # Some servers ignore a range that ends past the file.
        stop = min((part.number + 1) * SLICE_SIZE, part.version.total if part.version else sys.maxsize)
        extra.append((b"Range", b"bytes=%d-%d" % (part.number * SLICE_SIZE, stop - 1)))
    elif part is not None:
        omit -= _RANGE_FIELDS
    elif flight.for_head:
        omit |= _RANGE_FIELDS
    request = ask.outgoing(b"GET", omit, extra)
    if part is not None:
        # Servers may give one file different validators, and then their slices could not be joined.
        request.affinity = ask.note_key()
    if flight.leader is not None:
        request.on_interim = flight.leader.interim
    return request
