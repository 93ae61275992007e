"""One server under one case's load: warming it, measuring a round, and checking what the round really was."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.proxy import clients
from benchmarks.proxy.cases import MISS, Case, Kind
from benchmarks.proxy.servers import SMALL, SMALL_CACHE_MIB, Server

_FILLS = 2 * (SMALL_CACHE_MIB << 20) // SMALL
_MOST_FILL_SECONDS = 60
_WARM_SECONDS = 4
_IN_FLIGHT, _IN_FLIGHT_HTTP2 = 256, 640
_LONGEST_HEAD = 600


class Round(NamedTuple):
    run: clients.Run
    cpu: dict[str, float]
    """Seconds for a request, by process."""

    @property
    def cost(self) -> float:
        return sum(self.cpu.values())


class Subject:
    def __init__(self, label: str, server: Server, site: Server, case: Case) -> None:
        self.label, self.server, self._site, self._case = label, server, site, case
        self._is_edged = bool(server.admin_port)
        self._workers = max(1, len(server.status()["processes"]["workers"])) if self._is_edged else 1
        self._connections = case.connections * (self._workers if case.each_worker else 1)
        with site.connect() as client:
            client.request("HEAD", "/small/0")
            etag = client.getresponse().headers["ETag"]
        self._requests = [k.requests._replace(header=k.requests.header.format(etag=etag)) for k in case.kinds]

    def warm(self) -> None:
        cached = {kind.requests[:2] for kind in self._case.kinds if kind.cached}
        self.server.fetch([f"{prefix}{n}" for prefix, objects in cached for n in range(objects)] * 2)
        if self._case.evicts:
            # The popular objects are asked for meanwhile, so that they stay.
            kinds = [MISS.requests, *(clients.Requests(*each) for each in cached)]
            before = self._origin_requests()
            for _ in range(_MOST_FILL_SECONDS):
                clients.browsers(self.server, 1, kinds)
                if self._origin_requests() - before > _FILLS:
                    break
            else:
                raise RuntimeError(f"{self.label} did not fill its cache")
        # What edged does once, such as moving its heap to huge pages, is no part of a request's cost.
        self.load(_WARM_SECONDS * self._workers if self._is_edged else 2 if self._case.tls else 1)

    def measure(self, seconds: int, rate: float | None = None) -> Round:
        """edged's metrics are scraped once within the round."""
        metrics, fetched = self._metrics(), self._origin_requests()
        scrape = threading.Timer(seconds / 2, self._metrics)
        before = self.server.cpu_seconds()
        scrape.start()
        run = self.load(seconds, rate)
        scrape.join()
        after = self.server.cpu_seconds()
        self._check(run, self._origin_requests() - fetched - 1, metrics)
        names, cpu = self._process_names(), defaultdict[str, float](float)
        for pid, spent in after.items():
            name = names.get(pid) or Path(f"/proc/{pid}/comm").read_text().strip()
            cpu[name] += (spent - before.get(pid, 0)) / run.requests
        return Round(run, dict(cpu))

    def load(self, seconds: int, rate: float | None = None, connections: int = 0) -> clients.Run:
        if self._case.http2:
            return clients.http2_browsers(self.server, seconds, *self._requests)
        return clients.browsers(self.server, seconds, self._requests, rate, connections or self._connections)

    def _check(self, run: clients.Run, fetched: int, before: dict[str, float]) -> None:
        def expect(what: str, count: float, counts: Callable[[Kind], bool]) -> None:
            share = fmean(map(counts, self._case.kinds))
            chance = 5 * math.sqrt(run.requests * share * (1 - share))
            # The mix's few popular objects may be evicted, and wrk leaves its last requests unread.
            in_flight = _IN_FLIGHT_HTTP2 if self._case.http2 else max(_IN_FLIGHT, 4 * self._connections)
            slack = chance + (in_flight if share else 0) + (0.01 * run.requests if self._case.evicts else 0)
            if abs(count - share * run.requests) > slack:
                raise RuntimeError(
                    f"{self.label}: {count:.0f} {what} in {run.requests} requests, not {share:.0%}"
                )

        expect("origin requests", fetched, lambda kind: not kind.cached)
        body, received = fmean(kind.body for kind in self._case.kinds), run.bytes / run.requests
        if not 0.97 * body < received < 1.05 * body + _LONGEST_HEAD:
            raise RuntimeError(f"{self.label}: {received:.0f} bytes a response, for bodies of {body:.0f}")
        if not self._is_edged:
            return
        now = self._metrics()
        grown = {name: value - before.get(name, 0) for name, value in now.items()}
        expect("hits", grown['edged_requests_total{outcome="hit"}'], lambda kind: kind.cached)
        expect("3xx responses", grown['edged_responses_total{status="3xx"}'], lambda kind: kind.status == 304)
        if self._case.kinds == (MISS,):
            expect("admissions", grown['edged_admissions_total{reason="fetched"}'], lambda _: True)
            expect("evictions", grown['edged_evictions_total{reason="capacity"}'], lambda _: True)
        if "--hot-tier" in self._case.flags and now["edged_hot_tier_objects"]:
            raise RuntimeError(f"{self.label}: the hot tier was in use")

    def _metrics(self) -> dict[str, float]:
        return self.server.metrics() if self._is_edged else {}

    def _origin_requests(self) -> int:
        """The request for this figure is counted in it."""
        return int(self._site.fetch(["/status"]).splitlines()[2].split()[2])

    def _process_names(self) -> dict[int, str]:
        if not self._is_edged:
            return {}
        processes = self.server.status()["processes"]
        workers = dict.fromkeys(processes.pop("workers"), "workers")
        return workers | {pid: name for name, pid in processes.items()}
