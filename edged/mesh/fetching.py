"""The station's requests to the origin, judged as a node judges its own."""

import msgspec
from xxhash import xxh3_64_intdigest as checksum

from edged import clock
from edged.cache.record import Record
from edged.cache.stored import StoredResponse
from edged.http import validators
from edged.http.outcomes import Reason
from edged.net.exchange import status_line
from edged.net.origin import OriginResponse
from edged.proxy import admission
from edged.proxy.cache_request import CacheRequest


async def fetch(ask: CacheRequest, stale: StoredResponse | None, largest: int) -> StoredResponse | Reason:
    """A whole response that a shared cache may store. `stale` is revalidated. Raises OriginError."""
    sent_at = clock.now()
    conditions = validators.conditions(stale.headers) if stale else []
    reply = await ask.call(ask.outgoing(b"GET", extra=conditions))
    try:
        if stale is None or reply.status != 304:
            return await _read(ask, reply, sent_at, largest)
    finally:
        reply.close()
    if not validators.confirms(stale.headers, reply.headers):
        return await fetch(ask, None, largest)
    old, headers = stale.record, validators.freshened(stale.headers, admission.dated(reply.headers))
    record = admission.assess(ask, old.status, old.head[: old.head.index(b"\n") + 1], headers, sent_at)
    return _with_body(record, await stale.whole()) if isinstance(record, Record) else record


async def _read(
    ask: CacheRequest, reply: OriginResponse, sent_at: float, largest: int
) -> StoredResponse | Reason:
    if reply.status >= 500:
        return Reason.ORIGIN_ERROR
    if reply.status == 206:
        return Reason.PARTIAL
    line = status_line(reply.status, reply.reason)
    record = admission.assess(ask, reply.status, line, admission.dated(reply.headers), sent_at)
    if isinstance(record, Reason):
        return record
    body = bytearray()
    while max(len(body), reply.length or 0) <= largest:
        if reply.body.done:
            return _with_body(record, bytes(body))
        body += await reply.read()
    return Reason.TOO_LARGE


def _with_body(record: Record, body: bytes) -> StoredResponse:
    return StoredResponse(
        msgspec.structs.replace(record, size=len(body), digest=checksum(body)), body, len(body)
    )
