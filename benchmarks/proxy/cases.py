"""What each case of the benchmark sends, and what must be true of the answers."""

from dataclasses import dataclass
from typing import NamedTuple

from benchmarks.proxy.clients import NEVER_REPEATED, Requests
from benchmarks.proxy.servers import HUGE, LARGE, SMALL


class Kind(NamedTuple):
    requests: Requests
    cached: bool
    status: int = 200
    body: int = SMALL


HIT = Kind(Requests("/small/", 1000), cached=True)
CONDITIONAL = Kind(Requests("/small/", 1000, "If-None-Match: {etag}"), cached=True, status=304, body=0)
RANGE = Kind(Requests("/small/", 1000, "Range: bytes=1024-2047"), cached=True, status=206, body=1024)
COMPRESSED = Kind(Requests("/text/", 1000), cached=True)
CLOSING = Kind(Requests("/small/", 1000, "Connection: close"), cached=True)
LARGE_HIT = Kind(Requests("/large/", 32), cached=True, body=LARGE)
HUGE_HIT = Kind(Requests("/huge/", 12), cached=True, body=HUGE)
NOT_STORABLE = Kind(Requests("/pass/", 1000), cached=False)
MISS = Kind(Requests("/small/new", NEVER_REPEATED), cached=False)
MIX = (*[HIT] * 7, CONDITIONAL, MISS, NOT_STORABLE)


@dataclass(frozen=True)
class Case:
    title: str
    kinds: tuple[Kind, ...]
    flags: tuple[str, ...] = ()
    tls: bool = False
    http2: bool = False
    compiled: bool = True
    connections: int = 64
    """Fewer, where responses that wrk leaves half read would be much of a round."""
    workers: int = 1
    """If more than one, edged with one worker runs too."""
    each_worker: bool = False
    """Has so many connections."""
    beside: "Case | None" = None
    """edged under this case takes the rivals' place."""

    @property
    def evicts(self) -> bool:
        """If so, the caches are small, and filled first."""
        return MISS in self.kinds


CASES = {
    "hit": Case("Hit", (HIT,)),
    "conditional": Case("Conditional hit", (CONDITIONAL,)),
    "range": Case("Range hit", (RANGE,)),
    "large": Case("Hit of 1 MiB", (LARGE_HIT,)),
    "disk": Case("Hit of 16 MiB, from the disk", (HUGE_HIT,), ("--disk-capacity", "1GiB"), connections=4),
    "compressed": Case(
        "Hit of 4 KiB once compressed", (COMPRESSED,), ("--compress",), beside=Case("plain", (HIT,))
    ),
    "wordpress": Case(
        "Hit with the WordPress preset", (HIT,), ("--preset", "wordpress"), beside=Case("without", (HIT,))
    ),
    "redis": Case("Hit from Redis", (HIT,), ("--hot-tier", "0")),
    "pass": Case("Not storable", (NOT_STORABLE,)),
    "miss": Case("Miss that stores, under `lru`", (MISS,), ("--policy", "lru")),
    "mix": Case("The mix", MIX),
    "workers": Case("The mix", MIX, workers=4),
    "busy-workers": Case("The mix, on 64 connections a worker", MIX, workers=4, each_worker=True),
    "uncompiled": Case("The mix, uncompiled", MIX, compiled=False),
    "tls": Case("Hit over TLS", (HIT,), tls=True),
    "http2": Case("Hit over HTTP/2", (HIT,), http2=True),
    "http2-tls": Case("Hit over HTTP/2 and TLS", (HIT,), tls=True, http2=True),
    "http2-large": Case("Hit of 1 MiB over HTTP/2", (LARGE_HIT,), http2=True),
    "http2-pass": Case("Not storable, over HTTP/2", (NOT_STORABLE,), http2=True),
    "connections": Case("Hit on a new connection", (CLOSING,)),
    "latency": Case("p99 of the mix at half of each server's full load, µs", MIX),
    "idle": Case("Memory for 10,000 idle connections, MiB", (HIT,)),
}
