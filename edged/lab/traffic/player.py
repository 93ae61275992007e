"""Sends a trace's requests to running proxies, checks every body, and counts the hits."""

import asyncio
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import aiohttp
import http_sf

from edged.lab.replay.simulator import Served
from edged.lab.replay.trace import Trace
from edged.lab.traffic.origin import VERSION_HEADER, TraceOrigin, content, object_path, read_version

HOST = "trace.test"
"""Every proxy is asked for this host, since the host is part of the cache key."""

_TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=10, sock_read=30)
_MOST_ERRORS_IN_A_ROW = 100


@dataclass
class Tally(Served):
    errors: int = 0
    """Requests that did not get a 200 with the right body. They count as misses."""
    first_error: str = ""
    unmarked: int = 0
    """Responses without a readable Cache-Status. They count as misses."""
    seconds: float = 0.0


async def play(
    trace: Trace,
    proxies: Sequence[str],
    *,
    speed: float | None = None,
    connections: int | None = None,
    scale: int = 1,
    limit: int | None = None,
    origin: TraceOrigin | None = None,
    progress: Callable[[Tally], None] | None = None,
) -> Tally:
    """Play the first `limit` requests, dealing clients to the `proxies` (base URLs) as replay does to nodes.

    With a `speed`, requests keep the trace's timing, that many times faster, on up to 64 `connections`.
    Without, each follows the last one's answer. `scale` multiplies every size. An `origin` in this process
    learns of each version as it comes; one elsewhere learns from the requests that reach it. `progress`
    gets the running tally after each request. Play stops early after 100 errors in a row.
    """
    connections = connections or (64 if speed else 1)
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        timeout=_TIMEOUT,
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=("Accept", "Accept-Encoding"),
    ) as session:
        player = _Player(
            session, trace, [proxy.rstrip("/") for proxy in proxies], speed, scale, origin, progress
        )
        positions = iter(range(len(trace))[:limit])
        async with asyncio.TaskGroup() as group:
            for _ in range(connections):
                group.create_task(player.work(positions))
    return player.tally


class _WrongAnswer(Exception):
    pass


@dataclass
class _Player:
    """Sends requests and counts the answers. `play` describes the settings."""

    session: aiohttp.ClientSession
    trace: Trace
    proxies: Sequence[str]
    speed: float | None
    scale: int
    origin: TraceOrigin | None
    progress: Callable[[Tally], None] | None
    tally: Tally = field(default_factory=Tally)
    errors_in_a_row: int = 0
    start: float = field(default_factory=time.monotonic)

    async def work(self, positions: Iterator[int]) -> None:
        times = self.trace.times
        for position in positions:
            if self.speed:
                due = self.start + (times[position] - times[0]) / self.speed
                await asyncio.sleep(due - time.monotonic())
            if self.errors_in_a_row >= _MOST_ERRORS_IN_A_ROW:
                return
            await self._request(position)
            self.tally.seconds = time.monotonic() - self.start
            if self.progress:
                self.progress(self.tally)

    async def _request(self, position: int) -> None:
        trace, tally = self.trace, self.tally
        key = trace.keys[position]
        size = trace.sizes[key] * self.scale
        url = self.proxies[trace.clients[position] % len(self.proxies)] + object_path(key, size)
        headers = {"Host": HOST}
        current = trace.versions[position] if trace.versions else 0
        if current:
            headers[VERSION_HEADER] = str(current)
            if self.origin:
                self.origin.update(key, current)
        try:
            async with self.session.get(url, headers=headers, allow_redirects=False) as response:
                served = await _check(response, key, size)
        except (aiohttp.ClientError, TimeoutError, _WrongAnswer) as error:
            tally.errors += 1
            tally.first_error = tally.first_error or f"{url}: {str(error) or type(error).__name__}"
            self.errors_in_a_row += 1
        else:
            self.errors_in_a_row = 0
            tally.versions_behind += max(0, current - served)
            hit = _is_hit(", ".join(response.headers.getall("Cache-Status", ())))
            tally.unmarked += hit is None
            if hit:
                tally.hits += 1
                tally.hit_bytes += size
        tally.requests += 1
        tally.bytes += size


async def _check(response: aiohttp.ClientResponse, key: int, size: int) -> int:
    """Read the body, which must be the object's. Returns its version."""
    if response.status != 200:
        raise _WrongAnswer(f"status {response.status}")
    version = read_version(response.headers.get(VERSION_HEADER, ""))
    received = 0
    async for chunk in response.content.iter_any():
        if received + len(chunk) > size or chunk != content(key, version, received, len(chunk)):
            raise _WrongAnswer("the body is not the sample origin's")
        received += len(chunk)
    if received < size:
        raise _WrongAnswer(f"the body has {received} of {size} bytes")
    return version


@functools.lru_cache(maxsize=1024)
def _is_hit(cache_status: str) -> bool | None:
    """What the cache nearest the client says: its member comes last (RFC 9211 §2)."""
    try:
        members: Any = http_sf.parse(cache_status.encode(), tltype="list")
    except ValueError:
        return None
    return members[-1][1].get("hit") is True if members else None
