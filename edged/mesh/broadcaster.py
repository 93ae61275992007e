"""Draws the broadcasts, and keeps a current copy of each URL for them."""

import asyncio
import dataclasses
import itertools
import logging
import math
from collections import OrderedDict
from collections.abc import Iterator
from random import Random

from edged import clock
from edged.cache.stored import StoredResponse
from edged.http.outcomes import Reason
from edged.http.purges import Purge
from edged.mesh import Announcement, Mesh, MeshSettings
from edged.mesh.bridge import announcement_of
from edged.mesh.fetching import fetch
from edged.net.origin import OriginError
from edged.proxy.cache_request import CacheRequest
from edged.tasks import Pacer, Tasks

log = logging.getLogger("edged")

_FETCHES_AT_ONCE = 16
_PAUSE_AFTER_ERROR = 1.0
_PAUSE_AFTER_REFUSAL = 60.0
_LONGEST_LAG = 1.0
"""Broadcasts that are later than this are left out, and not sent in a burst."""


@dataclasses.dataclass
class ListedUrl:
    ask: CacheRequest
    rate: float
    """λ: broadcasts a second."""


class _Deaf:
    """The mesh's `Host` for a member that only sends."""

    def wants(self, announcement: Announcement) -> bool:
        return False

    def held_keys(self) -> Iterator[int]:
        return iter(())

    async def lookup(self, key: int) -> None: ...

    def received(self, announcement: Announcement, body: bytes) -> None: ...

    async def apply_purge(self, purge: Purge) -> None: ...

    def peers_changed(self, names: tuple[str, ...]) -> None: ...

    def message(self, peer: str, payload: bytes) -> None: ...


class Broadcaster:
    def __init__(self, settings: MeshSettings, listing: list[ListedUrl], capacity: int) -> None:
        """At most `capacity` bytes of bodies are kept between their broadcasts."""
        self.mesh = Mesh(dataclasses.replace(settings, send_only=True), _Deaf())
        self.skipped = 0
        """Turns at which there was no copy that could be sent."""
        self._listing = listing
        self._room = capacity
        self._copies: OrderedDict[bytes, tuple[StoredResponse, int]] = OrderedDict()
        """By URL, least recently sent first, each with the mesh's stamp from before its fetch."""
        self._paused_until: dict[bytes, float] = {}
        self._troubles: dict[bytes, str] = {}
        self._turns = asyncio.Semaphore(_FETCHES_AT_ONCE)
        self._tasks = Tasks()

    def reconfigure(self, listing: list[ListedUrl], capacity: int) -> None:
        """Between two calls of `run`. Every URL is fetched again, since its route may have changed."""
        self._listing, self._room = listing, capacity
        self._copies.clear()
        self._paused_until.clear()
        self._troubles.clear()

    async def run(self) -> None:
        """Runs until cancelled. The sum of the URLs' processes is one Poisson process."""
        random, pacer, due, warned = Random(), Pacer(), clock.now(), False
        rates = list(itertools.accumulate(listed.rate for listed in self._listing))
        try:
            while True:
                due += random.expovariate(rates[-1])
                while (wait := due - clock.now()) > 0:
                    await asyncio.sleep(min(max(wait, 0.001), 3600))
                if -wait > _LONGEST_LAG:
                    if not warned:
                        log.warning("cannot keep up with %g broadcasts a second", rates[-1])
                    due, warned = clock.now(), True
                self._take_turn(random.choices(self._listing, cum_weights=rates)[0].ask)
                if pacer.due():
                    await pacer.rest()
        finally:
            await self._tasks.close()

    def _take_turn(self, ask: CacheRequest) -> None:
        now, stale = clock.now(), None
        if now < self._paused_until.get(ask.url, 0.0):
            self.skipped += 1
            return
        if ask.url in self._copies:
            copy, stamp = self._copies[ask.url]
            purged = self.mesh.outdated(announcement_of(copy.record), stamp)
            if not purged and now < copy.record.expires:
                self._copies.move_to_end(ask.url)
                self._send(copy, stamp)
                return
            stale = None if purged else copy
            self._drop(ask.url)
        self._paused_until[ask.url] = math.inf
        self._tasks.spawn(self._refresh(ask, stale))

    async def _refresh(self, ask: CacheRequest, stale: StoredResponse | None) -> None:
        largest, pause = self.mesh.settings.max_object_size, _PAUSE_AFTER_ERROR
        try:
            async with self._turns:
                stamp = self.mesh.stamp()
                result = await fetch(ask, stale, largest)
            if isinstance(result, StoredResponse):
                pause = 0.0
                self._troubles.pop(ask.url, None)
                self._keep(ask.url, result, stamp)
                self._send(result, stamp)
                return
            if result is not Reason.ORIGIN_ERROR:
                pause = _PAUSE_AFTER_REFUSAL
            too_large = "The body is larger than mesh_max_object_size."
            self._complain(ask.url, too_large if result is Reason.TOO_LARGE else result.text)
        except OriginError as error:
            self._complain(ask.url, f"The fetch failed: {error}")
        finally:
            self._paused_until[ask.url] = clock.now() + pause

    def _send(self, copy: StoredResponse, stamp: int) -> None:
        assert isinstance(copy.body, bytes)
        self.mesh.broadcast(announcement_of(copy.record), copy.body, stamp)

    def _keep(self, url: bytes, copy: StoredResponse, stamp: int) -> None:
        self._copies[url] = copy, stamp
        self._room -= copy.record.size
        while self._room < 0:
            self._drop(next(iter(self._copies)))

    def _drop(self, url: bytes) -> None:
        self._room += self._copies.pop(url)[0].record.size

    def _complain(self, url: bytes, trouble: str) -> None:
        self.skipped += 1
        if self._troubles.get(url) != trouble:
            self._troubles[url] = trouble
            log.warning("%s is not broadcast. %s", url.decode(), trouble)
