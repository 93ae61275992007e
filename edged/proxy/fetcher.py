"""Carries out fetches: asks a peer or the origin, and commits the answer if it may be stored."""

from __future__ import annotations

import sys
from collections.abc import Coroutine
from typing import Any, Final

from xxhash import xxh3_64_intdigest as checksum

from edged import clock
from edged.cache.owner import Owner
from edged.cache.policy.signals import client_of
from edged.cache.record import Record
from edged.cache.spool import Spool, SpoolSpace
from edged.cache.stored import BodyError, StoredResponse
from edged.fibers import NEXT_STAGE, Fiber, in_task
from edged.http import freshness, validators
from edged.http.headers import Headers
from edged.http.outcomes import Outcome, Reason
from edged.net.origin import OriginError, OriginRequest, OriginResponse, UploadError
from edged.proxy import admission, compression
from edged.proxy import peers as mesh
from edged.proxy.cache_request import SLICE_SIZE, CacheRequest
from edged.proxy.fetch import Fetch
from edged.proxy.peers import Peers
from edged.proxy.sampling import Sampler
from edged.stats import Stats
from edged_compiled import Int

_RANGES: Int = validators.RANGES
# A request that we make on many clients' behalf must not carry one client's limits.
_CLIENTS_OWN: Int = validators.CONDITIONALS | validators.RANGES
# These say nothing of what the next client would get.
_INCONCLUSIVE = frozenset(
    {Reason.AUTHORIZATION, Reason.COOKIE, Reason.PARTIAL, Reason.NOT_MODIFIED, Reason.ORIGIN_ERROR}
    | {Reason.IGNORED_QUERY, Reason.PLUGIN_ERROR}
)
_LARGEST_FOR_HEAD: Final = 8 * 1024 * 1024
_LARGEST_GATHERED: Final = 1024 * 1024
"""An origin that states a length has the body ready, so this much takes little time."""


class Fetcher:
    """Runs one process's fetches, and lists those that other requests may join."""

    def __init__(self, owner: Owner, peers: Peers | None, space: SpoolSpace, stats: Stats) -> None:
        self.fetches: dict[int, list[Fetch]] = {}
        """By resource."""
        self.space = space
        self._owner = owner
        self._peers = peers
        self.stats = stats
        self.sampler: Sampler = Sampler(stats.observations)

    def launch(self, fetch: Fetch) -> bool:
        """Start a fetch that no client waits for, unless another process has one for its resource."""
        fetch.shared = self._owner.tables.claim(fetch.resource) == 0
        if fetch.shared:
            self._open(fetch)
            Fiber(self._run(fetch, None)).start()
        return fetch.shared

    def lead(self, fetch: Fetch, response: OriginResponse | None = None) -> Coroutine[Any, Any, None]:
        """Ends once the fetch has left WAITING. Given a `response`, it only stores that."""
        self._open(fetch)
        return self._run(fetch, response)

    def _open(self, fetch: Fetch) -> None:
        self._owner.watches.open.add(fetch.watch)
        self._owner.saw_site(fetch.asked.request.site)
        if fetch.shared:
            self._list(fetch)

    def _list(self, fetch: Fetch) -> None:
        self.fetches.setdefault(fetch.resource, []).append(fetch)

    def _unlist(self, fetch: Fetch) -> None:
        listed: list[Fetch] | None = self.fetches.get(fetch.resource)
        if listed is not None and fetch in listed:
            listed.remove(fetch)
            if not listed:
                del self.fetches[fetch.resource]

    def _close(self, fetch: Fetch) -> None:
        fetch.end()
        self._unlist(fetch)
        self._owner.watches.open.discard(fetch.watch)
        if fetch.shared:
            self._owner.tables.release(fetch.asked.resource())
        if self._peers is not None and fetch.claim:
            mesh.release(fetch, self._peers, fetch.reason not in _INCONCLUSIVE)

    async def _run(self, fetch: Fetch, response: OriginResponse | None) -> None:
        """A body that has not all arrived is left to a fiber of its own, and so is a deferred commit."""
        goes_on: bool = False
        try:
            if self._peers is not None:
                arriving = await mesh.ask(fetch, self._peers, self.space, response is None)
                if arriving is not None:
                    Fiber(self._take_from_peer(fetch, arriving)).start()
                    goes_on = True
                    return
            if response is None and fetch.response is None:
                await NEXT_STAGE
                response = await self._get_head(fetch)
                await NEXT_STAGE
            if response is not None and self._take_head(fetch, response):
                Fiber(self._take_body(fetch, response)).start()
                goes_on = True
            elif fetch.response is not None and self._defers(fetch):
                Fiber(self._commit_behind(fetch, fetch.response)).start()
                goes_on = True
            elif fetch.response is not None:
                if not fetch.is_awaited():  # Else the policy would hear of the others before the leader.
                    await NEXT_STAGE
                await self._commit(fetch, fetch.response)
        finally:
            if not goes_on:
                self._close(fetch)

    def _defers(self, fetch: Fetch) -> bool:
        """Only a plain miss that no other client or node may be waiting for. Later ones join the fetch."""
        fetch.deferred = (
            fetch.count_request
            and self._peers is None
            and fetch.asked.part is None
            and not fetch.is_awaited()
            and self._owner.defers_commit(clock.now())
        )
        return fetch.deferred

    async def _commit_behind(self, fetch: Fetch, response: StoredResponse) -> None:
        try:
            await self._commit(fetch, response)
        finally:
            self._close(fetch)

    async def _take_from_peer(self, fetch: Fetch, body: mesh.PeerBody) -> None:
        try:
            await in_task(body.fill())
            if fetch.reason is None:
                await self._owner.room_to_write()
                await self._commit(fetch, body.response)
            else:
                self._give_up(fetch, fetch.reason)
            body.spool.finish()
        except BodyError:
            self._give_up(fetch, body.spool.overflowed or Reason.CUT_OFF)
        finally:
            body.spool.fail("neither the peer nor the origin sent the rest of the body")
            self._close(fetch)

    async def _get_head(self, fetch: Fetch) -> OriginResponse | None:
        """None if that has settled the fetch: it failed, or the stale response was confirmed."""
        while True:
            fetch.sent_at = clock.now()
            try:
                response: OriginResponse = await fetch.asked.send(_request(fetch))
            except OriginError as error:
                fetch.fail(error)
                return None
            fetch.origin_status = response.status
            self.sampler.answered(fetch.asked, response, fetch.stale, False, fetch.sent_at)
            if response.status == 101:
                response.close()
                fetch.fail(OriginError("protocol", "the origin switched protocols unasked"))
                return None
            if fetch.stale is None or response.status != 304 or fetch.unchanged:
                return response
            response.close()
            if validators.confirms(fetch.stale.headers(), response.head.headers()):
                self._renew(fetch, fetch.stale, response.head.headers())
                return None
            self._discard_stale(fetch)

    def _take_head(self, fetch: Fetch, response: OriginResponse) -> bool:
        """True if the response is storable, and more of its body is to come."""
        record = self._assess(fetch, response)
        if not isinstance(record, Record):
            self._refuse(fetch, record, response)
            return False
        try:
            data: bytes = response.take()
        except OriginError as error:
            response.close()
            fetch.fail(error)
            return False
        length: Int = record.size if response.status == 206 else response.length
        whole: bool = (
            response.body.done and (length < 0 or length == len(data)) and len(data) <= self.space.largest
        )
        fetch.own_lines = admission.first_client_only(fetch.asked, response.head.headers())
        stored: StoredResponse = StoredResponse(record, data, len(data) if whole else length)
        if fetch.asked.route.compress and compression.is_wanted(
            fetch.asked.request, fetch.asked.route, stored
        ):
            fetch.compresses, fetch.gathers, whole = True, 0 <= stored.length <= _LARGEST_GATHERED, False
        if whole:
            response.close()
            record.size, record.digest = len(data), checksum(data)
        else:
            spool: Spool = Spool(self.space)
            _append(spool, data, length)
            stored.body = spool
        fetch.share(stored)
        if fetch.asked.part is not None or not fetch.shared:
            self._unlist(fetch)
            fetch.resource = record.resource
            self._list(fetch)
        self._owner.tables.clear_note(fetch.asked.note_key())
        return not whole

    def _assess(self, fetch: Fetch, response: OriginResponse) -> Record | Reason:
        if fetch.stale is not None and response.status in freshness.ERROR_STATUSES:
            stale = fetch.stale.record
            if freshness.usable_on_error(stale.freshness, clock.now() - stale.expires, 0):
                return Reason.STATUS
        if response.status == 206:
            record = admission.assess_partial(
                fetch.asked, response.head.headers(), response.length, fetch.sent_at
            )
        else:
            record = admission.assess(fetch.asked, response.head, fetch.sent_at)
        if response.length > self.space.largest and isinstance(record, Record):
            return Reason.SLICED if self._can_slice(fetch, response) else Reason.TOO_LARGE
        if response.length > _LARGEST_FOR_HEAD and fetch.for_head and isinstance(record, Record):
            return Reason.HEAD
        return record

    def _can_slice(self, fetch: Fetch, response: OriginResponse) -> bool:
        """Whether a body that is too large for one file can be fetched again, a slice at a time."""
        headers: Headers = response.head.headers()
        return (
            response.length <= self.space.largest_sliced
            and response.status == 200
            and fetch.asked.part is None
            and fetch.asked.request.method == b"GET"
            and b"bytes" in headers.tokens(b"accept-ranges")
            and validators.strong_validator(headers, clock.wall()) is not None
        )

    def _refuse(self, fetch: Fetch, reason: Reason, response: OriginResponse | StoredResponse) -> None:
        asked: CacheRequest = fetch.asked
        if fetch.origin_status >= 500:
            reason = Reason.ORIGIN_ERROR
        self.stats.not_stored[reason] += 1
        if reason not in _INCONCLUSIVE:
            self._discard_stale(fetch)
        if (asked.part is not None and asked.part.aligned) or reason is not Reason.PARTIAL:
            self._owner.tables.note(asked.note_key(), reason, clock.now())
        fetch.keep_private(response, reason)

    def _discard_stale(self, fetch: Fetch) -> None:
        """The origin has something else now, so an error must not bring this back. A fresh copy stays."""
        entry = None if fetch.stale is None else fetch.stale.entry
        fetch.stale = None
        if entry is not None and clock.now() >= entry.item.expires:
            self._owner.discard(entry)

    def _renew(self, fetch: Fetch, stale: StoredResponse, update: Headers) -> None:
        head = fetch.asked.through_plugin(
            stale.head.with_headers(validators.freshened(stale.headers(), update))
        )
        fetch.outcome = Outcome.REVALIDATED
        record = admission.renewed(fetch.asked, stale.record, head, fetch.sent_at)
        if isinstance(record, Record):
            fetch.own_lines = admission.first_client_only(fetch.asked, head.headers())
            fetch.share(StoredResponse(record, stale.body, stale.length))
        else:
            once = admission.unstorable(stale.record, head)
            self._refuse(fetch, record, StoredResponse(once, stale.body, stale.length))

    async def _take_body(self, fetch: Fetch, origin: OriginResponse) -> None:
        response = fetch.response
        assert response is not None and isinstance(response.body, Spool)
        spool: Spool = response.body
        try:
            whole = await self._fill(fetch, origin, spool, response.length)
            if not whole or fetch.reason is not None or origin.may_be_cut_off():
                self._give_up(fetch, fetch.reason or Reason.CUT_OFF)
            else:
                response.length = response.record.size = spool.size
                response.record.digest = spool.digest()
                if fetch.compresses:
                    response = fetch.response = await compression.in_every_coding(
                        response, self.space.largest
                    )
                    self.stats.events["compressions"] += bool(response.record.codings)
                if response.length <= self.space.largest_in_memory:
                    response.body = await response.whole()
                await self._owner.room_to_write()
                await self._commit(fetch, response)
            # Only now are readers woken, so that none sees the last byte before the response is stored.
            if whole:
                spool.finish()
        except BodyError:
            self._give_up(fetch, Reason.NO_SPACE)
        finally:
            spool.fail("the origin's body was not whole")
            self._close(fetch)

    async def _fill(self, fetch: Fetch, origin: OriginResponse, spool: Spool, length: Int) -> bool:
        """Whether the whole body came. `fetch.reason` is set if it is too large to store."""
        try:
            while not origin.body.done and spool.failure is None:
                spool.wake_readers()
                if fetch.for_head and spool.size > _LARGEST_FOR_HEAD:
                    fetch.reason = Reason.HEAD
                    return False
                fetch.reason = spool.overflowed
                if spool.is_crowded() and not await in_task(spool.make_way()):
                    fetch.reason = spool.overflowed
                    return False
                _append(spool, await origin.read(), length)
        except (OriginError, UploadError) as error:
            spool.fail(str(error))
            return False
        finally:
            origin.close()
        fetch.reason = spool.overflowed
        return spool.failure is None and (length < 0 or length == spool.size)

    async def _commit(self, fetch: Fetch, response: StoredResponse) -> None:
        client: Int = client_of(fetch.asked.request)
        reason, misses = await self._owner.commit(
            response, fetch.source, fetch.count_request, client, fetch.watch, fetch.deferred
        )
        if fetch.count_request and fetch.leader is not None and fetch.leader.lru_misses is None:
            if fetch.deferred:  # The request has been accounted for.
                self.stats.shadowed(fetch.leader.sent, misses)
            else:
                fetch.leader.lru_misses = misses
        fetch.stored = reason is None
        if reason is not None:
            self._give_up(fetch, reason)
        if (
            self._peers is not None
            and fetch.outcome is not Outcome.PEER
            and reason not in (Reason.SUPERSEDED, Reason.PURGED)
        ):
            self._peers.announce(response, fetch.stamp)

    def _give_up(self, fetch: Fetch, reason: Reason) -> None:
        fetch.reason = reason
        self.stats.not_stored[reason] += 1
        self._owner.tables.note(fetch.resource, reason, clock.now())


def _append(spool: Spool, data: bytes, length: Int) -> None:
    if 0 <= length < spool.size + len(data):
        spool.fail("the body is longer than its Content-Range")
    else:
        spool.append(data)


def _request(fetch: Fetch) -> OriginRequest:
    asked: CacheRequest = fetch.asked
    left_out: Int = 0 if fetch.unchanged else _CLIENTS_OWN
    added: bytes = b""
    if fetch.stale is not None and not fetch.unchanged:
        added = Headers(validators.conditions(fetch.stale.headers())).block
    part = asked.part
    if part is not None and part.aligned:
        left_out |= _RANGES
        # Some servers ignore a range that ends past the file.
        stop = min((part.number + 1) * SLICE_SIZE, part.version.total if part.version else sys.maxsize)
        added += b"Range: bytes=%d-%d\r\n" % (part.number * SLICE_SIZE, stop - 1)
    elif part is not None:
        left_out &= ~_RANGES
    elif fetch.for_head:
        left_out |= _RANGES
    request: OriginRequest = asked.to_origin(b"GET", left_out, added)
    request.client = fetch.leader
    if part is not None:
        # Servers may give one file different validators, and then their slices could not be joined.
        request.affinity = asked.note_key()
    return request
