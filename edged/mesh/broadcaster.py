"""Draws the broadcasts, and keeps a current copy of each URL for them."""

import asyncio
import dataclasses
import itertools
import logging
import math
import tempfile
from collections import OrderedDict
from pathlib import Path
from random import Random

from edged import clock
from edged.cache import shared_tables
from edged.cache.owner import Owner
from edged.cache.purge.watch import PurgeWatch, PurgeWatches
from edged.cache.spool import SpoolSpace
from edged.cache.stored import StoredResponse
from edged.http.outcomes import Reason
from edged.mesh import Mesh, MeshHost, MeshSettings
from edged.mesh.bridge import announcement_of
from edged.proxy.cache_request import CacheRequest
from edged.proxy.fetch import ENDED, Fetch
from edged.proxy.fetcher import Fetcher
from edged.stats import Stats
from edged.tasks import Pacer, Tasks
from policies import Source

log = logging.getLogger("edged")

_FETCHES_AT_ONCE = 16
_PAUSE_AFTER_ERROR = 1.0
_PAUSE_AFTER_REFUSAL = 60.0
_LONGEST_LAG = 1.0
"""Broadcasts that are later than this are left out, and not sent in a burst."""


@dataclasses.dataclass
class ListedUrl:
    request: CacheRequest
    rate: float
    """λ: broadcasts a second."""


class _NoCache(Owner):
    """Lets the broadcaster fetch as a node does. It keeps its copies itself."""

    def __init__(self) -> None:
        super().__init__(shared_tables.SharedTables(shared_tables.create(0), True), PurgeWatches())

    async def commit(
        self,
        response: StoredResponse,
        source: Source,
        requested: bool,
        client: int,
        watch: PurgeWatch,
        deferred: bool,
    ) -> tuple[Reason | None, int]:
        response.body = await response.whole()
        return None, 0

    def saw_site(self, site: bytes) -> None: ...


class Broadcaster:
    """Sends each listed URL to the mesh at its rate, like a base station."""

    def __init__(self, settings: MeshSettings, listing: list[ListedUrl], capacity: int) -> None:
        """At most `capacity` bytes of bodies are kept between their broadcasts."""
        self.mesh = Mesh(dataclasses.replace(settings, send_only=True), MeshHost())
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
        space = SpoolSpace(Path(tempfile.gettempdir()))
        space.configure(settings.max_object_size, 0)
        self._fetcher = Fetcher(_NoCache(), None, space, Stats())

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
                self._take_turn(random.choices(self._listing, cum_weights=rates)[0].request)
                if pacer.due():
                    await pacer.rest()
        finally:
            await self._tasks.close()

    def _take_turn(self, request: CacheRequest) -> None:
        now, stale = clock.now(), None
        if now < self._paused_until.get(request.url, 0.0):
            self.skipped += 1
            return
        if request.url in self._copies:
            copy, stamp = self._copies[request.url]
            purged = self.mesh.outdated(announcement_of(copy.record), stamp)
            if not purged and now < copy.record.expires:
                self._copies.move_to_end(request.url)
                self._send(copy, stamp)
                return
            stale = None if purged else copy
            self._drop(request.url)
        self._paused_until[request.url] = math.inf
        self._tasks.spawn(self._refresh(request, stale))

    async def _refresh(self, request: CacheRequest, stale: StoredResponse | None) -> None:
        fetch, pause = Fetch(request, stale, None), _PAUSE_AFTER_ERROR
        try:
            async with self._turns:
                stamp = self.mesh.stamp()
                self._fetcher.launch(fetch)
                await fetch.reached(ENDED)
            reason = Reason.ORIGIN_ERROR if fetch.origin_status >= 500 else fetch.reason
            if reason is None and fetch.response is not None:
                pause = 0.0
                self._troubles.pop(request.url, None)
                self._keep(request.url, fetch.response, stamp)
                self._send(fetch.response, stamp)
            elif reason is None:
                self._complain(request.url, f"The fetch failed: {fetch.error}")
            else:
                pause = pause if reason in (Reason.ORIGIN_ERROR, Reason.CUT_OFF) else _PAUSE_AFTER_REFUSAL
                too_large = "The body is larger than mesh_max_object_size."
                self._complain(request.url, too_large if reason is Reason.TOO_LARGE else reason.text)
        finally:
            self._paused_until[request.url] = clock.now() + pause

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
