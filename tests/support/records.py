"""Responses for tests that hand them straight to a node's engine."""

from xxhash import xxh3_64_intdigest as checksum

from edged import clock
from edged.cache.record import Record
from edged.http.freshness import Freshness


def record_for(engine, name, body, tag=None):
    """Just fetched from the engine's first origin. Its tag is its name, unless one is given."""
    now, origin = clock.now(), engine.router.routes[0].origin
    head, url, tags = b"HTTP/1.1 200 OK\r\n", b"http://site/" + name, (tag or name,)
    return Record(
        url, origin, 200, head, Freshness(600), now, now, now + 600, None, tags, len(body), checksum(body)
    )
